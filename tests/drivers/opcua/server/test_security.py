"""A server that needs encryption and a login."""

import asyncio
import shutil

import pytest
from asyncua import ua
from structlog.testing import capture_logs

from scanrig.core.values import GOOD
from scanrig.drivers.driver import LinkError
from scanrig.drivers.opcua import channel
from scanrig.drivers.opcua.addresses import parse_url
from scanrig.drivers.opcua.certificates import ensure_identity, fingerprint
from scanrig.drivers.opcua.server import sessions as security_module
from scanrig.drivers.opcua.server.sessions import Security
from scanrig.drivers.server import Client
from tests.drivers.opcua.server.plant import METER, SKID, Plant
from tests.drivers.opcua.skid import connected
from tests.peers.node_opcua import PASSWORD, USER, run_client

LOGIN = {"user": USER, "password_file": "password"}


def log_in(user, password):
    return (user, password) == (USER, PASSWORD)


def keys(role="client"):
    own = {"certificate": f"{role}.der", "private_key": f"{role}.key"}
    return {"server_certificate": "server.der", **own}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    ensure_identity(folder, "client")
    (folder / "trusted").mkdir()
    shutil.copy(folder / "client.der", folder / "trusted")
    (folder / "password").write_text(PASSWORD, encoding="utf-8")
    (folder / "wrong").write_text("hunter2")
    return folder


@pytest.fixture(scope="module")
def closed_plant(folder):
    with Plant(Security(folder, login=log_in)) as plant:
        yield plant


@pytest.fixture
def plant(closed_plant):
    return closed_plant.reset()


def test_a_write_carries_the_name_of_its_user(plant, folder):
    async def write():
        async with connected(plant.url, SKID, folder, **keys(), **LOGIN) as driver:
            return await driver.write({"valve": True})

    assert plant.run(write()) == {}
    assert plant.written == [({"valve": True}, Client("127.0.0.1", USER))]


@pytest.mark.parametrize(
    "login",
    [
        {},
        LOGIN | {"password_file": "wrong"},
        LOGIN | {"user": "admin"},
        {"user_certificate": "client.der", "user_private_key": "client.key"},
    ],
    ids=["anonymous", "wrong password", "admin", "certificate"],
)
def test_nobody_else_gets_in(plant, folder, login):
    with capture_logs() as events, pytest.raises(LinkError, match="check the user"):
        plant.read(folder=folder, **keys(), **login)
    assert "hunter2" not in repr(events)


def test_a_plain_channel_serves_discovery_and_no_session(plant):
    async def log_in_anyway():
        client = channel.new_client(parse_url(plant.url), 30)
        try:
            await channel.open_channel(client)
            with pytest.raises(ua.UaError, match="No matching endpoints"):
                await client.create_session()
            with pytest.raises(ua.uaerrors.BadSecurityPolicyRejected):
                await client.activate_session(USER, PASSWORD)
        finally:
            await channel.close_channel(client)

    plant.run(log_in_anyway())
    with pytest.raises(LinkError, match="needs encryption"):
        plant.read()


def test_a_new_client_gets_in_once_its_certificate_is_moved_to_trusted(plant, folder):
    name = f"{fingerprint(ensure_identity(folder, 'new').certificate)}.der"
    with pytest.raises(LinkError, match="BadCertificateUntrusted"):
        plant.read(METER, folder=folder, **keys("new"), **LOGIN)
    (folder / "rejected" / name).rename(folder / "trusted" / name)
    assert plant.read(METER, folder=folder, **keys("new"), **LOGIN) == {"flow": (2, GOOD)}


def test_rejected_certificates_do_not_pile_up(tmp_path, folder, monkeypatch):
    monkeypatch.setattr(security_module, "MAX_REJECTED", 1)
    for role in ("client", "other"):
        last = ensure_identity(folder, role).certificate
        assert not Security(tmp_path).trusts(last)
    assert [path.stem for path in (tmp_path / "rejected").iterdir()] == [fingerprint(last)]


def test_a_node_opcua_client_logs_in_over_an_encrypted_channel(plant, folder, tmp_path):
    job = {"url": plant.url, "user": USER, "password": PASSWORD, "analog": "/skid/temp"}
    job |= {"trusted": str(folder / "trusted" / "node.pem")}
    job |= {"writes": [["/skid/valve", "Boolean", True]]}
    seen = plant.run(asyncio.to_thread(run_client, tmp_path, **job))
    assert (seen["writes"], seen["reported"]) == (["Good"], 37.5)
    assert plant.written == [({"valve": True}, Client("127.0.0.1", USER))]


def test_encryption_and_login_can_be_optional(folder):
    security = Security(folder, require_encryption=False, allow_anonymous=True, login=log_in)
    with Plant(security) as plant:
        plant.reset()
        assert plant.read(METER) == {"flow": (2, GOOD)}
        assert plant.read(METER, folder=folder, **keys(), **LOGIN) == {"flow": (2, GOOD)}

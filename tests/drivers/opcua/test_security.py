"""Encryption and logins against a node-opcua server."""

import asyncio
import logging
import os
import stat

import pytest
from cryptography.hazmat.primitives.serialization import Encoding
from structlog.testing import capture_logs

from scanrig.core.errors import InputError
from scanrig.core.values import GOOD
from scanrig.drivers.driver import LinkError
from scanrig.drivers.link import Link
from scanrig.drivers.opcua.certificates import ensure_identity, load_credentials, read_certificate
from scanrig.drivers.opcua.keys import OpcUaDevice
from scanrig.drivers.valve_gate import ValveGate
from tests.drivers.opcua.skid import connected, read_once, reading, until, writing
from tests.peers.node_opcua import PASSWORD, USER
from tests.peers.opcua_proxy import Proxy

TAGS = {"t": reading("TT101"), "heater": writing("Heater")}
READ = {"t": (37.5, GOOD)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, node_process):
    folder = tmp_path_factory.mktemp("keys")
    for role in ("client", "stranger", "person"):
        ensure_identity(folder, role)
    node_process("trust", file=str(folder / "client.der"))
    node_process("trust", file=str(folder / "person.der"), user=True)
    (folder / "password").write_text(PASSWORD + "\n", encoding="utf-8")
    return folder


@pytest.fixture
def keys(plc):
    own = {"certificate": "client.der", "private_key": "client.key"}
    return {"server_certificate": plc.certificate, **own}


def test_an_encrypted_connection_shows_neither_nodes_nor_password(plc, folder, keys):
    async def exchange(**keys):
        async with Proxy(plc.port) as proxy, connected(proxy.url, TAGS, folder, **keys) as driver:
            assert (await driver.read(), await driver.write({"heater": 3.0})) == (READ, {})
            return proxy.heard

    assert b"TT101" in asyncio.run(exchange())
    heard = asyncio.run(exchange(**keys, user=USER, password_file="password"))
    assert b"TT101" not in heard
    assert PASSWORD.encode() not in heard


def test_a_password_may_come_from_the_environment(plc, folder, keys, monkeypatch):
    keys |= {"user": USER, "password_env": "SKID_PASSWORD"}
    with pytest.raises(InputError, match="is not set"):
        read_once(plc.url, TAGS, folder, **keys)
    monkeypatch.setenv("SKID_PASSWORD", PASSWORD)
    assert read_once(plc.url, TAGS, folder, **keys) == READ


def test_only_a_trusted_certificate_logs_in(plc, folder, keys):
    def log_in(who):
        login = {"user_certificate": f"{who}.der", "user_private_key": f"{who}.key"}
        return read_once(plc.url, TAGS, folder, **keys, **login)

    assert log_in("person") == READ
    with pytest.raises(LinkError, match="or the user's certificate"):
        log_in("stranger")
    assert plc("count")["sessions"] == 0


def test_a_server_with_another_certificate_gets_no_login(plc, folder, keys):
    keys |= {"server_certificate": "stranger.der", "user": USER, "password_file": "password"}
    logins = plc("count")["logins"]
    with pytest.raises(LinkError, match=r"shows the certificate \w{40}, not the pinned \w{40}"):
        read_once(plc.url, TAGS, folder, **keys)
    assert plc("count")["logins"] == logins


def test_a_client_that_the_server_does_not_trust_is_told_what_to_do(plc, folder, keys):
    keys |= {"certificate": "stranger.der", "private_key": "stranger.key"}
    with pytest.raises(LinkError, match="have the server trust scanrig's certificate"):
        read_once(plc.url, TAGS, folder, **keys)


def test_the_password_reaches_no_log(plc, folder, keys, monkeypatch, caplog, capfd):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("SKID_PASSWORD", "wrong-hunter2")
    device = OpcUaDevice(url=plc.url, timeout=30, user=USER, password_env="SKID_PASSWORD", **keys)
    link = Link("plc", device, TAGS, folder, ValveGate([], float))
    with capture_logs() as events:
        assert not asyncio.run(link.read(float))
    assert "check the user and the password" in events[0]["reason"]
    everything = (events, caplog.text, capfd.readouterr(), device, load_credentials(device, folder))
    assert "hunter2" not in repr(everything)


def test_the_keys_of_a_channel_are_renewed_under_a_subscription(plc, folder, keys):
    async def renew():
        async with connected(plc.url, TAGS, folder, subscribe=0.05, **keys) as driver:
            connection, tokens = driver._session._client.uaclient.protocol._connection, set()
            for value in range(18):
                # Renewals are half an hour apart, so no request is left waiting across two.
                if value % 6 == 0:
                    driver._session._renew_at = 0
                plc("set", id="TT101", value=value)
                await until(driver.read, {"t": (value, GOOD)}.__eq__)
                tokens.add(connection.security_token.TokenId)
            return tokens

    assert len(asyncio.run(renew())) == 3


def test_a_server_that_insists_on_encryption_and_login(plc, folder, keys):
    plc.boot(plain=False)
    try:
        with pytest.raises(LinkError, match="encryption"):
            read_once(plc.url, TAGS)
        with pytest.raises(LinkError, match="check the user"):
            read_once(plc.url, TAGS, folder, **keys)
        assert read_once(plc.url, TAGS, folder, **keys, user=USER, password_file="password") == READ
    finally:
        plc.boot()


@pytest.mark.skipif(os.name != "posix", reason="file modes")
def test_a_new_key_is_private_and_its_certificate_outlasts_a_plant(folder):
    assert stat.S_IMODE((folder / "client.key").stat().st_mode) == 0o600
    certificate = read_certificate(folder / "client.der")
    assert (certificate.not_valid_after_utc - certificate.not_valid_before_utc).days > 20 * 365
    assert ensure_identity(folder, "client").certificate == certificate


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_passwords_and_certificates_read_however_an_editor_saved_them(folder, tmp_path, encoding):
    certificate = read_certificate(folder / "client.der")
    pem = certificate.public_bytes(Encoding.PEM).decode()
    (tmp_path / "pem").write_text(pem, encoding, newline="\r\n")
    (tmp_path / "password").write_text(PASSWORD + " \n\n", encoding, newline="\r\n")
    found = load_credentials(
        OpcUaDevice(url="opc.tcp://127.0.0.1", server_certificate="pem", password_file="password"),
        tmp_path,
    )
    assert (found.server, found.password) == (certificate, PASSWORD)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"server_certificate": "absent.der"}, "absent.der: cannot read it"),
        ({"server_certificate": "password"}, "expected an RSA certificate"),
        ({"certificate": "client.der", "private_key": "client.der"}, "expected a private key"),
        ({"certificate": "client.der", "private_key": "person.key"}, "not the key of"),
        ({"password_file": "client.key"}, "the password alone, on one line"),
    ],
)
def test_a_wrong_file_is_named(folder, keys, message):
    with pytest.raises(InputError, match=message):
        load_credentials(OpcUaDevice(url="opc.tcp://127.0.0.1", **keys), folder)

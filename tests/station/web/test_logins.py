"""Users, their roles and their sessions."""

import asyncio
import json
from base64 import b64encode

import pytest
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from scanrig.messaging.messages import Actor
from scanrig.records.audit import AuditTrail
from scanrig.records.users import Users
from scanrig.station.web import sessions
from tests.station.web.hosting import Host
from tests.station.web.stations import PASSWORD, TANK, Client, add_users, station

ADMIN = Actor("test", "engineer", "cli")


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    add_users(folder := tmp_path_factory.mktemp("state"))
    with station("demo", TANK, "--state", folder) as client:
        client.folder = folder
        yield client


def log_in(client, user, password=PASSWORD):
    return client.post("/api/session", json={"user": user, "password": password})


def test_every_route_but_the_health_check_and_the_login_needs_a_login(guarded):
    open_to_all = {("get", "/healthz"), ("post", "/api/session"), ("delete", "/api/session")}
    paths = guarded.read("openapi.json")["paths"]
    routes = {(method, path) for path, methods in paths.items() for method in methods}
    assert routes > open_to_all
    for method, path in routes - open_to_all:
        assert guarded.request(method, path).status_code == 401, path
    assert guarded.get("/healthz").json() == {"control": "running"}
    with connect(guarded.live, proxy=None) as live, pytest.raises(ConnectionClosed, match="4401"):
        live.recv(60)


@pytest.mark.parametrize(
    ("command", "allowed"),
    [
        ({"do": "set", "name": "setpoint", "value": 30}, {"otto", "enid"}),
        ({"do": "acknowledge"}, {"otto", "enid"}),
        ({"do": "set", "name": "heating.kp", "value": 2}, {"enid"}),
        ({"do": "force", "name": "power", "value": 2}, {"enid"}),
    ],
)
def test_the_server_enforces_the_roles_and_audits_what_it_refuses(guarded, command, allowed):
    for user in ("vera", "otto", "enid"):
        with Client(guarded.url, user) as client:
            answer = client.post("/api/commands", json=command)
            assert answer.status_code == (200 if user in allowed else 403)
            [entry] = client.read("audit", limit=1)
            assert (entry["user"], entry["outcome"] == "done") == (user, user in allowed)


def test_a_cookie_is_hidden_from_scripts_and_worthless_after_the_logout(guarded):
    with Client(guarded.url) as client:
        cookie = log_in(client, "otto").headers["set-cookie"]
        assert "HttpOnly" in cookie and "SameSite=strict" in cookie
        assert client.read("session") == {"user": "otto", "role": "operator", "login": True}
        client.delete("/api/session")
        assert client.get("/api/tags", headers={"Cookie": cookie.split(";")[0]}).status_code == 401


def test_a_new_password_ends_the_sessions_and_the_open_pages_of_that_user(guarded):
    add_users(guarded.folder, {"lena": "operator"})
    with Client(guarded.url) as browser, Client(guarded.url, "lena") as script:
        cookie = {"Cookie": log_in(browser, "lena").headers["set-cookie"].split(";")[0]}
        script.read("tags")
        with connect(guarded.live, additional_headers=cookie, proxy=None) as live:
            assert "temp" in json.loads(live.recv(60))["tags"]
            Users(guarded.folder).set_password("lena", "another password", ADMIN)
            with pytest.raises(ConnectionClosed, match="4401"):
                for _ in range(100):
                    live.recv(60)
        assert [it.get("/api/tags").status_code for it in (browser, script)] == [401, 401]


def test_only_an_engineer_sees_what_the_instructor_has_done(tmp_path):
    add_users(tmp_path)
    trail = AuditTrail(tmp_path)
    for action in ("set", "fault", "fault", "fault"):
        trail.record(0.0, ADMIN, action, "temp")
    trainer = {"public": {"speed": 2}, "faults": ["temp.bias"]}
    with Host(tmp_path, simulated=True) as host:
        host.update(trainer=trainer)
        for user, seen, actions in (
            ("enid", trainer, ["fault", "fault"]),
            ("otto", {"public": {"speed": 2}}, ["set"]),
        ):
            with Client(host.url, user) as client:
                assert client.read("status")["trainer"] == seen
                assert [entry["action"] for entry in client.read("audit", limit=2)] == actions
                basic = {
                    "Authorization": f"Basic {b64encode(f'{user}:{PASSWORD}'.encode()).decode()}"
                }
                with connect(client.live, additional_headers=basic, proxy=None) as live:
                    assert json.loads(live.recv(60))["status"]["trainer"] == seen


def test_wrong_passwords_are_rate_limited_in_the_form_and_in_the_header(tmp_path):
    add_users(tmp_path, {"otto": "operator"})
    with Host(tmp_path) as host, Client(host.url) as client:
        assert client.get("/api/tags", auth=("otto", PASSWORD)).status_code == 200
        answers = [log_in(client, name, "wrong") for name in ("otto", "nobody", "otto")]
        answers += [client.get("/api/tags", auth=("otto", "wrong")) for _ in range(3)]
        assert {it.json()["detail"] for it in answers} == {"wrong name or password"}
        for answer in (log_in(client, "otto"), client.get("/api/tags", auth=("otto", PASSWORD))):
            assert answer.status_code == 429
            assert 0 < int(answer.headers["retry-after"]) <= sessions.WINDOW


def visitor(address, token=""):
    headers = [(b"cookie", f"scanrig-80={token}".encode())]
    scope = {"type": "http", "client": (address, 1), "server": ("::1", 80), "headers": headers}
    return HTTPConnection(scope)


@pytest.mark.parametrize(
    ("address", "name", "allowed"), [("127.0.0.2", "user{}", 30), ("127.0.1.{}", "otto", 20)]
)
def test_changing_name_or_address_does_not_escape_the_limit(tmp_path, address, name, allowed):
    table = sessions.Sessions(tmp_path, open_to_local=False, clock=lambda: 0.0)
    # Every password is wrong, at none of the cost of hashing it.
    table.users.login = lambda user, password: None

    async def guess(number):
        with pytest.raises(HTTPException) as refusal:
            await table.log_in(visitor(address.format(number)), name.format(number), "wrong")
        return refusal.value.status_code

    async def guesses():
        return [await guess(number) for number in range(allowed + 1)]

    assert asyncio.run(guesses()) == [401] * allowed + [429]


def test_a_lockout_and_an_idle_session_end_with_time(tmp_path):
    add_users(tmp_path, {"otto": "operator"})
    now = 0.0
    table = sessions.Sessions(tmp_path, open_to_local=True, clock=lambda: now)

    async def status(attempt):
        try:
            await attempt
        except HTTPException as refusal:
            return refusal.status_code
        return 200

    async def scenario():
        nonlocal now
        guesses = (table.log_in(visitor("127.0.0.2"), "otto", "wrong") for _ in range(8))
        assert await asyncio.gather(*map(status, guesses)) == [401] * 5 + [429] * 3
        _, token = await table.log_in(visitor("127.0.0.3"), "otto", PASSWORD)
        now += sessions.WINDOW
        assert await status(table.log_in(visitor("127.0.0.2"), "otto", PASSWORD)) == 200
        for pause, expected in ((0.9, 200), (0.9, 200), (1.1, 401)):
            now += pause * sessions.IDLE
            assert await status(table.identify(visitor("127.0.0.3", token))) == expected

    asyncio.run(scenario())

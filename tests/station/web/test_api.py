"""The API of a demo on loopback with no users."""

import csv
import json
import socket

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from scanrig.records.history import History
from tests.programs import wait_until
from tests.station.web.stations import TANK, station

JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    with station("demo", TANK, "--state", folder) as client:
        client.folder = folder
        yield client


def test_tags_come_keyed_by_name_with_value_and_quality(api):
    tags = api.read("tags")
    assert tags["shape"] == {"value": [1, 2, 3], "quality": "good", "reason": ""}
    assert tags["device.skid.online"]["value"] is True
    assert api.read("session") == {"user": "local", "role": "engineer", "login": False}


def test_a_write_is_applied_and_audited_before_it_is_answered(api):
    api.command("set", name="setpoint", value=20)
    answer = api.put("/api/tags/setpoint", json={"value": 31.5})
    assert answer.json() == {"before": 20, "after": 31.5}
    assert api.value("setpoint") == 31.5
    last, earlier = api.read("audit", limit=2)
    assert (last["user"], last["via"], last["after"]) == ("local", "web 127.0.0.1", 31.5)
    assert api.read("audit", limit=1, before=last["number"]) == [earlier]


@pytest.mark.parametrize(
    ("tag", "body", "status", "reason"),
    [
        ("setpoint", '{"value": 81}', 422, "81 is outside the range 0 to 80"),
        ("setpoint", '{"value": NaN}', 422, "finite"),
        ("setpoint", '{"value": -Infinity}', 422, "finite"),
        ("setpoint", '{"value": 1e999}', 422, "finite"),
        ("setpoint", '{"value": 1' + "0" * 400 + "}", 422, "finite"),
        ("setpoint", '{"value": "30"}', 422, "expected a number"),
        ("setpoint", '{"value": true}', 422, "expected a number"),
        ("setpoint", '{"value": null}', 422, "expected a number"),
        ("setpoint", '{"valeu": 30}', 422, "value: Field required"),
        ("setpoint", "", 422, "body: Field required"),
        ("setpoint", '{"value": 3', 400, "not valid JSON"),
        ("setpoint", '{"value": "\\ud800"}', 400, "not valid JSON"),
        ("setpoint", '{"value": ' + "[" * 20 + "]" * 20 + "}", 400, "nested"),
        ("setpoint", "[" * 100_000, 400, "not valid JSON"),
        ("shape", '{"value": [1, 2]}', 422, "expected 3 numbers"),
        ("temp", '{"value": 30}', 422, "temp is read-only; it is an input"),
        ("power", '{"value": 30}', 422, "set heating.mode to manual first"),
        ("setpiont", '{"value": 30}', 404, 'did you mean "setpoint"?'),
    ],
    ids=lambda it: str(it)[:24],
)
def test_a_bad_write_gets_a_4xx_with_the_reason(api, tag, body, status, reason):
    before = api.value("setpoint")
    answer = api.put(f"/api/tags/{tag}", content=body, headers=JSON)
    assert answer.status_code == status
    assert reason in answer.json()["detail"]
    assert api.value("setpoint") == before


@pytest.mark.parametrize(
    "command",
    [
        {"do": "signal", "name": "system.storage", "active": True},
        {"do": "shelve", "name": "system.storage", "duration": "30d"},
        {"do": "set", "name": "heating.kp", "value": -1},
        {"name": "setpoint"},
        [],
    ],
)
def test_a_malformed_or_internal_command_is_refused(api, command):
    answer = api.post("/api/commands", json=command)
    assert answer.status_code == 422
    assert isinstance(answer.json()["detail"], str)


def test_a_body_must_be_json_and_small(api):
    assert api.put("/api/tags/setpoint", data={"value": "30"}).status_code == 415
    for head, body in (
        (b"Content-Length: 1000000000", b""),
        (b"Transfer-Encoding: chunked", b"40001\r\n" + b" " * 0x40001),
    ):
        with socket.create_connection(("127.0.0.1", api.base_url.port), 60) as raw:
            start = b"PUT /api/tags/setpoint HTTP/1.1\r\nHost: localhost\r\n"
            raw.sendall(start + head + b"\r\n\r\n" + body)
            assert raw.recv(100).startswith(b"HTTP/1.1 413")


@pytest.mark.parametrize(
    ("header", "value", "status"),
    [
        ("Host", "other.example", 400),
        ("Host", "localhost.other.example:80", 400),
        ("Host", "localhost:80@other.example", 400),
        ("Origin", "http://other.example", 403),
        ("Origin", "http://127.0.0.1:1", 403),
        ("Origin", "null", 403),
    ],
)
def test_a_foreign_host_or_origin_is_refused(api, header, value, status):
    assert api.get("/api/tags", headers={header: value}).status_code == status
    answer = api.put("/api/tags/setpoint", json={"value": 66}, headers={header: value})
    assert answer.status_code == status
    assert api.value("setpoint") != 66


def test_the_websocket_follows_changes_but_not_for_a_foreign_page(api):
    with pytest.raises(InvalidStatus, match="403"):
        connect(api.live, origin="http://other.example", proxy=None)
    with connect(api.live, origin=api.url, proxy=None) as live:
        api.command("set", name="setpoint", value=44)
        wait_until(lambda: json.loads(live.recv(60))["tags"]["setpoint"]["value"] == 44)


def test_a_trend_and_its_csv_come_from_the_historian(api):
    api.command("set", name="setpoint", value=55)
    wait_until(lambda: 55 in api.read("trend", tag=["setpoint"])["tags"]["setpoint"]["max"])
    assert set(api.read("trend", tag="shape[1]")["tags"]["shape[1]"]["min"]) == {2}
    text = api.get("/api/trend.csv", params={"tag": "shape[2]"}).content.decode("utf-8-sig")
    assert {row["shape[2]"] for row in csv.DictReader(text.splitlines())} == {"3"}


@pytest.mark.parametrize(
    "path",
    [
        "trend",
        "trend?tag=tmep",
        "trend?tag=shape",
        "trend?tag=temp&start=nan",
        "trend?tag=temp&start=5&end=4",
        "trend?tag=temp&points=1000000",
        "trend.csv?tag=tmep",
        "events?limit=0",
        "audit?before=x",
    ],
)
def test_a_bad_query_gets_a_4xx_with_the_reason(api, path):
    answer = api.get(f"/api/{path}")
    assert answer.is_client_error
    assert answer.json()["detail"]


def test_hidden_faults_are_stored_but_neither_listed_nor_described(api):
    wait_until(lambda: History(api.folder).events(kinds=["plant"], plant=True))
    assert api.read("events", kind="plant") == []
    assert "bias" not in json.dumps([api.read("events"), api.read("project")["plant"]])


def test_every_answer_carries_the_policy_and_only_the_pages_files_are_served(api):
    for path in ("/", "/static/main.js", "/uplot/uPlot.iife.js", "/api/tags", "/nothing"):
        assert "default-src 'none'" in api.get(path).headers["content-security-policy"]
    for path in ("/static/%2e%2e/app.py", "/uplot/__init__.py", "/docs", "/redoc"):
        assert api.get(path).status_code == 404

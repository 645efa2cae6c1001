"""Where and when the station serves, and how it bears with slow clients."""

import asyncio
import json
import socket
import ssl
import subprocess
from pathlib import Path

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from scanrig.core.errors import InputError, RunError
from scanrig.messaging import mirror
from scanrig.messaging.messages import Actor, Loaded, Rewound
from scanrig.project.loading import load
from scanrig.records.users import Users
from scanrig.station.context import Station
from scanrig.station.web import live_routes, server, service
from tests.programs import need, wait_until
from tests.station.web.hosting import Host
from tests.station.web.stations import PASSWORD, TANK, Client, add_users, stalled

LARGE = {"tags": {f"v{n}": {"length": 10_000, "initial": 0.123456789012} for n in range(8)}}


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        ({"listen": "8080"}, "ADDRESS:PORT"),
        ({"listen": "127.0.0.1:80800"}, "ADDRESS:PORT"),
        ({"listen": "http://127.0.0.1:8080"}, "ADDRESS:PORT"),
        ({"listen": "0.0.0.0:8080"}, "needs TLS"),
        ({"listen": "[::]:8080"}, "needs TLS"),
        ({"certificate": "a.pem"}, 'both "certificate" and "private_key"'),
        ({"hosts": ["*"]}, "no host name"),
        ({"hosts": ["https://gateway.example"]}, "no host name"),
    ],
)
def test_a_bad_station_table_is_refused_with_the_fix(table, reason):
    with pytest.raises(InputError, match=reason):
        load(TANK, [{"station": table}])


def test_only_loopback_can_do_without_users():
    def needs_users(**table):
        return load(TANK, [{"station": table}]).spec.station.needs_users

    assert not any(needs_users(listen=at) for at in ("127.0.0.1:1", "[::1]:1", "LocalHost:1"))
    assert needs_users(listen="0.0.0.0:1", certificate="a", private_key="b")
    assert needs_users(hosts=["gateway.example"])


def test_a_project_without_the_table_serves_nothing(tmp_path):
    web = service.WebService(Station(mirror.Mirror(load(TANK)), tmp_path, False, None, None))
    assert asyncio.run(web.start()) == []
    assert not web.outdated()


def test_a_named_station_needs_users_and_never_falls_back_to_the_local_visitor(tmp_path):
    with pytest.raises(InputError, match="no user is defined"):
        Host(tmp_path, hosts=["Gateway.example"]).__enter__()
    add_users(tmp_path, {"otto": "operator"})
    with Host(tmp_path, hosts=["Gateway.example"]) as host, Client(host.url, "otto") as client:
        proxied = {"Host": "gateway.example", "Origin": "https://gateway.example"}
        assert client.get("/api/tags", headers=proxied).status_code == 200
        Users(tmp_path).remove("otto", Actor("test", "engineer", "cli"))
        assert client.get("/api/tags", auth=None).status_code == 401


def test_tls_is_served_with_the_projects_certificate(tmp_path):
    files = {"certificate": str(tmp_path / "it.pem"), "private_key": str(tmp_path / "it.key")}
    with pytest.raises(InputError, match=r"station\.certificate: cannot read"):
        Host(tmp_path, **files).__enter__()
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=test"
    request += " -addext subjectAltName=IP:127.0.0.1 -out it.pem -keyout it.key"
    subprocess.run([need("openssl"), *request.split()], cwd=tmp_path, check=True)
    with pytest.raises(InputError, match="not a certificate and its key"):
        Host(tmp_path, **files | {"private_key": files["certificate"]}).__enter__()

    add_users(tmp_path, {"otto": "operator"})
    trusting = ssl.create_default_context(cafile=files["certificate"])
    with Host(tmp_path, **files) as host, Client(host.url, verify=trusting) as client:
        assert host.url.startswith("https://127.0.0.1:")
        answer = client.post("/api/session", json={"user": "otto", "password": PASSWORD})
        assert "Secure" in answer.headers["set-cookie"]


def test_a_port_that_is_taken_is_named_with_the_fix(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(RunError, match="in use"):
        Host(tmp_path, listen=f"127.0.0.1:{taken.getsockname()[1]}").__enter__()


def test_pages_hear_of_a_reload_and_a_rewind_and_only_a_new_table_restarts_it(tmp_path):
    with (
        Host(tmp_path) as host,
        Client(host.url) as client,
        connect(client.live, proxy=None) as live,
    ):
        first, project = json.loads(live.recv(60)), host.mirror.project
        host.tell(Loaded(project.changed({"name": "renamed"})))
        wait_until(lambda: json.loads(live.recv(60))["revision"] != first["revision"])
        assert client.read("project")["name"] == "renamed"
        host.tell(Rewound(0.0))
        wait_until(lambda: json.loads(live.recv(60))["timeline"] != first["timeline"])
        assert not host.service.outdated()
        host.tell(Loaded(project.changed({"station": {"listen": "localhost:0"}})))
        assert host.service.outdated()


def test_silence_from_control_is_bad_quality_ill_health_and_a_503(tmp_path, monkeypatch):
    with Host(tmp_path) as host, Client(host.url) as client:
        monkeypatch.setattr(mirror, "SILENCE", 1e9)
        host.update(control="stopped")
        assert client.get("/healthz").status_code == client.head("/healthz").status_code == 200
        monkeypatch.setattr(mirror, "SILENCE", 0)
        assert client.get("/healthz").status_code == 503
        assert client.read("tags/setpoint") == {
            "value": None,
            "quality": "bad",
            "reason": "no news from control",
        }
        assert "scanrig_tag_value{" not in client.get("/metrics").text
        answer = client.put("/api/tags/setpoint", json={"value": 30})
        assert (answer.status_code, answer.json()) == (503, {"detail": "control is down"})


def backlog(host):
    """The most bytes that wait for any one client."""
    connections = list(host.service._running[0].server_state.connections)
    return max((it.transport.get_write_buffer_size() for it in connections), default=0)


def test_a_stalled_client_holds_one_frame_delays_nobody_and_does_not_block_the_stop(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(live_routes, "STALL", 1e9)
    monkeypatch.setattr(mirror, "SILENCE", 1e9)
    with Host(tmp_path, LARGE) as host, Client(host.url) as client:
        host.update()
        stuck = stalled(host.url)
        wait_until(lambda: host.update() or backlog(host) > 2**16)
        with connect(client.live, max_size=None, proxy=None) as live:
            for turn in range(4):
                host.update(reason=f"turn {turn}")
                while f"turn {turn}" not in (frame := live.recv(60)):
                    pass
                assert backlog(host) < 2**16 + len(frame) + 100
    stuck.close()


def test_a_stalled_client_is_dropped_and_its_place_goes_to_another(tmp_path, monkeypatch):
    monkeypatch.setattr(live_routes, "MAX_PAGES", 1)
    monkeypatch.setattr(mirror, "SILENCE", 1e9)

    def gets_a_frame():
        host.update()
        with connect(client.live, max_size=None, proxy=None) as live:
            try:
                return live.recv(60)
            except ConnectionClosed as refusal:
                assert refusal.rcvd.code == live_routes.TRY_LATER

    with Host(tmp_path, LARGE) as host, Client(host.url) as client, stalled(host.url):
        assert not gets_a_frame()
        monkeypatch.setattr(live_routes, "STALL", 0.5)
        wait_until(gets_a_frame)
        monkeypatch.setattr(server, "STUCK", 0)
        wait_until(lambda: not backlog(host))
        with socket.create_connection(("127.0.0.1", client.base_url.port), 60) as mute:
            assert mute.recv(1) == b""


def test_the_manual_names_every_route_of_a_real_plant(tmp_path):
    manual = (Path(__file__).parents[3] / "docs/reference/api.md").read_text("utf-8")
    with Host(tmp_path) as host, Client(host.url) as client:
        paths = [it for it in client.read("openapi.json")["paths"] if "/trainer" not in it]
    assert len(paths) > 10
    assert [path for path in paths if path.partition("{")[0] not in manual] == []

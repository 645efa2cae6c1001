"""Stations to test against, started as a user starts them."""

import re
import socket
from contextlib import contextmanager
from pathlib import Path

import httpx

from scanrig.messaging.messages import Actor
from scanrig.records.users import Users
from tests.processes import running

TANK = Path(__file__).with_name("tank.toml")
PASSWORD = "correct horse"
USERS = {"vera": "viewer", "otto": "operator", "enid": "engineer"}


def add_users(folder, users=USERS):
    folder.mkdir(exist_ok=True)
    for name, role in users.items():
        Users(folder).add(name, role, PASSWORD, Actor("test", "engineer", "cli"))


class Client(httpx.Client):
    """Talks to one station, as `user` if one is given."""

    def __init__(self, url, user=None, **options):
        self.url, self.live = url, f"ws{url.removeprefix('http')}/api/live"
        options = {"verify": False, "timeout": 60, "trust_env": False} | options
        super().__init__(base_url=url, auth=user and (user, PASSWORD), **options)

    def read(self, path, **query):
        return self.get(f"/api/{path}", params=query).raise_for_status().json()

    def value(self, tag):
        return self.read(f"tags/{tag}")["value"]

    def command(self, do, **fields):
        answer = self.post("/api/commands", json={"do": do, **fields})
        assert answer.is_success, answer.text
        return answer.json()


@contextmanager
def station(*arguments):
    """`scanrig demo …` or `scanrig run …` on a free port. Gives a `Client` with its `process`."""
    with running(*arguments, "--set", "station.listen=127.0.0.1:0") as process:
        # The log names the address as soon as it listens, which may be before the first scan.
        process.wait_for("in a browser" if arguments[0] == "demo" else "http://")
        with Client(re.search(r"http://[\d.:]+", process.output + process.log)[0]) as client:
            client.process = process
            yield client
        assert "Traceback" not in process.log, process.log


def stalled(url):
    """A WebSocket client that reads the handshake's first line, and nothing after it."""
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    connection.connect(("127.0.0.1", int(url.rpartition(":")[2])))
    connection.sendall(
        b"GET /api/live HTTP/1.1\r\nHost: 127.0.0.1\r\n"
        b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
        b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: c3RhbGxlZCBvbiBwdXJwbw==\r\n\r\n"
    )
    assert connection.recv(12) == b"HTTP/1.1 101"
    return connection

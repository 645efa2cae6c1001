"""Stations to test against, started as a user starts them."""

import re
from contextlib import contextmanager

import httpx

from scanrig.live.messages import Actor
from scanrig.records.users import Users
from tests.processes import running

PASSWORD = "correct horse"
USERS = {"vera": "viewer", "otto": "operator", "enid": "engineer"}


def add_users(folder, users=USERS):
    folder.mkdir(exist_ok=True)
    for name, role in users.items():
        Users(folder).add(name, role, PASSWORD, Actor("test", "engineer", "cli"))


class Client(httpx.Client):
    """Talks to one station, as `user` if one is given."""

    def __init__(self, url, user=None, **options):
        self.url = url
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
        process.wait_for("http://")
        with Client(re.search(r"http://[\d.:]+", process.output + process.log)[0]) as client:
            client.process = process
            yield client
        assert "Traceback" not in process.log, process.log

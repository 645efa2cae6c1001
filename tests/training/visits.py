"""Instruct a running demo over HTTP."""

from tests.programs import wait_until

INSTRUCTIONS = [
    {"do": "pace", "frozen": False},
    {"do": "step"},
    {"do": "backtrack", "to": 0},
    *({"do": do, "name": "one"} for do in ("save", "restore", "delete", "clear")),
    {"do": "inject", "fault": {"kind": "exotherm"}},
    {"do": "cancel", "id": "one"},
    {"do": "start", "exercise": "leak"},
    {"do": "finish"},
]
QUESTIONS = ["", "/exercises", "/briefing", "/debriefs", "/debriefs/1"]


def instruct(client, do, **keys):
    answer = client.post("/api/trainer", json={"do": do, **keys})
    assert answer.is_success, answer.text
    return answer.json()


def public(client):
    return client.read("status")["trainer"]["public"]


def start(client, exercise, **keys):
    instruct(client, "start", exercise=exercise, **keys)
    wait_until(lambda: public(client)["exercise"]["phase"] == "running")


def run_until(client, time, speed=1000):
    """Run, and freeze at this time or, on a busy machine, well after it."""
    instruct(client, "pace", speed=speed, frozen=False)
    wait_until(lambda: public(client)["time"] >= time, 120)
    instruct(client, "pace", frozen=True)

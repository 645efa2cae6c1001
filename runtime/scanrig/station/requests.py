"""The messages by which a host starts and watches the station."""

from pathlib import Path
from typing import Literal, NamedTuple, NotRequired, TypedDict

from scanrig.messaging.messages import Actor
from scanrig.messaging.status import Status
from scanrig.project.loading import Project


class Open(NamedTuple):
    """The first message to a station."""

    project: Project
    folder: Path
    simulated: bool
    status: Status


class Ping(NamedTuple):
    """Asked, to see that the station still answers."""


class Serving(NamedTuple):
    """The station's word on what it serves, and why not the rest."""

    urls: list[str]
    failures: list[str]


class Destination(TypedDict):
    """How sending goes to a recipient, the heartbeat's URL or the MQTT broker."""

    address: str
    """With no secret."""
    sends: str
    """What it gets, in words."""
    state: Literal["untried", "ok", "paused", "retrying", "failed", "failing", "off"]
    """Only "failing" raises an alarm. After "failed" there is nothing left to try again."""
    trouble: str
    last_sent: float | None
    """The Unix time at which its server last took something."""
    waiting: int
    lost: NotRequired[int]
    """How many messages for the broker had to make way, since the station began."""


class ListDestinations(NamedTuple):
    """Asked of the station. The answer is each `Destination` by name."""


class TestOrder(NamedTuple):
    """Asked of the host, to authorise and audit a `SendTest`."""

    name: str
    actor: Actor


class SendTest(NamedTuple):
    """Asked of the station. The answer has `taken` and `why`, by destination."""

    name: str
    """With none, all of them."""
    user: str

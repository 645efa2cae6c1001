"""The messages by which a host starts and watches the station."""

from pathlib import Path
from typing import NamedTuple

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

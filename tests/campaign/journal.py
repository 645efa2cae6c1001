"""All that happened in a campaign, as seen from outside. Times are on the monotonic clock."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

OUTPUTS = ("pump", "heater", "dose", "vent", "lamp")
"""The skid's holding registers, in order. The safe value of each is 0."""


class Write(NamedTuple):
    """A write that the skid carried out."""

    time: float
    written: dict
    held: dict
    """Every output afterwards."""


@dataclass
class Fault:
    kind: str
    target: str
    began: float
    ended: float = math.inf


@dataclass
class Order:
    """A change of one setting: "feed", "vent", "dose", "heater", "running" or "latched"."""

    setting: str
    value: object
    began: float
    ended: float = math.inf
    outcome: str = "unknown"
    """Or "acknowledged", or "refused"."""


class Claim(NamedTuple):
    """scanrig said that these outputs are at their safe values."""

    asked: float
    answered: float
    outputs: tuple
    source: str


@dataclass
class Journal:
    began: float
    writes: list = field(default_factory=list)
    faults: list = field(default_factory=list)
    orders: list = field(default_factory=list)
    claims: list = field(default_factory=list)
    outages: list = field(default_factory=list)
    """A `Fault` for each time from the end of a run's last process until the next run controls."""
    looks: list = field(default_factory=list)
    """What was judged on the spot: the check, the time, and what was wrong, if anything."""
    replayed_scans: int = 0

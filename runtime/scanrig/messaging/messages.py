"""What a running controller tells those who watch it, and what they may ask of it."""

from typing import Any, Literal, NamedTuple, TypeAlias, TypedDict

from scanrig.core.alarms import AlarmState
from scanrig.core.commands import OperatorCommand
from scanrig.core.image import Event
from scanrig.core.values import Quality
from scanrig.project.loading import Project

Role: TypeAlias = Literal["viewer", "operator", "engineer"]


class AlarmStatus(TypedDict):
    """An alarm that is not in its normal state."""

    state: AlarmState
    active: bool
    priority: str
    message: str
    raised_at: float | None
    shelved_until: float | None


class InterlockStatus(TypedDict):
    """An interlock that is tripped."""

    reason: str
    tripped_at: float | None
    first_out: bool
    latched: bool
    resettable: bool


class ForceStatus(TypedDict):
    """A force in place."""

    value: Any
    until: float | None


class Status(TypedDict):
    """All but the tags' values, as JSON holds it. Times are on the scan's clock."""

    control: Literal["running", "stopped", "down"]
    reason: str
    """Why control is stopped or down."""
    blocks: dict[str, dict[str, Any]]
    """Each block's mode, settings and parameters, as `set BLOCK.NAME` takes them."""
    alarms: dict[str, AlarmStatus]
    interlocks: dict[str, InterlockStatus]
    forces: dict[str, ForceStatus]
    manual: list[str]
    """The tags that an operator sets just now, since their block is in manual."""
    holds: dict[str, str]
    """Why a tag is not what its block asked for: "interlock NAME", "manual", "range", …"""
    tasks: dict[str, dict[str, Any]]
    """Each task's `scans`, `overruns`, `lateness_us` and `scan_us`, as in `run --json`."""
    trainer: dict[str, Any] | None
    """The instructor's state. None unless the plant is simulated."""


class Sample(NamedTuple):
    """The image after one scan, by slot."""

    time: float
    values: list[Any]
    suspect: dict[int, Quality]
    """The slots whose quality is not good."""


class Loaded(NamedTuple):
    """The updates that follow are of this project."""

    project: Project


class Update(NamedTuple):
    """The scans since the last update. With no new scan, only the status is news."""

    epoch: float
    """Added to a time on the scan's clock, it gives Unix time. It moves when the clock is set."""
    samples: list[Sample]
    events: list[Event]
    status: Status


class Rewound(NamedTuple):
    """A simulation has gone back to this Unix time. What was recorded after it never happened."""

    wall: float


News: TypeAlias = Loaded | Update | Rewound


class Actor(NamedTuple):
    """Who asks. The sender has checked that they are who they say."""

    user: str
    role: Role
    via: str
    """The way in, with the client's address: "cli", "web 10.0.0.7", "opcua 10.0.0.9"."""


class Order(NamedTuple):
    """A command, to be authorised, audited and applied. The answer is its `Outcome`."""

    command: OperatorCommand
    actor: Actor


class Instruction(NamedTuple):
    """A request to the instructor's side of a simulation. A real plant refuses every one."""

    request: dict[str, Any]
    actor: Actor

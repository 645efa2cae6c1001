"""The messages between the control process and its parent. A `Command` is one too."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from scanrig.core.commands import Command
from scanrig.drivers.receipts import Delivery
from scanrig.messaging.journal import Keyframe, ScanRecord
from scanrig.messaging.messages import Progress
from scanrig.project.loading import Project


class Past(NamedTuple):
    """The state to go on from, after an outage."""

    snapshot: dict[str, Any]
    outline: dict[str, Any]
    clock: float
    """Where the scan's clock goes on."""
    only_retained: bool
    uptime: float | None = None
    """The seconds since boot at which `clock` holds. The time that starting takes is added."""


class Begin(NamedTuple):
    """The first message. The answer, just before the first scan, is a list of warnings."""

    project: Project
    past: Past | None = None
    commands: Sequence[Command] = ()
    """Applied in the first scan."""
    duration: float | None = None
    """Seconds on the scan's clock, after which control ends by itself."""
    speed: float = 1.0
    every_scan: bool = False
    """Sample every scan, however short the period is."""
    lock: Path | None = None
    """Held while control may write to a device, so that no successor starts before that ends."""
    scratch: Path | None = None
    """A folder in RAM, for the note of trips and stops."""
    trips: Mapping[str, Mapping[str, Any]] = {}
    """Those that the last control process noted. `past` may be older than they are."""
    awaits_workers: bool = False
    """Put off the first scan until the separate tasks can run. A real plant cannot wait so long."""


class SwapProject(NamedTuple):
    """Swap to this pickled project. The answer is a list of notes on what was not kept."""

    pickled: bytes


class StepTimes(NamedTuple):
    """A test's faults: the seconds that each separate task's step is to take, or inf."""

    by_task: Mapping[str, float]


class Watching(NamedTuple):
    """The parent is still there."""


class EndControl(NamedTuple):
    """Leave the outputs safe, and end."""


class Timing(NamedTuple):
    """One task's scans since the last report, in nanoseconds."""

    skipped: int
    lateness: list[int]
    took: list[int]


class Report(NamedTuple):
    """What has happened since the last one. They come several times a second, as a sign of life."""

    number: int
    """Counts from 0 in each process. A gap means that a report was dropped."""
    update: Progress
    timings: dict[str, Timing]
    journal: list[ScanRecord | Keyframe]
    """In order. It has steps only while the project records."""
    delivery: Delivery = Delivery()
    """What the devices have confirmed."""
    complete: bool = False
    """It ends on the state after a command, a trip or a reload. Such a one is never dropped, or an
    older state would be stored and acknowledged in its place."""


class Swapped(NamedTuple):
    """The reports that follow are of the changed project."""


class Ended(NamedTuple):
    """The last message of an orderly end."""

    reason: str
    """Empty if it was asked for, or the duration is over."""
    unsafe: dict[str, str]
    """The devices that did not take their safe outputs, and why."""
    delivery: Delivery = Delivery()

"""How a run stands, apart from its tags' values.

A `Status` has one owner, the run's host: the supervisor, or under `demo` the trainer. The host
makes it from what the program says of itself and from what only the host knows. It is never
changed afterwards, and the station only reads it. Times are on the scan's clock.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NotRequired, TypedDict

from scanrig.core.actions import ActionStatus
from scanrig.core.alarms import AlarmState
from scanrig.core.calibration.status import CalibrationStatus
from scanrig.core.names import is_in, member_of
from scanrig.core.sequences.status import SequenceStatus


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
    state: NotRequired[str]
    """For a tag with states, the name of the one whose index is `value`."""


class Waiting(TypedDict):
    """A value that somebody has set, and that takes effect as soon as its hold ends."""

    value: Any
    by: str
    """The hold: "interlock NAME", "valve group NAME", "force" or "stopped"."""


class OwnManual(TypedDict):
    """An output that is in manual by its own mode."""

    until: float | None
    """The end of its timed run, if it is in one."""


class SeparateStatus(TypedDict):
    """How a separate task is doing."""

    state: Literal["starting", "on time", "late", "down"]
    steps: int
    late_steps: int
    took: float | None
    """Seconds that the last step took."""


class RunningBatch(TypedDict):
    """A batch whose sequence is running or held."""

    id: str
    sequence: str
    since: float


class Unconfirmed(TypedDict):
    """An output whose device may not hold the value that control has applied."""

    device: str
    reason: str
    pending: bool
    """Nothing has failed: the answer is only not in yet."""
    since: float
    last: float | bool | list[float] | None
    """What the device confirmed last, if that is known."""


@dataclass(frozen=True, kw_only=True)
class ProgramStatus:
    """The part of the status that `Watcher` reads from a program."""

    control: Literal["running", "stopped", "down"]
    blocks: Mapping[str, Mapping[str, Any]]
    """Each block's mode, settings and parameters, as `set BLOCK.NAME` takes them."""
    alarms: Mapping[str, AlarmStatus]
    interlocks: Mapping[str, InterlockStatus]
    forces: Mapping[str, ForceStatus]
    manual: Sequence[str]
    """The tags that an operator sets just now, since they or their block are in manual."""
    holds: Mapping[str, str]
    """Why a tag is not what its block asked for: "interlock NAME", "manual", "range", …"""
    actions: Mapping[str, ActionStatus] = field(default_factory=dict)
    """Each `BLOCK.ACTION`: why it is refused just now, if it is, and the arguments it takes."""
    own_manual: Mapping[str, OwnManual] = field(default_factory=dict)
    """Every other output with `manual = true` is in auto."""
    waiting: Mapping[str, Waiting] = field(default_factory=dict)
    """The requests that something blocks, by their tag."""

    def own_mode(self, output: str) -> str:
        """The mode of an output that has `manual = true`."""
        return "manual" if output in self.own_manual else "auto"

    sequences: Mapping[str, SequenceStatus] = field(default_factory=dict)
    calibrations: Mapping[str, CalibrationStatus] = field(default_factory=dict)
    """Each tag that can be calibrated."""
    stopped_units: Sequence[str] = ()
    """The units that have a stop of their own, whatever `control` is."""
    separate: Mapping[str, SeparateStatus] = field(default_factory=dict)
    """Each separate task."""

    batches: Mapping[str, RunningBatch] = field(default_factory=dict)
    """The batch that each unit runs. That of the project as a whole has an empty key."""

    def batch_of(self, name: str) -> str | None:
        """The id of the running batch that a unit, or a tag, block or alarm, belongs to."""
        return next(
            (it["id"] for unit, it in self.batches.items() if is_in(f"{name}.", unit)), None
        )

    def control_of(self, name: str) -> str:
        """How control stands for a unit, or for a tag, block or device."""
        is_stopped = self.control == "running" and member_of(f"{name}.", self.stopped_units)
        return "stopped" if is_stopped else self.control


@dataclass(frozen=True, kw_only=True)
class Status(ProgramStatus):
    """A program's status, with what its host adds. Each field is a key of `/api/status`."""

    reason: str = ""
    """Why control is stopped or down."""
    tasks: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Each task's `scans`, `overruns`, `lateness_us` and `scan_us`, as in `run --json`."""
    trainer: Mapping[str, Any] | None = None
    """The instructor's state. None unless the plant is simulated."""
    unconfirmed: Mapping[str, Unconfirmed] = field(default_factory=dict)
    """Every other output is confirmed. While control is down, that is of its safe value."""

    def down(self, reason: str) -> "Status":
        """The same, but control does not run, for this reason."""
        return replace(self, control="down", reason=reason)

    def as_json(self) -> dict[str, Any]:
        """The fields by name."""
        return dict(vars(self))

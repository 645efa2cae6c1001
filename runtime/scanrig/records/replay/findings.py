"""What a replay found. Times are Unix time."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from scanrig.core.commands import Command, Outcome, RecallCalibration, Signal, TaskResult
from scanrig.core.image import Event
from scanrig.core.program import Program
from scanrig.messaging.watcher import Watcher
from scanrig.records.recording.reader import Loss

MOST_HAPPENINGS = 100_000


@dataclass
class Stretch:
    """Scans of one project without a break."""

    project: str
    cause: str
    """How it begins: "start", "reload", "gap", or "running" in the midst of a run."""
    first: float
    last: float
    scans: int = 0
    changed: list[str] = field(default_factory=list)
    """The keys and the block files in which it differs from the stretch before."""


class Happening(NamedTuple):
    """A command, or an event of the scan."""

    time: float
    kind: str
    name: str
    state: str
    text: str

    @classmethod
    def of_event(cls, wall: float, event: Event) -> "Happening":
        """An event of a scan at this time."""
        return cls(wall, event.kind, event.name, event.state, event.text)


class Mismatch(NamedTuple):
    """Where the replay did not do what the run did."""

    time: float
    of: str
    """"outputs", or "state" at a snapshot."""
    values: dict[str, tuple[Any, Any]]
    """By name, as recorded and as replayed."""


class Diary:
    """Happenings in order. Past a limit they are only counted."""

    def __init__(self) -> None:
        self.entries: list[Happening] = []
        self.count = 0

    def add(self, happening: Happening) -> None:
        """Take one more."""
        self.count += 1
        if self.count <= MOST_HAPPENINGS:
            self.entries.append(happening)

    def add_standing(self, wall: float, program: Program) -> None:
        """What is out of the ordinary as a stretch begins, since its cause is not in it."""
        status = Watcher(program).status()
        found = [] if program.running else [("control", "control", "stopped")]
        found += [("control", unit, "stopped") for unit in status.stopped_units]
        found += [("interlock", name, it["reason"]) for name, it in status.interlocks.items()]
        found += [("alarm", n, it["message"]) for n, it in status.alarms.items() if it["active"]]
        for name, force in status.forces.items():
            found.append(("force", name, force.get("state") or _brief(force["value"])))
        found += [("manual", name, "") for name in status.manual]
        for kind, name, text in found:
            self.add(Happening(wall, kind, name, "standing", text))

    def add_command(self, wall: float, command: Command, outcome: Outcome) -> None:
        """Scanrig's own commands are left out. A signal that changes anything shows as an alarm."""
        if isinstance(command, Signal | RecallCalibration | TaskResult):
            return
        if outcome.refusal:
            text = f"refused: {outcome.refusal}"
        else:
            text = " -> ".join(_brief(it) for it in outcome[:2] if it is not None)
        self.add(Happening(wall, "command", getattr(command, "name", "") or "", command.do, text))


@dataclass
class Findings:
    """Filled in as the replay goes."""

    stretches: list[Stretch] = field(default_factory=list)
    losses: list[Loss] = field(default_factory=list)
    diary: Diary = field(default_factory=Diary)
    mismatch: Mismatch | None = None
    """The first one."""
    wrong_scans: int = 0
    snapshots: int = 0
    """How many were compared with the replayed state."""
    wrong_snapshots: int = 0

    @property
    def scans(self) -> int:
        """How many were replayed."""
        return sum(stretch.scans for stretch in self.stretches)


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return _brief([f"{name} = {_brief(item)}" for name, item in value.items()])
    if isinstance(value, list):
        return ", ".join(map(_brief, value[:8])) + (", …" if len(value) > 8 else "")
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.10g}" if isinstance(value, float) else str(value)

"""The trips and the stop that are in force, noted in memory before any device can see them.

A report takes a moment to reach the supervisor, and the disk takes longer. The note is a file in
the instance's scratch folder, which is in RAM: writing it never waits for a disk, and it outlasts
a kill of every process. It does not outlast a power cut.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from scanrig.core.interlocks import Interlock
from scanrig.core.program import Program

_FILE = "protections.json"


class Protections(NamedTuple):
    """What a restart must not undo."""

    stopped: bool
    trips: dict[str, dict[str, Any]]
    """The snapshot of each interlock that would stay tripped if its cause went away."""
    stopped_units: Sequence[str] = ()


class ProtectionNote:
    """Keeps the note up to date. Call `update` between a scan and the sending of its outputs."""

    def __init__(self, scratch: Path | None) -> None:
        """With no scratch folder nothing is written, and `update` still tells of a change."""
        self._path = scratch / _FILE if scratch else None
        self._program: Program | None = None
        self._lasting: list[Interlock] = []
        self._noted: list[object] | None = None

    def update(self, program: Program) -> bool:
        """Note the program's protections if they have changed, and say whether they had."""
        if program is not self._program:
            self._program = program
            interlocks = program.interlocks.values()
            self._lasting = [it for it in interlocks if it.spec.latch or it.spec.reset_when]
        trips: list[Interlock] = []
        present: list[object] = [program.running, program.stopped_units]
        for lock in self._lasting:
            if lock.latched or (lock.tripped and lock.spec.reset_when):
                trips.append(lock)
                present.append((lock.name, lock.latched))
        if present == self._noted:
            return False
        is_first, self._noted = self._noted is None, present
        if self._path:
            snapshots = {lock.name: lock.snapshot() for lock in trips}
            units = sorted(program.stopped_units)
            _write(self._path, Protections(not program.running, snapshots, units))
        return bool(trips) or not is_first


def read_protections(scratch: Path) -> Protections | None:
    """What control noted last. None if that is not known."""
    with suppress(OSError, ValueError, TypeError):
        return Protections(**json.loads((scratch / _FILE).read_bytes()))
    return None


def forget_protections(scratch: Path) -> None:
    """Remove the note."""
    with suppress(OSError):
        (scratch / _FILE).unlink()


def trip_again(program: Program, trips: Mapping[str, Mapping[str, Any]], now: float) -> None:
    """Put noted trips into a program that has resumed from a state which may be older.

    `now` is the time of its first scan, in seconds on the scan's clock.
    """
    for name, noted in sorted(trips.items(), key=lambda trip: trip[1]["tripped_at"]):
        if lock := program.interlocks.get(name):
            lock.trip_again(min(noted["tripped_at"], now), noted["reason"], noted["latched"])


def _write(path: Path, protections: Protections) -> None:
    coming = path.with_suffix(".coming")
    try:
        coming.write_text(json.dumps(protections._asdict()), "ascii")
        coming.replace(path)
    except OSError:
        # An older note would pass for the whole truth.
        forget_protections(path.parent)

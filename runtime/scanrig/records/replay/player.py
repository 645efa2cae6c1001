"""Does the recorded scans again, and checks each output and each snapshot against the record."""

from collections.abc import Iterator
from typing import NamedTuple

from scanrig.core import snapshots
from scanrig.core.errors import InputError
from scanrig.core.program import Program
from scanrig.core.scan import Scanned, scan
from scanrig.core.values import plain
from scanrig.messaging.journal import ScanRecord
from scanrig.records.history import timestamp
from scanrig.records.recording.frames import RecordedFrame
from scanrig.records.recording.head import Head
from scanrig.records.recording.reader import Loss, RecordedSnapshot, Recording, Window
from scanrig.records.recording.scans import unpack
from scanrig.records.replay.comparison import Comparison, show_sources
from scanrig.records.replay.exactness import other_outputs, other_state
from scanrig.records.replay.findings import Findings, Happening, Mismatch, Stretch
from scanrig.records.replay.setups import Setups, changes


class Played(NamedTuple):
    """One scan. The programs show its result only until the next one."""

    wall: float
    step: ScanRecord
    program: Program
    other: Program | None


class Player:
    """Run through `play` once. Then `findings` and `comparison` are complete."""

    _snapshot: RecordedSnapshot

    def __init__(self, recording: Recording, setups: Setups, window: Window) -> None:
        self.findings = Findings()
        self.comparison = Comparison(setups) if setups.comparing else None
        self._recording, self._setups, self._window = recording, setups, window
        self._program: Program | None = None
        """None while the window is being looked for."""
        self._since_snapshot: list[RecordedFrame] = []
        self._stretch: Stretch | None = None
        self._cause = "running"
        self._reloading = False
        self._head: Head | None = None

    def play(self) -> Iterator[Played]:
        """Each scan in the window. Those between the snapshot and the window go unseen."""
        for item in self._recording.read(self._window):
            if isinstance(item, Loss):
                self._program = self._stretch = None
                if item.touches(self._window):
                    self.findings.losses.append(item)
            elif isinstance(item, RecordedSnapshot):
                self._take_snapshot(item)
            else:
                if self._window.touches(item.first, item.last):
                    yield from self._play_frame(item)
                else:
                    self._program = self._stretch = None
                    self._cause, self._reloading = "running", False
                self._since_snapshot.append(item)

    def _take_snapshot(self, snapshot: RecordedSnapshot) -> None:
        self._snapshot, self._since_snapshot = snapshot, []
        if snapshot.cause != "periodic":
            self._reloading = snapshot.cause == "reload" and self._stretch is not None
            self._program = self._stretch = None
            self._cause = snapshot.cause
        elif self._program and self._stretch:
            self._check_state(self._program)

    def _check_state(self, program: Program) -> None:
        findings, snapshot = self.findings, self._snapshot
        findings.snapshots += 1
        try:
            wrong = list(other_state(snapshot.state(), snapshots.take(program)))
        except (ValueError, TypeError, RecursionError) as error:
            raise self._unusable(error) from None
        if wrong:
            values = {key: (recorded, replayed) for key, recorded, replayed in wrong}
            findings.wrong_snapshots += 1
            findings.mismatch = findings.mismatch or Mismatch(snapshot.frame.first, "state", values)
            # Going on from the recorded state keeps the events that follow true.
            self._program = None

    def _play_frame(self, frame: RecordedFrame) -> Iterator[Played]:
        program = self._program = self._program or self._catch_up()
        epoch, steps = self._unpack(frame)
        for step in steps:
            wall = epoch + step.now
            if not self._window.touches(wall, wall):
                _scan(program, step)
                self._stretch, self._cause, self._reloading = None, "running", False
                continue
            stretch = self._stretch = self._stretch or self._begin_stretch(program, wall)
            stretch.last = wall
            stretch.scans += 1
            scanned = _scan(program, step)
            self._check_scan(wall, step, scanned)
            if self.comparison:
                self.comparison.scan(wall, step, scanned)
            yield Played(wall, step, program, self.comparison.program if self.comparison else None)

    def _catch_up(self) -> Program:
        program = self._setups.of(self._snapshot.head).new_program()
        try:
            snapshots.restore(program, self._snapshot.state())
        except Exception as error:
            # It may be a user's block that has been edited, and that raises anything.
            raise self._unusable(error) from None
        if program.now is None:
            show_sources(program)
        for frame in self._since_snapshot:
            for step in self._unpack(frame)[1]:
                _scan(program, step)
        return program

    def _begin_stretch(self, program: Program, wall: float) -> Stretch:
        head = self._snapshot.head
        setup, changed, self._head = self._setups.of(head), changes(self._head, head), head
        if not self._reloading:
            self.findings.diary.add_standing(wall, program)
        if self.comparison and self._reloading:
            self.comparison.reload(setup)
        elif self.comparison:
            self.comparison.part_from(program, setup)
        self.findings.stretches.append(
            Stretch(setup.spec.name, self._cause, wall, wall, 0, changed)
        )
        return self.findings.stretches[-1]

    def _check_scan(self, wall: float, step: ScanRecord, scanned: Scanned) -> None:
        findings = self.findings
        for command, outcome in zip(step.commands, scanned.outcomes, strict=True):
            findings.diary.add_command(wall, command, outcome)
        for event in scanned.events:
            findings.diary.add(Happening.of_event(wall, event))
        if wrong := other_outputs(step.outputs, scanned.outputs):
            findings.wrong_scans += 1
            if not findings.mismatch:
                values = {n: (plain(step.outputs[n]), plain(scanned.outputs[n])) for n in wrong}
                findings.mismatch = Mismatch(wall, "outputs", values)

    def _unpack(self, frame: RecordedFrame) -> tuple[float, Iterator[ScanRecord]]:
        try:
            return unpack(frame, self._snapshot.head)
        except ValueError as error:
            raise self._unusable(error) from None

    def _unusable(self, error: Exception) -> InputError:
        """Checksums catch damage, so what is left is code that differs from the run's."""
        lines = [
            f"cannot go on from the snapshot of {timestamp(self._snapshot.frame.first)}: "
            f"{type(error).__name__}: {error}; replay with the blocks and the scanrig of that run",
            *self._setups.notes,
        ]
        return InputError("\n".join(lines))


def _scan(program: Program, step: ScanRecord) -> Scanned:
    return scan(program, step.now, step.due, step.readings, step.commands)

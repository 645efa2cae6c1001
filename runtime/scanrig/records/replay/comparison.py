"""A second controller with other settings, which is given the same inputs and commands.

This is open loop: the inputs are the plant's answer to the recorded outputs, not to these.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scanrig.core import snapshots
from scanrig.core.carry_over import carry_over
from scanrig.core.commands import Set
from scanrig.core.image import Event
from scanrig.core.names import split
from scanrig.core.program import Program
from scanrig.core.scan import Scanned, scan
from scanrig.core.values import plain
from scanrig.messaging.journal import ScanRecord
from scanrig.records.replay.findings import Diary, Happening
from scanrig.records.replay.setups import Setup, Setups


@dataclass
class Difference:
    """How one output would have differed."""

    first: float
    recorded: Any
    """Its value at `first`. Of a vector, the number that differs most."""
    other: Any
    scans: int = 0
    largest: float = 0.0
    largest_at: float = 0.0
    total: float = 0.0
    """The sum of the differences' sizes over all scans."""


class Comparison:
    """Tell it of each stretch and each scan."""

    program: Program

    def __init__(self, setups: Setups) -> None:
        self.outputs: dict[str, Difference] = {}
        """Those that differed, in the order in which they first did."""
        self.only_other, self.only_recorded = Diary(), Diary()
        self._setups = setups

    def part_from(self, program: Program, setup: Setup) -> None:
        """Go on from the recorded state, as if the other settings were loaded at this moment."""
        state = snapshots.take(program)
        if state["now"] is None and state == snapshots.take(setup.new_program()):
            self._load(setup)
            return
        self._note(carry_over(self._load(setup), state, setup.outline))
        if state["now"] is None:
            show_sources(self.program)

    def reload(self, setup: Setup) -> None:
        """Take a recorded reload, and keep this controller's own state through it."""
        state, old = snapshots.take(self.program), self._setup.outline
        carry_over(self._load(setup), state, old)

    def scan(self, wall: float, step: ScanRecord, replayed: Scanned) -> None:
        """Do one scan, and compare."""
        outputs, outcomes, events = scan(
            self.program, step.now, step.due, step.readings, step.commands
        )
        for name, recorded in step.outputs.items():
            self._compare(wall, name, recorded, outputs[name])
        for command, outcome, then in zip(step.commands, outcomes, replayed.outcomes, strict=True):
            name = getattr(command, "name", "") or ""
            if outcome.refusal and not then.refusal:
                text = f"refused: {outcome.refusal}"
                self.only_other.add(Happening(wall, "command", name, command.do, text))
            elif isinstance(command, Set) and not outcome.refusal:
                self._check_overruled(*split(name))
        if events or replayed.events:
            _add_unmatched(self.only_other, wall, events, replayed.events)
            _add_unmatched(self.only_recorded, wall, replayed.events, events)

    def _load(self, setup: Setup) -> Program:
        assert setup.other
        self._setup, self.program = setup.other, setup.other.new_program()
        return self.program

    def _compare(self, wall: float, name: str, recorded: Any, other: Any) -> None:
        if isinstance(recorded, np.ndarray):
            at = np.argmax(np.abs(recorded - other))
            recorded, other = float(recorded[at]), float(other[at])
        if size := float(abs(recorded - other)):
            if name not in self.outputs:
                self.outputs[name] = Difference(wall, plain(recorded), plain(other))
            found = self.outputs[name]
            found.scans += 1
            found.total += size
            if size > found.largest:
                found.largest, found.largest_at = size, wall

    def _check_overruled(self, block: str, key: str) -> None:
        if {f"blocks.{block}.params.{key}", f"blocks.{block}.{key}"} & self._setups.changed.keys():
            self._note([f"a recorded command sets {block}.{key}, and has the last word"])

    def _note(self, notes: Sequence[str]) -> None:
        self._setups.notes |= dict.fromkeys(f"with the other settings, {note}" for note in notes)


def show_sources(program: Program) -> None:
    """Until a program's first scan an output's tag shows its source, not what is applied."""
    program.image.restore(program.image.snapshot())


def _add_unmatched(diary: Diary, wall: float, ours: list[Event], theirs: list[Event]) -> None:
    matched = {event[1:4] for event in theirs}
    for event in ours:
        if event[1:4] not in matched:
            diary.add(Happening.of_event(wall, event))

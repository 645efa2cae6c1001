"""What was seen of one run, in whichever mode."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.values import Quality
from scanrig.simulation.script import Script
from scanrig.simulation.trace import Trace, Tracer
from scanrig.testing.trial import Trial


class Contact(NamedTuple):
    """What an external controller asked of one device during a run."""

    device: str
    requests: int
    writes: int
    refusals: int
    reconnects: int
    longest_gap: float
    """In real seconds."""

    def __str__(self) -> str:
        return (
            f"{self.device}: requests {self.requests}, writes {self.writes}, "
            f"refusals {self.refusals}, reconnects {self.reconnects}, "
            f"longest gap {format_duration(self.longest_gap)}"
        )


@dataclass
class Observation:
    """A trace, and what stands in the way of judging it."""

    trace: Trace
    error: str = ""
    """Why the run ended early."""
    interrupted: bool = False
    external: bool = False
    notes: list[str] = field(default_factory=list)
    contacts: list[Contact] = field(default_factory=list)
    undone: list[str] = field(default_factory=list)
    """The commands that could not be given to an external controller."""
    assumed: Collection[str] = ()
    """The tags that those commands would have set. The trace shows them as if someone had."""
    plant_ended: bool = False
    """The trace stops early because the plant came to its regular end, which a note tells of."""


class Observer:
    """Keeps only the signals that are judged or drawn, so that long runs fit in memory."""

    def __init__(self, trial: Trial, drawn: bool, visible: Collection[str] | None = None) -> None:
        """`visible` names the signals that the rows really hold. Default: all."""
        spec, symbols = trial.project.spec, trial.symbols
        wanted = [name for reads in trial.reads.values() for name in reads]
        if drawn:
            wanted += [name for row in spec.plot.panels for name in row if not symbols[name].length]
        wanted.append("time")
        names = [name for name in dict.fromkeys(wanted) if visible is None or name in visible]
        self._pick = itemgetter(*(symbols[name].slot for name in names), -1)
        kept = {name: symbols[name]._replace(slot=slot) for slot, name in enumerate(names)}
        self._spec, self._tracer = spec, Tracer(spec, kept)
        self._tracer.make_room(trial.duration / spec.period)
        self.events = self._tracer.events

    def add(self, row: Sequence[Any], quality: Sequence[Quality]) -> None:
        """Take one scan's whole row, laid out as the trial's `symbols` say."""
        self._tracer.add(self._pick(row), self._pick(quality))

    def trace(self, origin: float | None) -> Trace:
        """All that has been seen since the script's `origin`, on the scenario's clock.

        The events of the set-up are kept, at times below zero.
        """
        whole = self._tracer.trace()
        if origin == 0:
            return whole
        origin = whole.time.max(initial=0.0) + self._spec.period if origin is None else origin
        first = np.searchsorted(whole.time, origin - TOLERANCE)
        time = np.round(whole.time[first:] - origin, 9).astype(np.float64).clip(0.0)
        signals = {name: column[first:] for name, column in whole.items()}
        if "time" not in self._spec.tags:
            signals["time"] = time
        events = [event._replace(time=round(event.time - origin, 9)) for event in whole.events]
        return Trace(self._spec, time, signals, events, whole.states)


def unhappened(script: Script, trial: Trial) -> list[str]:
    """A note on each event that still waits for its condition at the end of a run."""
    return [
        f'the event on "{event.when}" never happened'
        for earliest, event, _ in script.waiting
        if event.when is not None and earliest <= trial.duration
    ]

"""What was seen of one run, in whichever mode."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

from scanrig.core.values import Quality
from scanrig.simulation.script import Script
from scanrig.simulation.trace import Trace, Tracer
from scanrig.testing.trial import Trial


@dataclass
class Observation:
    """A trace, and what stands in the way of judging it."""

    trace: Trace
    error: str = ""
    """Why the run ended early."""
    interrupted: bool = False
    external: bool = False
    notes: list[str] = field(default_factory=list)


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
        self._tracer = Tracer(spec, kept)
        self._tracer.make_room(trial.duration / spec.period)
        self.events = self._tracer.events

    def add(self, row: Sequence[Any], quality: Sequence[Quality]) -> None:
        """Take one scan's whole row, laid out as the trial's `symbols` say."""
        self._tracer.add(self._pick(row), self._pick(quality))

    def trace(self) -> Trace:
        """All that has been seen."""
        return self._tracer.trace()


def unhappened(script: Script, trial: Trial) -> list[str]:
    """A note on each event that still waits for its condition at the end of a run."""
    return [
        f'the event on "{event.when}" never happened'
        for earliest, event, _ in script.waiting
        if event.when is not None and earliest <= trial.duration
    ]

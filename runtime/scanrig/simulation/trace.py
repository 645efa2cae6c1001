"""The record of a simulated run: every signal at every scan."""

import math
import struct
from array import array
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from scanrig.core.errors import InputError, unknown
from scanrig.core.expressions import Symbol
from scanrig.core.image import Event
from scanrig.core.names import is_hidden
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.values import Quality, Vector
from scanrig.simulation.metrics import measure

MAX_NUMBERS = 50_000_000


class Trace(Mapping[str, Vector]):
    """Signals by name, as arrays with one row for each scan. A bad value is NaN.

    The names are the tags, `alarm.NAME`, `interlock.NAME`, `device.NAME.KEY` and `plant.NAME`.
    """

    def __init__(
        self,
        project: ProjectSpec,
        time: Vector,
        signals: Mapping[str, Vector],
        events: Sequence[Event],
        states: Mapping[str, tuple[str, ...]] = MappingProxyType({}),
    ) -> None:
        self._project = project
        self._signals = signals
        self.time = time
        """The time of each scan, in seconds."""
        self.events = events
        """Each with `time`, `kind`, `name`, `state` and `text`."""
        self.states = {n: t.states for n, t in project.tags.items() if t.states} | dict(states)
        """For each signal with states, their names. Its array holds their indexes."""

    def __getitem__(self, name: str) -> Vector:
        if name not in self._signals:
            raise KeyError(unknown("signal", name, self._signals))
        return self._signals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._signals)

    def __len__(self) -> int:
        return len(self._signals)

    def metrics(self) -> dict[str, dict[str, Any]]:
        """The figures of each of the project's `[loops]`."""
        upsets = [event.time for event in self.events if event.kind == "plant"]
        return {
            name: measure(loop, self._project.tags, self.time, self, upsets)
            for name, loop in self._project.loops.items()
        }


class Tracer:
    """Collects rows, whose last value is the time, into a `Trace`."""

    def __init__(self, project: ProjectSpec, symbols: Mapping[str, Symbol]) -> None:
        self.events: list[Event] = []
        self._project = project
        self._symbols = symbols
        self._vectors = {s.slot: array("d") for s in symbols.values() if s.length}
        self._numbers = array("d")
        self._width = sum(symbol.length or 1 for symbol in symbols.values())
        self._rows = 0
        self._quality: Sequence[Quality] = ()
        self._bad: list[int] = []
        """The slots that are bad in `_quality`, which seldom changes from one row to the next."""

    def make_room(self, rows: float) -> None:
        """Refuse a run that would not fit, before it begins."""
        if (self._rows + rows) * self._width > MAX_NUMBERS:
            raise InputError(
                f"{self._rows + rows:,.0f} scans of {self._width} numbers pass the limit of "
                f"{MAX_NUMBERS:,} in a trace; shorten scenario.duration"
            )

    def add(self, row: Sequence[Any], quality: Sequence[Quality]) -> None:
        """Take one scan's row."""
        if quality != self._quality:
            self._quality = quality[:]
            self._bad = [slot for slot, it in enumerate(quality) if it.level == "bad"]
            self._pack = struct.Struct(f"{len(row)}d").pack
        if self._bad or self._vectors:
            row = list(row)
            for slot in self._bad:
                row[slot] = row[slot] * math.nan
            for slot, numbers in self._vectors.items():
                numbers.frombytes(np.asarray(row[slot], float).tobytes())
                row[slot] = 0.0
        self._numbers.frombytes(self._pack(*row))
        self._rows += 1

    def trace(self) -> Trace:
        """All that has been collected so far."""
        if not self._rows:
            empty = {
                n: np.empty((0, s.length) if s.length else 0) for n, s in self._symbols.items()
            }
            return Trace(self._project, np.empty(0), empty, [])
        table = np.array(self._numbers).reshape(self._rows, -1)
        signals = {
            name: np.array(self._vectors[slot]).reshape(-1, length) if length else table[:, slot]
            for name, (slot, length, *_) in sorted(self._symbols.items(), key=lambda it: it[1].slot)
            if not is_hidden(name)
        }
        states = {name: it.states for name, it in self._symbols.items() if it.states}
        return Trace(self._project, table[:, -1], signals, list(self.events), states)

"""Turns a controller's scans into the rows that the historian stores."""

from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from scanrig.core.durations import TOLERANCE
from scanrig.core.schema.history import HistorySpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Vector
from scanrig.messaging.messages import Sample
from scanrig.records import strips
from scanrig.records.strips import BAD, HIGH, LEVELS, LOW, REASON_BITS, VALUE, Strip

JITTER = 0.05
"""Seconds by which the clock may go back without its being taken for a step."""


class Condenser:
    """A row has the time and value of an interval's first scan, and the extremes and the worst
    quality of all its scans. It is given out when the next interval begins, or on `close`.
    """

    def __init__(
        self,
        tags: Mapping[str, TagSpec],
        spec: HistorySpec,
        period: float,
        longest_pause: float,
        wanted: Callable[[str], bool] = bool,
    ) -> None:
        """Of the tags that `spec` does not exclude, it takes those whose name is `wanted`."""
        self.last: float | None = None
        """The time of the last row, unless a gap follows it."""
        self._every_scan = period >= spec.interval - TOLERANCE
        self._interval, self._longest_pause = spec.interval, longest_pause
        self._names: list[str] = []
        self._columns: dict[int, slice] = {}
        self._scalars: list[int] = []
        self._vectors: list[int] = []
        deadbands: list[float] = []
        for slot, (name, tag) in enumerate(tags.items()):
            if wanted(name) and not any(fnmatchcase(name, pattern) for pattern in spec.exclude):
                own = [f"{name}[{at}]" for at in range(tag.length)] if tag.length else [name]
                self._columns[slot] = slice(len(self._names), len(self._names) + len(own))
                self._names += own
                (self._vectors if tag.length else self._scalars).append(slot)
                deadbands += [spec.deadband.get(name, 0.0)] * len(own)
        self._scalar_columns = np.array([self._columns[it].start for it in self._scalars], int)
        self._banded = np.flatnonzero(deadbands)
        self._deadbands = np.array(deadbands)[self._banded]
        self._held = np.full(len(self._banded), np.nan)
        self._open: Strip | None = None
        self._open_interval = 0.0
        self._last_scan: float | None = None

    @property
    def open_since(self) -> float | None:
        """The time of the row that still takes scans."""
        return float(self._open.times[0]) if self._open else None

    def add(self, epoch: float, samples: Sequence[Sample]) -> list[Strip]:
        """Take in scans, and give the rows that they complete."""
        if not samples or not self._names:
            return []
        clock = np.array([sample.time for sample in samples])
        walls = clock + epoch
        before = self._last_scan if self._last_scan is not None else self.last
        steps = np.diff(walls, prepend=walls[0] if before is None else before)
        longest = self._longest_pause + (self._interval if self._last_scan is None else 0.0)
        gaps = set(np.flatnonzero((steps < -JITTER) | (steps > longest)).tolist())
        done = []
        for start, stop in pairwise(sorted({0, len(samples), *gaps})):
            if start in gaps:
                done += self.close()
                self.last = None
            done += self._add_run(clock[start:stop], walls[start:stop], samples[start:stop])
        self._last_scan = float(walls[-1])
        return done

    def close(self) -> list[Strip]:
        """Give the row that still takes scans, as it is."""
        row, self._open = self._open, None
        return self._finish(row) if row else []

    def _add_run(self, clock: Vector, walls: Vector, samples: Sequence[Sample]) -> list[Strip]:
        rows = self._scans(walls, samples)
        intervals = clock if self._every_scan else np.floor(clock / self._interval + 1e-6)
        if self._open:
            rows = strips.join([self._open, rows])
            intervals = np.append(self._open_interval, intervals)
        firsts = np.flatnonzero(np.diff(intervals, prepend=np.nan) != 0)
        if len(firsts) < len(rows):
            numbers = rows.numbers[firsts]
            numbers[..., LOW] = np.fmin.reduceat(rows.numbers[..., LOW], firsts)
            numbers[..., HIGH] = np.fmax.reduceat(rows.numbers[..., HIGH], firsts)
            codes = np.maximum.reduceat(rows.codes, firsts)
            rows = Strip(rows.names, rows.since, rows.times[firsts], numbers, codes, rows.reasons)
        self._open, self._open_interval = rows.cut(len(rows) - 1), intervals[-1]
        return self._finish(rows.cut(0, -1)) if len(rows) > 1 else []

    def _scans(self, walls: Vector, samples: Sequence[Sample]) -> Strip:
        """A row for each scan."""
        values = np.empty((len(samples), len(self._names)))
        values[:, self._scalar_columns] = [
            [sample.values[slot] for slot in self._scalars] for sample in samples
        ]
        for slot in self._vectors:
            values[:, self._columns[slot]] = [sample.values[slot] for sample in samples]
        codes, reasons = self._codes(samples)
        unusable = ~np.isfinite(values)
        codes[unusable] = np.maximum(codes[unusable], BAD << REASON_BITS)
        values[codes >> REASON_BITS == BAD] = np.nan
        numbers = np.repeat(values[..., np.newaxis], 3, axis=2)
        return Strip(self._names, float(walls[0]), walls, numbers, codes, reasons)

    def _codes(self, samples: Sequence[Sample]) -> tuple[NDArray[np.uint16], list[str]]:
        codes, reasons = np.zeros((len(samples), len(self._names)), np.uint16), {"": 0}
        for row, sample in enumerate(samples):
            for slot, quality in sample.suspect.items():
                if columns := self._columns.get(slot):
                    reason = strips.reason_index(reasons, quality.reason)
                    codes[row, columns] = LEVELS.index(quality.level) << REASON_BITS | reason
        return codes, list(reasons)

    def _finish(self, rows: Strip) -> list[Strip]:
        since = float(rows.times[0]) if self.last is None else self.last
        times = np.maximum.accumulate(np.maximum(rows.times, since))
        self.last = float(times[-1])
        numbers = rows.numbers.copy()
        if len(self._banded):
            numbers[:, self._banded] = self._apply_deadbands(numbers[:, self._banded])
        return [Strip(self._names, since, times, numbers, rows.codes.copy(), rows.reasons)]

    def _apply_deadbands(self, numbers: Vector) -> Vector:
        """What is within its deadband of the last stored value becomes that value."""
        deadbands = self._deadbands[:, np.newaxis]
        with np.errstate(over="ignore"):
            for row in numbers:
                near = np.abs(row[:, VALUE] - self._held) <= self._deadbands
                self._held = np.where(near, self._held, row[:, VALUE])
                held = self._held[:, np.newaxis]
                np.copyto(row, held, where=np.abs(row - held) <= deadbands)
        return numbers

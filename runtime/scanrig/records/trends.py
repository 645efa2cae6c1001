"""Reduce any span of history to as many points as a screen can show, with every spike in them."""

import sqlite3
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from scanrig.core.values import Vector
from scanrig.records.database import read_block, read_tail
from scanrig.records.strips import HIGH, LEVELS, LOW, MISSING, REASON_BITS, Strip
from scanrig.records.tail import TailEntry

MOST_PIECES = 2500
"""To unpack more would take too long. Blocks up to `COARSEST` buckets long are then summarised."""
COARSEST = 6

_BLOCKS_AT_ONCE = 64


class Curve(TypedDict):
    """One tag's points. `min` and `max` are None where there is no usable value."""

    min: list[float | None]
    max: list[float | None]
    quality: list[str]
    """The worst in the bucket: "good", "uncertain", "bad", or "missing" for a gap in the record."""


class Trend(TypedDict):
    """Curves over one time axis, as JSON holds them."""

    time: list[float]
    """Unix time. A bucket that merely falls between two stored rows has no point."""
    tags: dict[str, Curve]


def read_trend(
    database: sqlite3.Connection,
    later: Sequence[TailEntry],
    series: Mapping[str, int],
    start: float,
    end: float,
    points: int,
) -> Trend:
    """A block that is shorter than a bucket counts as its summary. The others are unpacked."""
    buckets = _Buckets(start, end, points, len(series))
    query = "SELECT id, since, first, last FROM blocks WHERE last >= ? AND since <= ?"
    blocks = np.array(database.execute(query, (start, end)).fetchall()).reshape(-1, 4)
    ids, since, first, last = blocks[blocks[:, 0].argsort()].T
    longest = buckets.width * (COARSEST if len(ids) * len(series) > MOST_PIECES else 1)
    short = (first >= start) & (last <= end) & (last - first <= longest)
    if short.any():
        _add_summaries(database, series, buckets, ids[short], (first + last)[short] / 2)
    long = ids[~short].astype(int).tolist()
    for at in range(0, len(long), _BLOCKS_AT_ONCE):
        batch = [read_block(database, it, series) for it in long[at : at + _BLOCKS_AT_ONCE]]
        buckets.add_rows([strip for strip in batch if strip])
    (in_tail,) = database.execute("SELECT min(since) <= ? FROM tail", (end,)).fetchone()
    if in_tail and (tail := read_tail(database, later, list(series))) and tail.times[-1] >= start:
        buckets.add_rows([tail])
        since, last = np.append(since, tail.since), np.append(last, tail.times[-1])
    buckets.mark_gaps(since, last)
    return buckets.trend(list(series))


class _Buckets:
    def __init__(self, start: float, end: float, points: int, columns: int) -> None:
        self.start, self.end, self.width = start, end, (end - start) / points
        self.times = np.full(points, np.nan)
        self.low = np.full((columns, points), np.nan)
        self.high = self.low.copy()
        self.level = np.zeros((columns, points), np.uint16)

    def place(self, times: Vector) -> NDArray[np.intp]:
        """Claim the buckets of these times. Each takes the earliest as its own."""
        places = self._index(times)
        np.fmin.at(self.times, places, times)
        return places

    def add(
        self, column: int, places: NDArray[np.intp], low: Vector, high: Vector, codes: NDArray[Any]
    ) -> None:
        np.fmin.at(self.low[column], places, low)
        np.fmax.at(self.high[column], places, high)
        np.maximum.at(self.level[column], places, codes.astype(np.uint16) >> REASON_BITS)

    def add_rows(self, strips: list[Strip]) -> None:
        if not strips:
            return
        times = np.concatenate([strip.times for strip in strips])
        inside = (times >= self.start) & (times <= self.end)
        numbers = np.concatenate([strip.numbers for strip in strips])[inside]
        codes = np.concatenate([strip.codes for strip in strips])[inside]
        times = times[inside]
        # Runs of rows in one bucket are reduced first, which is much faster than `ufunc.at`.
        runs = np.flatnonzero(np.diff(self._index(times), prepend=-1))
        if not len(runs):
            return
        places = self.place(np.minimum.reduceat(times, runs))
        low = np.fmin.reduceat(numbers[..., LOW], runs)
        high = np.fmax.reduceat(numbers[..., HIGH], runs)
        for at, worst in enumerate(np.maximum.reduceat(codes, runs).T):
            self.add(at, places, low[:, at], high[:, at], worst)

    def mark_gaps(self, since: Vector, last: Vector) -> None:
        """A gap takes the first bucket inside it. One too short for that marks where it ends."""
        order = since.argsort()
        ended, resumed = np.maximum.accumulate(last[order])[:-1], since[order][1:]
        gaps = resumed > ended
        places = np.minimum(self._index(ended[gaps]) + 1, self._index(resumed[gaps]))
        self.level[:, places] = MISSING
        empty = places[np.isnan(self.times[places])]
        self.times[empty] = self.start + (empty + 0.5) * self.width

    def trend(self, names: list[str]) -> Trend:
        used = ~np.isnan(self.times)
        curves = zip(names, self.low[:, used], self.high[:, used], self.level[:, used], strict=True)
        return {
            "time": self.times[used].tolist(),
            "tags": {
                name: {
                    "min": listed(low),
                    "max": listed(high),
                    "quality": [LEVELS[each] for each in level.tolist()],
                }
                for name, low, high, level in curves
            },
        }

    def _index(self, times: Vector) -> NDArray[np.intp]:
        return np.clip((times - self.start) / self.width, 0, len(self.times) - 1).astype(np.intp)


def listed(numbers: Vector) -> list[float | None]:
    """Numbers as JSON holds them: NaN is None."""
    return [number if number == number else None for number in numbers.tolist()]


def _add_summaries(
    database: sqlite3.Connection,
    series: Mapping[str, int],
    buckets: _Buckets,
    ids: Vector,
    middles: Vector,
) -> None:
    places = buckets.place(middles)
    query = """SELECT block, low, high, worst FROM blocks CROSS JOIN summaries
               WHERE block = id AND series = ? AND id BETWEEN ? AND ? ORDER BY id"""
    for column, key in enumerate(series.values()):
        found = database.execute(query, (key, int(ids[0]), int(ids[-1]))).fetchall()
        summaries = np.array(found, float).reshape(-1, 4)
        _, low, high, worst = summaries[np.isin(summaries[:, 0], ids)].T
        stored = np.isin(ids, summaries[:, 0])
        buckets.add(column, places[stored], low, high, worst)
        buckets.level[column, places[~stored]] = MISSING

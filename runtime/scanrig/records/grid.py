"""Puts the history's rows onto an even grid of times."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from scanrig.records.strips import HIGH, LOW, MISSING, REASON_BITS, Strip

SHORTEST_STEP = 0.001
"""Seconds. Times are written to the millisecond, so a finer grid would repeat them."""

_SAME_TIME = SHORTEST_STEP / 2


def on_grid(
    strips: Iterable[Strip], start: float, end: float, every: float, origin: float
) -> Iterator[Strip]:
    """One row for each time `origin + n × every` from `start` to `end` that the strips span.

    It is the last stored row at or before that time, or missing inside a gap. Its extremes are
    those of all rows since the grid's last time. `strips` are in the order of their first times,
    and where two overlap, as after the clock was set back, the earlier counts.
    """
    last: Strip | None = None
    step, low, high = 0, np.array(np.nan), np.array(np.nan)
    for strip in strips:
        goes_on = False
        if last is None:
            step = math.ceil((max(start, strip.times[0]) - origin - _SAME_TIME) / every)
        elif strip.times[-1] < last.times[0]:
            continue
        else:
            strip = strip.cut(int(np.searchsorted(strip.times, last.times[0])))
            goes_on = strip.since <= last.times[0]
        taken = int(np.searchsorted(strip.times, origin + (step - 1) * every + _SAME_TIME, "right"))
        while (time := origin + step * every) <= min(strip.times[-1], end) + _SAME_TIME:
            reached = int(np.searchsorted(strip.times, time + _SAME_TIME, "right"))
            row = strip.cut(reached - 1, reached) if reached else last
            assert row is not None, "the grid begins at or after the first row"
            numbers, codes = row.numbers.copy(), row.codes
            if not reached and not goes_on:
                numbers[:], codes = np.nan, np.full_like(codes, MISSING << REASON_BITS)
            low, high = _widened(low, high, strip.numbers[taken:reached])
            numbers[0, :, LOW] = np.fmin(low, numbers[0, :, LOW])
            numbers[0, :, HIGH] = np.fmax(high, numbers[0, :, HIGH])
            yield replace(row, times=np.array([time]), numbers=numbers, codes=codes)
            step, taken, low, high = step + 1, reached, np.array(np.nan), np.array(np.nan)
        low, high = _widened(low, high, strip.numbers[taken:])
        last = strip.cut(len(strip) - 1)


def _widened(low: np.ndarray, high: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's extremes, with those of more rows taken in. NaN stands for none yet."""
    return (
        np.fmin(low, np.fmin.reduce(rows[..., LOW], initial=np.nan)),
        np.fmax(high, np.fmax.reduce(rows[..., HIGH], initial=np.nan)),
    )

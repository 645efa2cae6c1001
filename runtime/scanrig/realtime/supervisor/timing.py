"""How punctual each task has been, in memory that does not grow with the run."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from scanrig.realtime.control.requests import Timing

# Times are rounded up to this many binary digits, which is within 0.4 %.
_DIGITS = 9


class _Spread:
    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()
        self._longest = 0

    def add(self, nanoseconds: list[int]) -> None:
        if nanoseconds:
            self._longest = max(self._longest, *nanoseconds)
            self._counts.update(map(_rounded_up, nanoseconds))

    def figures(self) -> dict[str, float]:
        times = sorted(self._counts) or [0]
        reached = np.cumsum([self._counts[time] for time in times])
        p50, p99 = (
            times[at] for at in np.searchsorted(reached, reached[-1] * np.array([0.5, 0.99]))
        )
        found = {"p50": p50, "p99": p99, "max": self._longest}
        return {key: round(min(time, self._longest) / 1000, 1) for key, time in found.items()}


class TaskTiming:
    """Sums up one task over all the control processes of a run."""

    def __init__(self) -> None:
        self.scans = self.overruns = 0
        self._lateness, self._took = _Spread(), _Spread()

    def add(self, timing: Timing) -> None:
        """Take a report's part."""
        self.scans += len(timing.took)
        self.overruns += timing.skipped
        self._lateness.add(timing.lateness)
        self._took.add(timing.took)

    def figures(self) -> dict[str, Any]:
        """As `run --json` gives them. `overruns` counts the scans that were skipped."""
        return {
            "scans": self.scans,
            "overruns": self.overruns,
            "lateness_us": self._lateness.figures(),
            "scan_us": self._took.figures(),
        }


def figures_of(timings: Mapping[str, TaskTiming]) -> dict[str, dict[str, Any]]:
    """The figures of each task."""
    return {name: timing.figures() for name, timing in timings.items()}


def _rounded_up(time: int) -> int:
    dropped = max(time.bit_length() - _DIGITS, 0)
    return -(-time >> dropped) << dropped

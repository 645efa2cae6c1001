"""How punctual each task has been, in memory that does not grow with the run."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from scanrig.core.commands import Signal
from scanrig.core.schema.logic import TaskSpec
from scanrig.realtime.control.requests import Timing

# Times are rounded up to this many binary digits, which is within 0.4 %.
_DIGITS = 9

# Overruns are judged in spells of this many deadlines, or of this many seconds if that is longer.
_SPELL_DEADLINES, _SPELL_SECONDS = 20, 2.0
_SKIPPED_SHARE = 0.05
_SPELLS_IN_A_ROW = 3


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


class OverrunAlarm:
    """Says when a task's overruns last, and when they are over. One stall is no alarm."""

    def __init__(self) -> None:
        self._spells: dict[str, _Spells] = {}
        self._raised = False

    def judge(self, timings: Mapping[str, Timing], tasks: Mapping[str, TaskSpec]) -> Signal | None:
        """Take a report's timings. Returns the news on `system.overrun`, if there is any."""
        self._spells = {name: self._spells.get(name) or _Spells() for name in timings}
        for name, spells in self._spells.items():
            spells.add(timings[name], tasks[name].period)
        details = [
            f"task {name} skipped {spells.share:.0%} of its scans"
            for name, spells in self._spells.items()
            if spells.overrunning
        ]
        if bool(details) == self._raised:
            return None
        self._raised = bool(details)
        return Signal(name="system.overrun", active=self._raised, detail="; ".join(details))


class _Spells:
    """One task's deadlines, counted in spells. It takes several in a row to change the verdict."""

    def __init__(self) -> None:
        self.overrunning = False
        self.share = 0.0
        """Of the last spell's deadlines, those that were skipped."""
        self._deadlines = self._skipped = self._contrary = 0

    def add(self, timing: Timing, period: float) -> None:
        self._deadlines += len(timing.took) + timing.skipped
        self._skipped += timing.skipped
        if self._deadlines < max(_SPELL_DEADLINES, _SPELL_SECONDS / period):
            return
        self.share = self._skipped / self._deadlines
        self._deadlines = self._skipped = 0
        agrees = (self.share >= _SKIPPED_SHARE) == self.overrunning
        self._contrary = 0 if agrees else self._contrary + 1
        if self._contrary == _SPELLS_IN_A_ROW:
            self.overrunning, self._contrary = not self.overrunning, 0


def figures_of(timings: Mapping[str, TaskTiming]) -> dict[str, dict[str, Any]]:
    """The figures of each task."""
    return {name: timing.figures() for name, timing in timings.items()}


def _rounded_up(time: int) -> int:
    dropped = max(time.bit_length() - _DIGITS, 0)
    return -(-time >> dropped) << dropped

"""The work that is no part of a scan, fitted into the slack between scans."""

import asyncio
import gc
from collections import deque
from collections.abc import Callable
from time import monotonic, thread_time

from scanrig.realtime.control.executor import Executor

_ROUNDS_PER_FULL_COLLECTION = 50
# With fewer seconds than this to the next scan, one job leaves the next for after the scan...
_AMPLE_SLACK = 0.01
# ...unless they have waited this long: a report is also control's sign of life.
_LONGEST_WAIT = 0.025
# Long scans keep the next round from being asked for, and must not pass for a hang.
_OVERDUE = 0.25


class IdleWork:
    """A round of them takes a keyframe if one is due, sends a report, and collects garbage."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._call_soon = asyncio.get_running_loop().call_soon
        self._waiting: deque[Callable[[], object]] = deque()
        self._asked_at = monotonic()
        self._rounds = 0
        self._longest = 0.0
        executor.after_scan = self._after_scan

    def ask(self, patience: float) -> None:
        """Do a round: after the next scan if that is due within `patience` seconds, or else now."""
        if not self._waiting:
            self._rounds += 1
            generation = 1 if self._rounds % _ROUNDS_PER_FULL_COLLECTION else 2
            reporter, self._asked_at = self._executor.reporter, monotonic()
            self._waiting += reporter.keep_if_due, reporter.report, lambda: gc.collect(generation)
        if self._executor.slack() >= max(patience, self._longest):
            self._work()

    def _after_scan(self) -> None:
        # The links were woken first, so the outputs leave before any idle work is done.
        self._call_soon(self._work)

    def _work(self) -> None:
        self._executor.reporter.pack()
        if not self._waiting and monotonic() - self._asked_at > _OVERDUE:
            self._waiting.append(self._executor.reporter.report)
        if not self._waiting or self._executor.done.done():
            return
        began = thread_time()
        self._waiting.popleft()()
        while self._waiting and not self._can_wait():
            self._waiting.popleft()()
        # Only some rounds have a keyframe, so a long one is forgotten slowly.
        self._longest = max(thread_time() - began, 0.98 * self._longest)

    def _can_wait(self) -> bool:
        return (
            self._executor.slack() < _AMPLE_SLACK and monotonic() - self._asked_at < _LONGEST_WAIT
        )

"""Call back at an absolute time on the monotonic clock, as punctually as the system allows."""

import asyncio
import ctypes
import os
import sys
import time
from collections.abc import Callable

from scanrig.core.schedule import NANOSECONDS

_ABSOLUTE = 1
# A time of zero disarms a timerfd.
_NEVER = 0


class DeadlineTimer:
    """A timerfd that the event loop reads. The loop's own timers round up to a millisecond."""

    def __init__(self, callback: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._callback = callback
        self._handle: asyncio.TimerHandle | None = None
        self._descriptor, self._when = -1, _NEVER
        if sys.platform == "linux":
            # PyDLL keeps the GIL, so that no other thread gets in between scan and sleep.
            libc = ctypes.PyDLL(None)
            self._settime = libc.timerfd_settime
            self._setting = (ctypes.c_long * 4)()
            self._descriptor = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC)
        if self._descriptor >= 0:
            self._loop.add_reader(self._descriptor, self._ring)

    def set(self, when: int) -> None:
        """Ring at this `monotonic_ns`, and no longer at the time set before.

        The callback must set it again, clear it or close it.
        """
        if self._descriptor >= 0:
            self._when = when
            self._setting[2], self._setting[3] = divmod(when, NANOSECONDS)
            self._settime(self._descriptor, _ABSOLUTE, self._setting, None)
            return
        if self._handle:
            self._handle.cancel()
        wait = (when - time.monotonic_ns()) / NANOSECONDS
        self._handle = self._loop.call_later(wait, self._callback)

    def clear(self) -> None:
        """Do not ring until it is set again."""
        if self._handle:
            self._handle.cancel()
        elif self._when != _NEVER:
            self.set(_NEVER)

    def close(self) -> None:
        """Ring no more."""
        if self._handle:
            self._handle.cancel()
        if self._descriptor >= 0:
            self._loop.remove_reader(self._descriptor)
            os.close(self._descriptor)
            self._descriptor, self._when = -1, _NEVER

    def _ring(self) -> None:
        # It may have been set anew since the event loop saw it ring.
        if _NEVER < self._when <= time.monotonic_ns():
            self._callback()

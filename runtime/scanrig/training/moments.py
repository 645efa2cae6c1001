"""Automatic snapshots of the recent past, in a bounded amount of memory."""

import pickle
import zlib
from collections import deque
from typing import Any

from scanrig.core.durations import TOLERANCE

CAPACITY = 32_000_000
"""Bytes. The oldest moments make way."""
_OVERHEAD = 200


class Moments:
    """In the order of their times, with one for each time."""

    def __init__(self, capacity: int = CAPACITY) -> None:
        self.size = 0
        self._capacity = capacity
        self._kept: deque[tuple[float, bytes]] = deque()

    @property
    def earliest(self) -> float | None:
        """How far back they reach."""
        return self._kept[0][0] if self._kept else None

    def keep(self, time: float, state: dict[str, Any]) -> None:
        """Add a moment. It replaces those of this time and later, which are another future."""
        while self._kept and self._kept[-1][0] > time - TOLERANCE:
            self.size -= len(self._kept.pop()[1]) + _OVERHEAD
        packed = zlib.compress(pickle.dumps(state, pickle.HIGHEST_PROTOCOL), 1)
        self._kept.append((time, packed))
        self.size += len(packed) + _OVERHEAD
        while self.size > self._capacity and len(self._kept) > 1:
            self.size -= len(self._kept.popleft()[1]) + _OVERHEAD

    def last_until(self, time: float) -> dict[str, Any] | None:
        """The latest state at or before a time."""
        for taken, packed in reversed(self._kept):
            if taken <= time + TOLERANCE:
                state: dict[str, Any] = pickle.loads(zlib.decompress(packed))
                return state
        return None

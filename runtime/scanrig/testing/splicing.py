"""One trace from a plant and a controller that each keep their own time."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from scanrig.core.durations import TOLERANCE
from scanrig.core.values import GOOD, Quality
from scanrig.messaging.messages import Sample


class Splice:
    """Gives a row for each scan, and for each sample of the plant at which a scan is missing.

    The rows are on the plant's clock. An overrun thus hides nothing that the plant did meanwhile.
    """

    def __init__(self, add: Callable[[Sequence[Any], Sequence[Quality]], None]) -> None:
        self.time = -1.0
        """The time of the last row."""
        self._add = add
        self._scans: deque[Sample] = deque()
        self._truths: deque[tuple[float, list[Any], float]] = deque()
        self._scan: Sample | None = None
        self._truth: list[Any] = []

    def plant_sampled(self, time: float, truth: list[Any], behind: float) -> None:
        """Take the true values. The plant's clock is `behind` the controller's by so much."""
        self._truths.append((time, truth, behind))
        self._join()

    def scanned(self, samples: Iterable[Sample]) -> None:
        """Take the controller's scans."""
        self._scans += samples
        self._join()

    def _join(self) -> None:
        scans = self._scans
        while self._truths and scans:
            time, truth, behind = self._truths[0]
            ahead = scans[0].time - behind - time
            if ahead <= TOLERANCE or self._scan is None:
                self._scan = scans.popleft()
            if ahead >= -TOLERANCE:
                self._truths.popleft()
                self.time, self._truth = time, truth
            else:
                self.time = max(self.time, time + ahead, 0.0)
            self._emit(self._scan, self._truth or truth)

    def _emit(self, scan: Sample, truth: list[Any]) -> None:
        row = [*scan.values, *truth, self.time]
        quality = [GOOD] * len(row)
        for slot, suspect in scan.suspect.items():
            quality[slot] = suspect
        self._add(row, quality)

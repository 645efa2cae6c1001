"""When the scans really come, so that I/O can be timed between them."""

from collections import deque

# A scan that has not come after two periods and this many seconds is taken to hang.
_GRACE = 0.5


class Cadence:
    """The scan's rhythm on the monotonic clock. It is measured, since a demo may run fast."""

    def __init__(self, period: float) -> None:
        self.period = period
        """Seconds from one scan to the next."""
        self.scans = 0
        self.last = 0.0
        """When the last scan ended."""
        self._intervals: deque[float] = deque(maxlen=3)
        self._longest = period

    def beat(self, now: float) -> None:
        """A scan has ended."""
        if self.scans:
            self._intervals.append(now - self.last)
            # One stall must not pass for a slower rhythm, so it takes two to lengthen it.
            if len(self._intervals) > 1 or self._intervals[0] < self.period:
                self.period = min(self._intervals)
        self.scans += 1
        self.last = now

    def retune(self, period: float) -> None:
        """The project's period has changed."""
        self._intervals.clear()
        self.period = self._longest = period

    @property
    def slowest(self) -> float:
        """The longest time between two scans that is still in order."""
        return max(self.period, self._longest)

    def hangs(self, now: float) -> bool:
        """The scans have begun, and the next one is long overdue."""
        return self.scans > 0 and now > self.last + 2 * self.slowest + _GRACE

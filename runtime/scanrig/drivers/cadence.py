"""When the scans really come and how long a poll takes, so that it can end just before one."""

from collections import deque

# A scan that has not come after two periods and this many seconds is taken to hang.
_GRACE = 0.5

_POLLS_REMEMBERED = 200
# Of each so many polls the slowest is left out: a stall of the machine says nothing of the device.
_POLLS_PER_STALL = 100
# A poll gets this many times what the slow ones took, and more while there are few to go by.
_SAFETY, _EARLY_SAFETY = 1.1, 6
# It also gets this share of the period, up to so many seconds, for delays that are yet to be seen.
_SPARE_SHARE, _MOST_SPARE = 0.02, 0.25
# Polls that share a line must drift into each other, and not jump, or one would be late.
_FADING = 0.98


class Cadence:
    """The scan's rhythm on the monotonic clock. It is measured, since a demo may run fast."""

    def __init__(self, period: float) -> None:
        self.period = period
        """Seconds from one scan to the next."""
        self.scans = 0
        self.last = 0.0
        """When the last scan ended."""
        self.next = 0.0
        """When the next one takes its inputs. It is a guess, unless the scan's owner sets it."""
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
        self.last, self.next = now, now + self.period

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


class Lead:
    """How long before a scan one device's poll must start, judged by its recent polls."""

    def __init__(self) -> None:
        self._took: deque[float] = deque(maxlen=_POLLS_REMEMBERED)
        self._allowed = self._slow = 0.0

    def note(self, took: float) -> None:
        """A poll has ended, so many seconds after it was to start."""
        self._took.append(took)
        stalls = max(len(self._took) // _POLLS_PER_STALL, 1)
        self._slow = max(sorted(self._took)[-1 - stalls :][0], _FADING * self._slow)
        self._allowed = self._slow * (_SAFETY + _EARLY_SAFETY / len(self._took))

    def seconds(self, period: float) -> float:
        """The lead, for scans that come so many seconds apart."""
        return self._allowed + min(_SPARE_SHARE * period, _MOST_SPARE)

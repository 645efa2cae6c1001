"""Wake a little early and spin up to the deadline, which hides the time that waking takes."""

from time import monotonic_ns

from scanrig.core.schedule import NANOSECONDS

SHARE = 0.007
"""Of one processor's time: what spinning costs on average, unless the project sets its length."""

_LONGEST_LEAD = 500_000
_GAIN = 1 / 8


class Spin:
    """`lead` is how many nanoseconds before a deadline to wake."""

    def __init__(self, seconds: float | None) -> None:
        """With None, the lead grows and shrinks so that the spinning keeps to its share."""
        self.lead = round((seconds or 0.0) * NANOSECONDS)
        self._adapts = seconds is None
        self._last: int | None = None

    def until(self, deadline: int) -> int:
        """Return `monotonic_ns` once it has reached the deadline."""
        now = monotonic_ns()
        if self._adapts and self._last is not None:
            unspent = SHARE * (deadline - self._last) - max(deadline - now, 0)
            self.lead = min(max(self.lead + int(_GAIN * unspent), 0), _LONGEST_LEAD)
        self._last = deadline
        while now < deadline:
            now = monotonic_ns()
        return now

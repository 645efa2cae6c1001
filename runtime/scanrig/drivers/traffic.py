"""The record of what clients have asked of one served device, in no protocol's terms."""

from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

MOST_CAUSES = 50
"""Refusals for further causes are counted, but not described."""


@dataclass
class Refused:
    """The requests that were refused for one reason."""

    request: str
    """The first of them, in words."""
    reason: str
    fix: str = ""
    count: int = 1

    def __str__(self) -> str:
        return f"{self.request}: {self.reason}" + (f"; {self.fix}" if self.fix else "")


class Traffic:
    """A server calls `request`, `refuse`, `connect` and `disconnect`; its owner reads the counts.

    Times are real seconds, from `time.monotonic`. A server that calls nothing still works: its
    owner sees the writes, and no more.
    """

    def __init__(self, on_new_cause: Callable[[Refused], None] = lambda refused: None) -> None:
        """`on_new_cause` hears of the first refusal for each reason."""
        self._on_new_cause = on_new_cause
        self.last_request: float | None = None
        self.last_write: float | None = None
        self.open = 0
        """How many connections there are now."""
        self._most_open = 0
        self._counts_requests = False
        self.restart()

    def restart(self) -> None:
        """Count from zero, as for the next test. The connections that are open stay known."""
        self.requests = 0
        self.writes = 0
        """The requests that were writes, and were taken."""
        self.refusals = 0
        self.causes: dict[str, Refused] = {}
        """The refusals, by their reason."""
        self.connections = self._most_open = self.open
        self.longest_gap = 0.0
        """The longest time from one request to the next."""
        self._gap_from: float | None = None

    @property
    def reconnects(self) -> int:
        """The connections that replaced an earlier one. Those side by side do not count."""
        return self.connections - self._most_open

    def request(self) -> None:
        """Count a request of any kind, whether it will be answered or refused."""
        self._counts_requests = True
        self._heard()

    def refuse(self, request: str, reason: str, fix: str = "") -> None:
        """Note that a request, already counted, was refused.

        Args:
            request: what was asked, such as "a read of 30001-30008".
            reason: why not. Refusals with the same reason are one cause, so leave values out.
            fix: what the user can do about it.
        """
        self.refusals += 1
        if reason in self.causes:
            self.causes[reason].count += 1
        elif len(self.causes) < MOST_CAUSES:
            self.causes[reason] = Refused(request, reason, fix)
            self._on_new_cause(self.causes[reason])

    def connect(self) -> None:
        """Count a new connection."""
        self.connections += 1
        self.open += 1
        self._most_open = max(self._most_open, self.open)

    def disconnect(self) -> None:
        """Note the end of a connection."""
        self.open -= 1

    def wrote(self) -> None:
        """Count a write that was taken. The owner calls this, not the server."""
        if not self._counts_requests:
            self._heard()
        self.writes += 1
        self.last_write = monotonic()

    def excuse(self) -> None:
        """Leave the present gap out of `longest_gap`, since the owner has cut the link."""
        self._gap_from = None

    def gap(self) -> float:
        """The longest gap so far, the one that still lasts included."""
        lasting = 0.0 if self._gap_from is None else monotonic() - self._gap_from
        return max(self.longest_gap, lasting)

    def _heard(self) -> None:
        self.longest_gap = self.gap()
        self.requests += 1
        self.last_request = self._gap_from = monotonic()

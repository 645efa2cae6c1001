"""Which outputs a device has confirmed, and why it has not confirmed the rest.

This is kept beside the scan and never enters it, so it has no bearing on control or on replay.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from scanrig.core.values import Value
from scanrig.drivers.conditioning import distance
from scanrig.drivers.outbox import Outbox
from scanrig.drivers.wire_types import CLAMPED

LEAST_GRACE = 1.0
"""Seconds that a write may be under way before its outputs count as not confirmed."""
# A slow line gets this many times its longest recent delay on top, or its outputs would flicker.
_SLOW_LINE_MARGIN = 1.5
_DELAY_REMEMBERED = 60.0

UNDER_WAY = "the write is under way"
_WITHHELD = "another valve of its group is not confirmed shut"
_OVERDUE = "the device has not answered yet"


class Shortfall(NamedTuple):
    """Why one output is not confirmed."""

    reason: str
    since: float
    """On the scan's clock."""
    pending: bool = False
    """Nothing has failed: the answer is only not in yet."""


class Delivery(NamedTuple):
    """How the outputs of some devices stand."""

    confirmed: Mapping[str, Value | None] = {}
    """What each last confirmed. None if the device has since taken a value that is not known."""
    shortfalls: Mapping[str, Shortfall] = {}


class Receipts:
    """One device's answers to writes.

    Sending and confirming are separate steps. Where a write gets no reply, `doubt` its outputs,
    and `confirm` them if they are read back.
    """

    def __init__(self, outbox: Outbox, heartbeat: str | None) -> None:
        self.confirmed: dict[str, Value | None] = {}
        self._outbox, self._heartbeat = outbox, heartbeat
        self._unwritten = set(outbox.tags)
        self._doubts: dict[str, str] = {}
        self._in_flight: Mapping[str, Value] = {}
        self._since: dict[str, float] = {}
        # The times of the oldest scans whose outputs wait for a write, and for its answer.
        self._queued_at: float | None = None
        self._sent_for: float | None = None
        self._waited = self._longest_delay = self._longest_at = 0.0
        self._interrupted = False

    def queued(self, now: float) -> None:
        """A scan has put its outputs into the outbox."""
        if self._queued_at is None:
            self._queued_at = now

    def turn_begins(self) -> None:
        """The link begins to write whatever the scans so far have made due."""
        if self._sent_for is None:
            self._sent_for = self._queued_at
        self._queued_at = None

    def turn_ends(self) -> None:
        """All that was due has been written."""
        # An outage says nothing of how slow the line is.
        if self._waited > self._longest_delay and not self._interrupted:
            self._longest_delay = self._waited
        self._sent_for, self._waited, self._interrupted = None, 0.0, False

    def sending(self, values: Mapping[str, Value]) -> None:
        """These values leave for the device. It may take them even if no answer comes."""
        self._unwritten.update(self._in_flight)
        self._in_flight = values

    def confirm(self, values: Mapping[str, Value], refused: Mapping[str, str]) -> None:
        """The device holds these values, but for those that it refused, with the reasons."""
        self._in_flight = {}
        if refused:
            values = {name: value for name, value in values.items() if name not in refused}
            self.confirmed |= {name: None for name, why in refused.items() if CLAMPED in why}
        self.confirmed.update(values)
        if self._doubts or self._unwritten:
            self._unwritten -= values.keys()
            self._doubts = {name: why for name, why in self._doubts.items() if name not in values}
        self._doubts.update(refused)

    def doubt(self, names: Iterable[str], reason: str) -> None:
        """The device may hold anything for these outputs, until it confirms them anew."""
        self._doubts.update(dict.fromkeys(names, reason))
        self._interrupted = True

    def shortfalls(
        self, now: float, exact: Collection[str], failure: str, withheld: Collection[str]
    ) -> dict[str, Shortfall]:
        """The outputs that are not confirmed. Call it a few times a second.

        Args:
            now: Seconds on the scan's clock.
            exact: The outputs that get no grace, since someone is told that they are safe.
            failure: Why the device is offline, if it is.
            withheld: The valves that the gate keeps shut.
        """
        owed_since = self._queued_at if self._sent_for is None else self._sent_for
        began = now if owed_since is None else owed_since
        self._waited = now - began
        grace, tags = self._grace(now), self._outbox.tags
        behind = [name for name in exact if name in tags and self._is_behind(name)]
        waiting = [name for name in withheld if name in self._doubts or self._is_behind(name)]
        # Each line overrules those above it.
        reasons = dict.fromkeys([*self._unwritten, *behind], UNDER_WAY)
        if now - began > grace:
            reasons = dict.fromkeys(tags, _OVERDUE)
        reasons |= self._doubts
        if failure:
            reasons = dict.fromkeys(tags, failure)
        self._since = {name: self._since.get(name, began) for name in (*reasons, *waiting)}
        for name in waiting:
            if name in self._doubts or now - self._since[name] > grace:
                reasons[name] = _WITHHELD
        return {
            name: Shortfall(reason, self._since[name], pending=reason == UNDER_WAY)
            for name, reason in reasons.items()
        }

    def _grace(self, now: float) -> float:
        if now - self._longest_at > _DELAY_REMEMBERED:
            self._longest_delay, self._longest_at = self._longest_delay / 2, now
        return LEAST_GRACE + _SLOW_LINE_MARGIN * self._longest_delay

    def _is_behind(self, name: str) -> bool:
        """Whether the device may hold something other than the output's newest value."""
        wanted, confirmed = self._outbox.wanted.get(name), self.confirmed.get(name)
        if wanted is None or name == self._heartbeat:
            return False
        if confirmed is None or distance(self._in_flight.get(name, confirmed), confirmed) != 0:
            return True
        return distance(wanted, confirmed) != 0 and not self._outbox.rests(name)

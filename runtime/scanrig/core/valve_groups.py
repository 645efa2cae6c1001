"""Valve groups: at most one open, break before make, forbidden transitions and a dwell."""

from collections.abc import Mapping
from operator import itemgetter
from typing import Any

from scanrig.core.block import Limit
from scanrig.core.durations import TOLERANCE
from scanrig.core.image import Hold, Image
from scanrig.core.schema.logic import ValveGroupSpec

_REMEMBERED = ("last", "is_open", "opened_at", "shut_at")
# Who gets the one open valve when several ask, by the first word of the hold's cause.
_RANK = {"interlock": 0, "stopped": 1, "safe": 1, "force": 2}


class ValveGroup:
    """Runs after the interlocks on its valves. It only ever keeps a valve shut."""

    def __init__(self, name: str, spec: ValveGroupSpec, image: Image, period: float) -> None:
        self.name = name
        self.spec = spec
        self.slots = {valve: image.slot(valve) for valve in spec.valves}
        self.last: str | None = None
        self.is_open = False
        self.opened_at: float | None = None
        self.shut_at = 0.0
        self._asked = itemgetter(*self.slots.values())
        self._only = {one: tuple(it == one for it in self.slots) for one in (None, *self.slots)}
        """For each valve, and for none, what `_asked` gives when only that one is to be open."""
        self._gap = max(spec.gap, period)
        self._image = image
        self._hold = Hold(Limit.HIGH, f"valve group {name}")

    def enforce(self, now: float) -> None:
        """Shut every valve that may not be open."""
        values = self._image.values
        if self._asked(values) == self._only[self.last if self.is_open else None]:
            return
        asking = [valve for valve, slot in self.slots.items() if values[slot]]
        wanted = min(asking, key=self._rank, default=None)
        if self.is_open and wanted != self.last:
            self.is_open, self.shut_at = False, now
            if self._cause(self.last) == "interlock":
                # The dwell spares the valves wear; it must not delay the way out of a trip.
                self.opened_at = None
        if wanted and not self.is_open and self._may_open(wanted, now):
            if wanted != self.last:
                self.opened_at = now
            self.last, self.is_open = wanted, True
        for valve in asking:
            if not (self.is_open and valve == self.last):
                values[self.slots[valve]] = False
                self._image.holds[self.slots[valve]] = self._hold

    def snapshot(self) -> dict[str, Any]:
        """Its state, as JSON holds it."""
        return {key: getattr(self, key) for key in _REMEMBERED}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot, unless the valve that was open last has left the group."""
        if snapshot["last"] not in (None, *self.slots):
            return
        for key in _REMEMBERED:
            setattr(self, key, snapshot[key])

    def _cause(self, valve: str | None) -> str:
        hold = self._image.holds.get(self.slots.get(valve or "", -1))
        return hold.cause.split()[0] if hold else ""

    def _rank(self, valve: str) -> tuple[int, bool]:
        return _RANK.get(self._cause(valve), len(_RANK)), valve != self.last

    def _may_open(self, valve: str, now: float) -> bool:
        if self.last in (None, valve):
            return True
        if (self.last, valve) in self.spec.forbidden or now - self.shut_at < self._gap - TOLERANCE:
            return False
        urgent = self._rank(valve)[0] < _RANK["force"]
        return (
            urgent or self.opened_at is None or now - self.opened_at >= self.spec.dwell - TOLERANCE
        )

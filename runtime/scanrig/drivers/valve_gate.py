"""Break before make, as the devices see it.

The scan leaves a pause between two valves of a group, but a slow device may never be sent
the scans of that pause. So a valve opens only after the devices have confirmed the others shut.
"""

import math
from collections.abc import Callable, Iterable, Mapping

from scanrig.core.durations import TOLERANCE
from scanrig.core.schema.logic import ValveGroupSpec
from scanrig.core.values import Value


class ValveGate:
    """Knows which valves are shut for certain. All links share one, as groups may span devices."""

    def __init__(self, groups: Iterable[ValveGroupSpec], clock: Callable[[], float]) -> None:
        self.timed = False
        """Whether the groups' gaps are kept as well as their order."""
        self._clock = clock
        self._shut_since: dict[str, float] = {}
        self.regroup(groups)

    def regroup(self, groups: Iterable[ValveGroupSpec]) -> None:
        """Take on the groups of a changed project."""
        self._rivals: dict[str, list[tuple[str, float]]] = {}
        self.longest_gap = 0.0
        for group in groups:
            self.longest_gap = max(self.longest_gap, group.gap)
            for valve in group.valves:
                rivals = self._rivals.setdefault(valve, [])
                rivals += [(other, group.gap) for other in group.valves if other != valve]
        self.forget(self._shut_since.keys() - self._rivals.keys())

    def unconfirmed(self) -> set[str]:
        """The valves that are not known to be shut."""
        return self._rivals.keys() - self._shut_since.keys()

    def may_open(self, valve: str) -> bool:
        """Every other valve of its groups is shut, and has been for long enough."""
        now = self._clock() + TOLERANCE if self.timed else math.inf
        return all(
            other in self._shut_since and now >= self._shut_since[other] + gap
            for other, gap in self._rivals.get(valve, ())
        )

    def admit(self, values: dict[str, Value]) -> set[str]:
        """Take out of a write the valves that may not open yet, and return them."""
        withheld = set()
        for valve in self._rivals:
            if values.get(valve):
                if self.may_open(valve):
                    # From here on it may be open, even if the write seems to fail.
                    self._shut_since.pop(valve, None)
                else:
                    withheld.add(valve)
                    del values[valve]
        return withheld

    def confirm(self, values: Mapping[str, Value], refused: Mapping[str, str]) -> None:
        """A device has answered a write."""
        for valve in self._rivals:
            if valve in values and not values[valve] and valve not in refused:
                self._shut_since.setdefault(valve, self._clock())

    def forget(self, valves: Iterable[str]) -> None:
        """These may be in any position, as after their device has restarted."""
        for valve in valves:
            self._shut_since.pop(valve, None)

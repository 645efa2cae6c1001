"""Arbitration of the outputs: block, manual or force, limits, then the guards."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from scanrig.core.block import Limit
from scanrig.core.component import decode, encode
from scanrig.core.durations import TOLERANCE
from scanrig.core.image import Hold, Image
from scanrig.core.values import GOOD, Value

STOPPED = Hold(Limit.HELD, "stopped")
HOLDING = Hold(Limit.HELD, "hold on bad data")
SAFE = Hold(Limit.HELD, "safe on bad data")


class Guard(Protocol):
    """An interlock or a valve group."""

    def enforce(self, now: float) -> None: ...


def limit_between(asked: Any, applied: Any) -> Limit:
    """Which way a value was limited. For a vector, the way of its largest shortfall."""
    excess = np.ravel(asked - applied)
    return Limit.HIGH if excess[np.argmax(np.abs(excess))] > 0 else Limit.LOW


class Outputs:
    """Decides what every output is. Whatever writes a tag has kept it within its range."""

    def __init__(self, image: Image, guards: Sequence[Guard]) -> None:
        tags = {name: tag for name, tag in image.tags.items() if tag.output}
        self.applied: dict[str, Value] = {name: tag.safe_value() for name, tag in tags.items()}
        self._safe = dict(self.applied)
        self._image = image
        self._guards = guards
        self._tags = tags
        self._names = list(tags)
        self._slots = [image.slot(name) for name in tags]
        self._rated = [(name, image.slot(name), t.rate) for name, t in tags.items() if t.rate]
        self._bad_since: dict[str, float] = {}

    def arbitrate(self, now: float, dt: float, running: bool) -> dict[str, Value]:
        """Step 4 of the scan. Returns what the devices are to get."""
        image = self._image
        values, quality, holds, forces = image.values, image.quality, image.holds, image.forces
        source, source_quality = image.source, image.source_quality
        was_bad, self._bad_since = self._bad_since, {}
        for name, slot in zip(self._names, self._slots, strict=True):
            if not running:
                values[slot], holds[slot] = self._safe[name], STOPPED
            elif slot in forces:
                values[slot] = forces[slot].value
            elif source_quality[slot] is GOOD or source_quality[slot].level != "bad":
                values[slot] = source[slot]
            else:
                since = self._bad_since[name] = was_bad.get(name, now)
                if now - since < self._tags[name].hold - TOLERANCE:
                    values[slot], holds[slot] = self.applied[name], HOLDING
                else:
                    values[slot], holds[slot] = self._safe[name], SAFE
            quality[slot] = GOOD
        for name, slot, rate in self._rated:
            if holds.get(slot) not in (STOPPED, SAFE):
                self._limit_rate(slot, self.applied[name], rate * dt)
        for guard in self._guards:
            guard.enforce(now)
        self.applied = dict(zip(self._names, map(values.__getitem__, self._slots), strict=True))
        return self.applied

    def snapshot(self) -> dict[str, Any]:
        """What each output is, and since when its data has been bad."""
        return {name: [encode(v), self._bad_since.get(name)] for name, v in self.applied.items()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up the outputs that a snapshot names."""
        for name, (value, bad_since) in snapshot.items():
            self.applied[name] = decode(value)
            if bad_since is not None:
                self._bad_since[name] = bad_since
        for name, slot in zip(self._names, self._slots, strict=True):
            self._image.values[slot], self._image.quality[slot] = self.applied[name], GOOD

    def _limit_rate(self, slot: int, last: Any, step: float) -> None:
        asked = self._image.values[slot]
        if isinstance(asked, np.ndarray):
            applied = np.clip(asked, last - step, last + step)
            if np.array_equal(applied, asked):
                return
        elif abs(asked - last) > step:
            applied = last + math.copysign(step, asked - last)
        else:
            return
        self._image.values[slot] = applied
        hold = self._image.holds.get(slot)
        if hold is None or hold.limit is not Limit.HELD:
            self._image.holds[slot] = Hold(limit_between(asked, applied), "rate limit")

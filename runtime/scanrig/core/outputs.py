"""Arbitration of the outputs: block, manual or force, limits, then the guards."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from scanrig.core.block import Limit
from scanrig.core.durations import TOLERANCE
from scanrig.core.image import CALIBRATING, Hold, Image
from scanrig.core.state import decode, encode
from scanrig.core.values import GOOD, Value, holds_outputs

STOPPED = Hold(Limit.HELD, "stopped")
HOLDING = Hold(Limit.HELD, "hold on bad data", blind=True)
SAFE = Hold(Limit.HELD, "safe on bad data", blind=True)


class Guard(Protocol):
    """An interlock or a valve group."""

    def enforce(self, now: float) -> None: ...


LastGood: TypeAlias = tuple[Value, float | None]
"""An output from before bad data or an outage, which its block is to go on from, and when it is
too old for that. None stands for the tag's `hold` time from the next scan."""


def limit_between(asked: Any, applied: Any) -> Limit:
    """Which way a value was limited. For a vector, the way of its largest shortfall."""
    excess = np.ravel(asked - applied)
    return Limit.HIGH if excess[np.argmax(np.abs(excess))] > 0 else Limit.LOW


class Outputs:
    """Decides what every output is. Whatever writes a tag has kept it within its range."""

    def __init__(self, image: Image, guards: Sequence[Guard], resume_within: float) -> None:
        tags = {name: tag for name, tag in image.tags.items() if tag.output}
        self.applied: dict[str, Value] = {name: tag.safe_value() for name, tag in tags.items()}
        self._safe = dict(self.applied)
        self._image = image
        self._guards = guards
        self._tags = tags
        self._slots = [(name, image.slot(name)) for name in tags]
        self._rated = [(name, image.slot(name), t.rate) for name, t in tags.items() if t.rate]
        self._bad_since: dict[str, float] = {}
        self._resume_within = resume_within
        self._resuming = [(name, image.slot(name)) for name, t in tags.items() if t.resumes_last]
        self._last_good: dict[str, LastGood] = {}
        self.stopped: list[tuple[str, int]] = []
        """The outputs of the stopped units, each with its slot."""
        self.taken: dict[str, tuple[float, float]] = {}
        """The pumps that are being calibrated, each with its command and its flow from before."""

    def arbitrate(self, now: float, dt: float, running: bool) -> dict[str, Value]:
        """Step 4 of the scan. Returns what the devices are to get."""
        image = self._image
        values, quality, holds, forces = image.values, image.quality, image.holds, image.forces
        source, source_quality = image.source, image.source_quality
        was_bad, self._bad_since = self._bad_since, {}
        for name, slot in self._slots:
            if not running:
                values[slot], holds[slot] = self._safe[name], STOPPED
            elif slot in forces:
                values[slot] = forces[slot].value
            elif source_quality[slot] is GOOD or source_quality[slot].level != "bad":
                values[slot] = source[slot]
            elif holds_outputs(source_quality[slot]) and self._tags[name].kind != "bool":
                # A bool is left out, since one that pulses could be caught while it is on.
                values[slot], holds[slot] = self.applied[name], CALIBRATING
            else:
                since = self._bad_since[name] = was_bad.get(name, now)
                if now - since < self._tags[name].hold - TOLERANCE:
                    values[slot], holds[slot] = self.applied[name], HOLDING
                else:
                    values[slot], holds[slot] = self._safe[name], SAFE
            quality[slot] = GOOD
        for name, (value, before) in self.taken.items() if self.taken and running else ():
            if (slot := image.slot(name)) not in forces:
                # A controller must not take a timed run for its new working point.
                values[slot], holds[slot] = value, CALIBRATING._replace(resume_from=before)
        for name, slot in self.stopped:
            values[slot], holds[slot] = self._safe[name], STOPPED
            self._bad_since.pop(name, None)
        for name, slot, rate in self._rated:
            if holds.get(slot) not in (STOPPED, SAFE):
                self._limit_rate(slot, self.applied[name], rate * dt)
        for guard in self._guards:
            guard.enforce(now)
        if self._last_good or self._resuming:
            self._keep_last_good(now)
        self.applied = applied = {}
        for name, slot in self._slots:
            applied[name] = values[slot]
        return applied

    def snapshot(self) -> dict[str, Any]:
        """Each output, since when its data has been bad, and its `LastGood` if it has one."""
        rows = {name: [encode(v), self._bad_since.get(name)] for name, v in self.applied.items()}
        for name, (value, until) in self._last_good.items():
            rows[name] += [encode(value), until]
        return rows

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up the outputs that a snapshot names."""
        for name, (value, bad_since, *last_good) in snapshot.items():
            self.applied[name] = decode(value)
            if bad_since is not None:
                self._bad_since[name] = bad_since
            if last_good:
                self._last_good[name] = decode(last_good[0]), last_good[1]
        for name, slot in self._slots:
            self._image.values[slot], self._image.quality[slot] = self.applied[name], GOOD

    def resume(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot from before an outage, during which the devices had the safe values.

        They stay safe until there is good data. If that comes within an output's `hold` time,
        its block goes on from where it was.
        """
        for name, (value, _, *last_good) in snapshot.items():
            if last_good:
                self._last_good[name] = decode(last_good[0]), last_good[1]
            elif self._tags[name].hold:
                self._last_good[name] = decode(value), None

    def _keep_last_good(self, now: float) -> None:
        """Have blocks go on from their last good outputs, while only bad data holds those."""
        image, before = self._image, self._last_good
        self._last_good = {}
        for name, (value, until) in before.items() if image.holds else ():
            slot = image.slot(name)
            if (hold := image.holds.get(slot)) and hold.blind:
                ends = now + self._tags[name].hold if until is None else until
                if now < ends - TOLERANCE:
                    self._last_good[name] = value, ends
                    image.holds[slot] = hold._replace(resume_from=value)
        for name, slot in self._resuming:
            if not ((hold := image.holds.get(slot)) and hold.blind):
                self._last_good[name] = image.values[slot], now + self._resume_within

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

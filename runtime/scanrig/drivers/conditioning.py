"""Turn raw values into engineering values with a quality, and outputs back into raw ones."""

from typing import Any

import numpy as np

from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD, Quality, Value, bad, plain, uncertain
from scanrig.drivers.wire_types import as_stored, is_finite

NOT_FINITE = bad("no reading; check the sensor and its wiring")

# NAMUR NE 43 measures from 3.8 to 20.5 mA, and signals a failure at 3.6 or 21 mA and beyond. The
# limits lie midway between, so that neither a card's rounding nor its error hides a failure.
FAILED_LOW, FAILED_HIGH = 3.7, 20.75
_SATURATED_LOW, _SATURATED_HIGH = 3.8, 20.5


def scaling(tag: TagSpec) -> tuple[float, float]:
    """The gain and offset that take a raw value to engineering units."""
    if tag.raw_range and tag.range:
        gain = (tag.range[1] - tag.range[0]) / (tag.raw_range[1] - tag.raw_range[0])
        return gain, tag.range[0] - gain * tag.raw_range[0]
    return tag.scale, tag.offset


def from_raw(tag: TagSpec, raw: Value) -> Value:
    """A raw value in engineering units."""
    if isinstance(raw, bool):
        return raw
    if tag.raw_range and tag.range:
        return _interpolate(raw, tag.raw_range, tag.range)
    return raw * tag.scale + tag.offset


def to_raw(tag: TagSpec, value: Value) -> Value:
    """An engineering value as the device counts it, not yet rounded to the device's type."""
    if isinstance(value, bool):
        return value
    if tag.raw_range and tag.range:
        return _interpolate(value, tag.range, tag.raw_range)
    return (value - tag.offset) / tag.scale


def raw_at(tag: TagSpec, milliamps: float) -> float:
    """The raw value of a loop current, for a tag whose `raw_range` stands for 4 to 20 mA."""
    return float(_interpolate(milliamps, (4.0, 20.0), tag.raw_range or (4.0, 20.0)))


def _interpolate(value: Value, source: tuple[float, float], target: tuple[float, float]) -> Value:
    # This form hits both ends exactly, so that full scale is never a hair outside the range.
    share = (value - source[0]) / (source[1] - source[0])
    return target[0] * (1 - share) + target[1] * share


class Conditioner:
    """Judges and scales the successive raw values of one input."""

    def __init__(self, tag: TagSpec) -> None:
        self._tag = tag
        self._sentinels = set(tag.invalid)
        if tag.type in ("float32", None):
            # A manual prints -999.9, but the device sends the nearest float32.
            self._sentinels |= {as_stored("float32", raw) for raw in tag.invalid}
        self._resting_at: Value | None = None
        self._moved = 0.0
        self.active = bool(scaling(tag) != (1, 0) or tag.invalid or tag.ne43 or tag.stuck_after)
        """False when every finite value passes unchanged."""
        simple = not (tag.kind != "number" or tag.raw_range or tag.stuck_after)
        self.linear = (tag.scale, tag.offset, self._sentinels) if simple else None
        """Scale, offset and sentinels, if there is no more to it."""

    def accept(self, raw: Value, quality: Quality, now: float) -> tuple[Value, Quality]:
        """The engineering value and its quality. `now` is in seconds on the scan's clock."""
        if quality.level == "bad":
            return raw, quality
        value = from_raw(self._tag, raw)
        verdict = self._judge_raw(raw) if is_finite(value) else NOT_FINITE
        if verdict.level != "bad" and (limit := self._tag.stuck_after):
            if self._has_moved(value):
                self._resting_at, self._moved = np.copy(value) if self._tag.length else value, now
            elif now - self._moved >= limit - TOLERANCE:
                verdict = bad(f"stuck: no change for {format_duration(limit)}")
        return value, quality if verdict is GOOD else verdict

    def snapshot(self) -> dict[str, Any]:
        """Its memory, as JSON can hold it."""
        resting_at = None if self._resting_at is None else plain(self._resting_at)
        return {"resting_at": resting_at, "moved": self._moved}

    def restore(self, data: dict[str, Any]) -> None:
        """Go on from a snapshot."""
        resting_at = data["resting_at"]
        self._resting_at = np.array(resting_at) if isinstance(resting_at, list) else resting_at
        self._moved = data["moved"]

    def _judge_raw(self, raw: Value) -> Quality:
        numbers = raw.tolist() if isinstance(raw, np.ndarray) else (raw,)
        if not self._sentinels.isdisjoint(numbers):
            code = next(number for number in numbers if number in self._sentinels)
            return bad(f'the device sent {code:.10g}, its code for "no value"')
        if not (self._tag.ne43 and self._tag.raw_range):
            return GOOD
        # Rounded, so that a float32 of exactly 3.8 mA falls on the side that NE 43 gives it.
        currents = [
            round(float(_interpolate(number, self._tag.raw_range, (4.0, 20.0))), 5)
            for number in numbers
        ]
        if min(currents) <= FAILED_LOW:
            return bad("3.7 mA or less: a broken wire or a failed sensor")
        if max(currents) >= FAILED_HIGH:
            return bad("20.75 mA or more: a short circuit or a failed sensor")
        if min(currents) <= _SATURATED_LOW or max(currents) >= _SATURATED_HIGH:
            return uncertain("the transmitter is saturated")
        return GOOD

    def _has_moved(self, value: Value) -> bool:
        if self._resting_at is None:
            return True
        return distance(value, self._resting_at) > self._tag.stuck_band


def distance(one: Value, other: Value) -> float:
    """How far two values of a tag lie apart; for vectors, in the element that differs most."""
    difference = one - other
    return float(
        np.abs(difference).max() if isinstance(difference, np.ndarray) else abs(difference)
    )

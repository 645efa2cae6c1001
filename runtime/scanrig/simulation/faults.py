"""What each fault of a sensor or an actuator does to its signal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from scanrig.core.calibration.fitting import pivot_of
from scanrig.core.durations import TOLERANCE
from scanrig.core.schema.tags import TagSpec


class Kind(NamedTuple):
    """A kind of fault that every plant has."""

    acts_on: Literal["input", "output", "device"]
    description: str
    share: float | None = None
    """The default value, as a share of the tag's range."""


KINDS = {
    "bias": Kind("input", "Reads too high by the value", 0.02),
    "drift": Kind("input", "Drifts by the value in each second", 0.02 / 600),
    "freeze": Kind("input", "Keeps its last reading"),
    "noise": Kind("input", "Has noise with the value as its standard deviation", 0.005),
    "wire_break": Kind("input", "Gives no value"),
    "buffer": Kind("input", "The probe is in a buffer, or a gas, that has the value"),
    "worn": Kind("input", "The probe has only the value, in percent, of its slope"),
    "stuck": Kind("output", "Stays where it is, or at the value"),
    "leak": Kind("output", "Does not close below the value", 0.1),
    "slow": Kind("output", "Follows with a lag of the value in seconds"),
    "link_loss": Kind("device", "The device does not answer"),
}
_FOR_NUMBERS_ONLY = ("bias", "drift", "noise")
_FOR_PROBES_ONLY = ("buffer", "worn")
_SLOW_SCANS = 60
_WORN_SLOPE = 90.0
_PROBE_LAG = 5.0
"""The time constant, in seconds, with which a probe settles in a buffer."""

GUIDED = "calibration"
"""The fault `TAG.calibration` is the buffer that a calibration's step has put the probe in."""


def can_strike(kind: str, tag: TagSpec) -> bool:
    """Whether a kind of fault means anything on this tag. States have no "more" and no "less"."""
    if kind in _FOR_PROBES_ONLY:
        return tag.calibration is not None
    if kind in _FOR_NUMBERS_ONLY:
        return tag.kind != "bool" and not tag.states
    return kind != "leak" or not tag.states


def default_value(kind: str, tag: TagSpec, period: float) -> float | None:
    """A size that shows, for a fault that is given none."""
    if kind == "slow":
        return _SLOW_SCANS * period
    if kind in _FOR_PROBES_ONLY:
        return _WORN_SLOPE if kind == "worn" else pivot_of(tag)
    share = KINDS[kind].share
    if share is None or tag.kind == "bool":
        return None
    low, high = tag.range or (0.0, 1.0)
    size = share * (high - low)
    if tag.integer and kind != "drift":
        size = float(math.ceil(size))
    return size + (low if kind == "leak" else 0.0)


@dataclass
class Fault:
    """A fault under way."""

    kind: str
    target: str
    value: Any
    began: float
    ends: float | None
    memory: Any = None
    """The signal as it last came out. For a slow valve with fixed positions, also since when.
    For a buffer, also the sensor's noise. For a worn probe, the value that it still reads right."""

    def sense(self, reading: Any, now: float, normal: Callable[..., Any]) -> Any:
        """What a failing sensor reads. `normal` draws standard normal numbers."""
        if self.kind == "bias":
            return reading + self.value
        if self.kind == "drift":
            return reading + self.value * (now - self.began)
        if self.kind == "noise":
            return reading + self.value * normal(np.shape(reading) or None)
        if self.kind == "worn":
            return self.memory + (reading - self.memory) * self.value / 100
        if self.kind == "buffer":
            first, noise = self.memory
            left = (first - self.value) * math.exp((self.began - now) / _PROBE_LAG)
            return self.value + left + noise * normal()
        return self.memory

    def act(self, asked: Any, now: float, dt: float) -> Any:
        """What a failing actuator does over the next `dt`."""
        if self.kind == "stuck":
            return self.memory
        if self.kind == "leak":
            if isinstance(asked, bool):
                return True
            return np.maximum(asked, self.value) if np.ndim(asked) else max(asked, self.value)
        if not isinstance(self.memory, list):
            self.memory = asked + (self.memory - asked) * math.exp(-dt / self.value)
            return self.memory
        position, since = self.memory
        if asked == position or now - since >= self.value - TOLERANCE:
            self.memory = [asked, now + dt]
        return self.memory[0]

"""What each fault of a sensor or an actuator does to its signal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final, Literal, NamedTuple

import numpy as np

from scanrig.core.calibration.fitting import pivot_of
from scanrig.core.durations import TOLERANCE
from scanrig.core.names import split
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.logic import TaskSpec
from scanrig.core.schema.tags import TagSpec


class Kind(NamedTuple):
    """A kind of fault that every plant has."""

    acts_on: tuple[Literal["input", "output", "device", "task"], ...]
    description: str
    share: float | None = None
    """The default value, as a share of the tag's range."""


_INPUT: Final = ("input",)
_OUTPUT: Final = ("output",)
_DEVICE: Final = ("device",)
_TASK: Final = ("task",)
KINDS = {
    "bias": Kind(_INPUT, "Reads too high by the value", 0.02),
    "drift": Kind(_INPUT, "Drifts by the value in each second", 0.02 / 600),
    "freeze": Kind(_INPUT, "Keeps its last reading"),
    "noise": Kind(_INPUT, "Has noise with the value as its standard deviation", 0.005),
    "wire_break": Kind(_INPUT, "Gives no value, or what its fail-safe card shows"),
    "buffer": Kind(_INPUT, "The probe is in a buffer, or a gas, that has the value"),
    "worn": Kind(_INPUT, "The probe has only the value, in percent, of its slope"),
    "stuck": Kind(_OUTPUT + _INPUT, "Stays where it is, or at the value"),
    "leak": Kind(_OUTPUT, "Does not close below the value", 0.1),
    "slow": Kind(_OUTPUT, "Follows with a lag of the value in seconds"),
    "invert": Kind(_OUTPUT + _INPUT, "A bit is its opposite; a number is mirrored in its range"),
    "chatter": Kind(_OUTPUT + _INPUT, "Is wrong and right in turn, each for the value in seconds"),
    "link_loss": Kind(_DEVICE, "The device does not answer"),
    "slow_reply": Kind(_DEVICE, "The device takes the value in seconds to answer"),
    "task_late": Kind(_TASK, "Each step of the separate task takes the value in seconds"),
    "task_dead": Kind(_TASK, "The process of the separate task is down"),
}
SIZELESS = ("freeze", "wire_break", "invert", "link_loss", "task_dead")
"""The kinds that make no use of a value."""
IN_SECONDS = ("slow", "chatter", "slow_reply", "task_late")
"""The kinds whose value is a time."""
_FOR_NUMBERS_ONLY = ("bias", "drift", "noise")
_FOR_PROBES_ONLY = ("buffer", "worn")
_SLOW_SCANS = 60
_CHATTER_SCANS = 2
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
    if kind == "chatter":
        return tag.kind == "bool"
    if kind == "invert":
        return tag.kind == "bool" or tag.range is not None
    return kind != "leak" or not tag.states


def strikes_a_task(kind: str) -> bool:
    """Whether a kind of fault, with or without its unit's name, is one of a separate task."""
    word = split(kind)[1]
    return word in KINDS and KINDS[word].acts_on == _TASK


def usual_delay(device: DeviceSpec, period: float) -> float:
    """The seconds that a slow reply takes if it is given no value: enough to outlast a scan."""
    in_time = device.timeout / 2
    return in_time if in_time > period + TOLERANCE else 2 * device.timeout


def usual_lateness(task: TaskSpec) -> float:
    """The seconds that a late task's step takes, if it is given no value."""
    return 2 * task.patience


def default_value(kind: str, tag: TagSpec, period: float) -> float | None:
    """A size that shows, for a fault that is given none."""
    if kind in ("slow", "chatter"):
        return (_SLOW_SCANS if kind == "slow" else _CHATTER_SCANS) * period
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
    For a buffer, also the sensor's noise. For a worn probe, the value that it still reads right.
    For an inverted number, the sum of its range's ends. For a slow reply, see `cards.SlowReply`."""

    @property
    def on_a_tag(self) -> bool:
        """Whether its target is a tag. A plant's own fault has none, whatever its name."""
        return bool(self.target) and KINDS[self.kind].acts_on not in (_DEVICE, _TASK)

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
        if self.kind in ("invert", "chatter"):
            return self._reversed(reading, now)
        return self.memory

    def act(self, asked: Any, now: float, dt: float) -> Any:
        """What a failing actuator does over the next `dt`."""
        if self.kind == "stuck":
            return self.memory
        if self.kind in ("invert", "chatter"):
            return self._reversed(asked, now)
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

    def _reversed(self, signal: Any, now: float) -> Any:
        if self.kind == "chatter":
            turn = int((now - self.began + TOLERANCE) // self.value)
            return bool(signal) if turn % 2 else not signal
        return not signal if self.memory is None else self.memory - signal

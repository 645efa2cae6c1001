"""What a tag holds: a value and its quality."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Value: TypeAlias = float | bool | Vector
Level: TypeAlias = Literal["good", "uncertain", "bad"]


@dataclass(frozen=True, slots=True)
class Quality:
    """How far a value can be trusted, and why not. Test for good with `is GOOD`."""

    level: Level
    reason: str = ""

    def __reduce__(self) -> tuple[object, tuple[Level, str]]:
        return quality_of, (self.level, self.reason)

    def __str__(self) -> str:
        return f"{self.level}: {self.reason}" if self.reason else self.level


GOOD = Quality("good")


def quality_of(level: Level, reason: str = "") -> Quality:
    """Rebuild a stored quality, keeping `GOOD` a single object."""
    return GOOD if level == "good" else Quality(level, reason)


def bad(reason: str) -> Quality:
    """The quality of a value that must not be used."""
    return Quality("bad", reason)


def uncertain(reason: str) -> Quality:
    """The quality of a value that is used, with a warning."""
    return Quality("uncertain", reason)


NO_SAMPLE = bad("no sample yet")
_CALIBRATED, _WITH_SAFE_OUTPUTS = " is being calibrated", ", with its outputs safe"


def being_calibrated(tag: str, *, holds: bool) -> Quality:
    """The quality of a probe that is out of the process, and of all that is computed from it."""
    return bad(f"{tag}{_CALIBRATED}{'' if holds else _WITH_SAFE_OUTPUTS}")


def is_calibration(reason: str) -> bool:
    """Whether bad data has this reason only because a probe is being calibrated."""
    return reason.removesuffix(_WITH_SAFE_OUTPUTS).endswith(_CALIBRATED)


def holds_outputs(quality: Quality) -> bool:
    """Whether this bad quality is a calibration's, under which outputs stay where they are."""
    return quality.reason.endswith(_CALIBRATED)


class Reading(NamedTuple):
    """News of one input, in engineering units. A bad reading's value is ignored."""

    tag: str
    value: Value
    quality: Quality
    time: float
    """When it was sampled, in seconds on the scan's clock."""


def plain(value: Value) -> float | bool | list[float]:
    """A value as JSON can hold it."""
    return value.tolist() if isinstance(value, np.ndarray) else value

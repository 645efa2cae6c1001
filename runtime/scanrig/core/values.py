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

"""What control notes down of its scans: enough to do them again."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from scanrig.core.commands import Command
from scanrig.core.values import Reading, Value


class ScanRecord(NamedTuple):
    """One scan: what went in, and what came out."""

    now: float
    due: tuple[str, ...]
    readings: list[Reading]
    commands: Sequence[Command]
    outputs: dict[str, Value]


class Keyframe(NamedTuple):
    """All of the state between two scans."""

    cause: Literal["start", "reload", "periodic"]
    """A periodic one follows from the steps before it. The others do not."""
    snapshot: dict[str, Any]
    clock: float
    wall: float
    uptime: float

"""The outcome of an expectation, and of a test file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from scanrig.testing.observation import Observation
from scanrig.testing.trial import Trial


class Verdict(NamedTuple):
    """How one expectation fared."""

    status: Literal["passed", "failed", "skipped"]
    message: str
    time: float | None = None
    """When it first failed."""
    margin: float | None = None
    """How far it was from failing, or below zero how far from passing, where that can be told."""


@dataclass
class Result:
    """One run of a test file."""

    trial: Trial
    observation: Observation
    verdicts: dict[str, Verdict]
    seconds: float = 0.0

    def count(self, status: str) -> int:
        """How many verdicts have this status."""
        return sum(verdict.status == status for verdict in self.verdicts.values())


def tally(results: Sequence[Result]) -> str:
    """How many expectations failed, passed and were skipped."""
    statuses = ("failed", "passed", "skipped")
    counts = {status: sum(result.count(status) for result in results) for status in statuses}
    return ", ".join(f"{count} {status}" for status, count in counts.items() if count)


def moment(seconds: float) -> str:
    """A time in seconds, as a trace has it, and on a clock once it is long."""
    exact = f"{round(seconds, 4):.10g} s"
    if seconds < 120:
        return exact
    minutes, rest = divmod(int(seconds), 60)
    return f"{exact} ({minutes // 60}:{minutes % 60:02}:{rest:02})"

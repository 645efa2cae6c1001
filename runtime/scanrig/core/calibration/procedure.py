"""One calibration under way: its points, the wait for a stable reading, and a pump's timed runs."""

from dataclasses import dataclass, field
from statistics import fmean
from typing import Literal, TypeAlias

from scanrig.core.durations import TOLERANCE

Step: TypeAlias = Literal["start", "correct", "run", "point", "back", "accept", "abandon", "undo"]
Stage: TypeAlias = Literal["ready", "settling", "pumping", "asking"]

_FEWEST_READINGS, _MOST_READINGS = 3, 40


@dataclass
class Procedure:
    """All that is known of it. JSON holds each field exactly."""

    by: str
    is_correction: bool
    """It corrects the offset against a sample, with the probe in place and nothing held."""
    touched: float
    """When somebody last gave a step, or when the pump's run ends."""
    factor: float = 1.0
    """The ideal slope at the temperature of the buffers, or of the sample."""
    density: float = 1.0
    stage: Stage = "ready"
    """"ready" for a point or to accept, "settling" until the reading is stable, "pumping" for a
    timed run, and "asking" for what was weighed or what the laboratory found."""
    points: list[list[float]] = field(default_factory=list)
    """Pairs of a reference and what was read; for a pump, of its command and what it gave."""
    reference: float = 0.0
    """What the probe is in while it settles, or what the pump is to run at."""
    recent: list[list[float]] = field(default_factory=list)
    """Pairs of a time and a reading, over the last `stable_for`."""
    taken: float = 0.0
    """A correction's reading; for a pump, its command integrated over the run's seconds."""
    seconds: float = 0.0
    """How long the pump has run."""
    trouble: str = ""
    """Why the last run did not count."""

    def settle(self, now: float, reading: float | None, window: float, band: float) -> float | None:
        """Take in a reading, or None for one that is not good. Gives the value once it is stable.

        That is when all readings of the last `window` seconds lie within `band` of each other.
        """
        recent = self.recent
        if reading is None:
            recent.clear()
            return None
        if any(abs(reading - earlier) > band for _, earlier in recent):
            keep = max(at for at, (_, it) in enumerate(recent) if abs(reading - it) > band) + 1
            del recent[:keep]
        if recent and now - recent[-1][0] < window / _MOST_READINGS:
            return None
        recent.append([now, reading])
        if len(recent) < _FEWEST_READINGS or now - recent[0][0] < window - TOLERANCE:
            return None
        # The later half is nearer to where a slow probe is heading.
        value = fmean(it for _, it in recent[len(recent) // 2 :])
        recent.clear()
        return value

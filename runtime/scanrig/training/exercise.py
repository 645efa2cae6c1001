"""The keys of an exercise file."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from scanrig.core.durations import Duration
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.schema.table import Name, PositiveDuration, Table, format_version
from scanrig.messaging.instructions import Speed

FORMAT = 1
MOST_LIMITS, MOST_EVENTS, MOST_PANELS, MOST_CURVES = 20, 1000, 6, 6
LONGEST_TEXT = 10_000


class Criterion(Table):
    """One part of the score: all its points up to `good`, none from `bad` on, linear between."""

    description: str = Field("", max_length=200)
    """What the debrief calls it."""
    points: float = Field(gt=0, le=1000)
    """Its weight. The score is the share of all points."""
    good: Duration = 0.0
    """Up to this time it earns all its points."""
    bad: Duration
    """From this time on it earns none."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.bad <= self.good:
            raise ValueError('"bad" must be more than "good"')
        return self

    def earned(self, measured: float) -> float:
        """The points for a time or a count."""
        return self.points * min(max((self.bad - measured) / (self.bad - self.good), 0.0), 1.0)


class LimitSpec(Criterion):
    """Scores the time for which a condition does not hold."""

    keep: str
    """The condition, over tags, `plant.NAME` and `time`. On bad data it does not hold."""
    start: Duration = Field(0.0, alias="from")
    """Judge from this time on."""


class AcknowledgeSpec(Criterion):
    """Scores the longest time that an alarm waited to be acknowledged or shelved."""

    alarms: tuple[str, ...] | None = None
    """Default: all but the `system.` alarms."""


class TripsSpec(Criterion):
    """Scores how often interlocks tripped."""

    interlocks: tuple[str, ...] | None = None
    """Default: all."""
    good: int = Field(0, ge=0)
    """Up to so many trips it earns all its points."""
    bad: int = Field(1, ge=1)
    """From so many on it earns none."""


class StorySpec(Table):
    """It stands in for the project's `[scenario]`."""

    duration: PositiveDuration
    """When the exercise ends."""
    events: tuple[EventSpec, ...] = Field((), max_length=MOST_EVENTS)
    """What happens along the way, as in a project."""


_Panel = Annotated[tuple[str, ...], Field(min_length=1, max_length=MOST_CURVES)]


class Exercise(Table):
    """A situation for a trainee to handle, and how that is scored."""

    format: Annotated[int, format_version(FORMAT)] = FORMAT
    """The version of the file format: 1."""
    title: str = Field(min_length=1, max_length=100)
    """Everybody sees it, so it should give nothing away."""
    briefing: str = Field(min_length=1, max_length=LONGEST_TEXT)
    """What the trainee is told."""
    lesson: str = Field("", max_length=LONGEST_TEXT)
    """What the debrief explains afterwards."""
    hand_over: Duration = 0.0
    """When the trainee takes over. The time before it is simulated as fast as it goes."""
    speed: Speed = 1.0
    """Times faster than real time."""
    pass_mark: float = Field(70.0, ge=0, le=100)
    """The least score that passes, in %."""
    may_stop: bool = True
    """If false, the time for which control is stopped counts as outside every limit."""
    trends: tuple[_Panel, ...] = Field((), max_length=MOST_PANELS)
    """The signals of each panel of the debrief. Default: those that the limits read."""
    scenario: StorySpec
    limits: dict[Name, LimitSpec] = Field(default_factory=dict, max_length=MOST_LIMITS)
    acknowledge: AcknowledgeSpec | None = None
    trips: TripsSpec | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.limits or self.acknowledge or self.trips):
            raise ValueError("nothing is scored; add [limits.NAME], [acknowledge] or [trips]")
        if self.hand_over >= self.scenario.duration:
            raise ValueError('"hand_over" must come before the end of "scenario.duration"')
        return self

"""The steps that bring a controller to a known state before a test's clock starts."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any, Self

from pydantic import model_validator
from pydantic.json_schema import SkipJsonSchema

from scanrig.core.durations import TOLERANCE, Duration, format_duration
from scanrig.core.errors import RunError
from scanrig.core.expressions import Symbol
from scanrig.core.guards import condition_at
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.schema.table import PositiveDuration
from scanrig.core.values import Quality
from scanrig.simulation.script import Script


class SetUpStep(EventSpec):
    """An event that has its turn in place of a time. The next step waits for its pulses to end."""

    at: SkipJsonSchema[Duration | None] = None
    """Not for a step, which follows the one before it."""
    when: SkipJsonSchema[str | None] = None
    """Not for a step; see `until`."""
    wait: Duration = 0.0
    """The step lasts at least this long."""
    until: str | None = None
    """The step lasts until this condition holds."""
    within: PositiveDuration = 10.0
    """The run fails if `until` does not hold this long after the step's pulses and `wait`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.at is not None or self.when is not None:
            raise ValueError('steps run in order, with no "at" or "when"; use "wait" or "until"')
        if "within" in self.model_fields_set and self.until is None:
            raise ValueError('"within" is the limit of "until"; for a pause, write "wait"')
        if not self.model_fields_set:
            raise ValueError('the step does nothing; add "set", "pulse", "wait" or "until"')
        self.event(0.0)
        return self

    def event(self, at: float) -> EventSpec | None:
        """What it does, as an event at this time. None if it only waits."""
        keys = self.model_fields_set - {"wait", "until", "within"}
        done = self.model_dump(mode="json", include=keys)
        return EventSpec.model_validate(done | {"at": at}) if keys else None


class ScriptWithSetUp(Script):
    """Plays the steps, and then the scenario on a clock that starts when they are done.

    The plant and the controller run on meanwhile. A step that times out raises `RunError`.
    """

    def __init__(
        self, steps: Sequence[SetUpStep], spec: ProjectSpec, symbols: Mapping[str, Symbol]
    ) -> None:
        super().__init__((), symbols, spec.tags)
        self.origin = None
        self._events = spec.scenario.events
        self._steps = deque(enumerate(steps))
        self._goals = [
            None if step.until is None else condition_at(f"setup[{at}].until", step.until, symbols)
            for at, step in enumerate(steps)
        ]
        self._ready: float | None = None
        """When the present step has done its pulses and its `wait`. None before it begins."""

    def take_due(
        self, now: float, row: Sequence[Any], quality: Sequence[Quality]
    ) -> list[EventSpec]:
        if self.origin is None:
            self._go_on(now, row, quality)
        origin = self.origin or 0.0
        return super().take_due(now - origin, [*row[:-1], round(row[-1] - origin, 9)], quality)

    def _go_on(self, now: float, row: Sequence[Any], quality: Sequence[Quality]) -> None:
        index, step = self._steps[0]
        if self._ready is not None:
            if self.waiting or now < self._ready - TOLERANCE:
                return
            if (goal := self._goals[index]) and not goal.test(row, quality):
                if now > self._ready + step.within + TOLERANCE:
                    limit = format_duration(step.within)
                    raise RunError(f"setup[{index}]: {step.until} did not hold within {limit}")
                return
            self._steps.popleft()
        if self._steps:
            _, step = self._steps[0]
            self._ready = now + max([step.wait, *step.pulse.values()])
            if event := step.event(now):
                self.add(event)
        else:
            self.origin = now
            for event in self._events:
                self.add(event)

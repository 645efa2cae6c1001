"""A block that adds up a flow."""

import math
from typing import Annotated

from pydantic import Field

from scanrig import (
    Argument,
    Block,
    Parameters,
    PositiveDuration,
    action,
    alarm,
    input_port,
    output_port,
    state,
)
from scanrig_controllers.ranges import range_of

_OVERRANGE = 0.05
"""The share of its span by which a rate may leave its range and still count as measured."""


class TotalizerParameters(Parameters):
    """The total grows by `factor` times the rate in each `per`."""

    per: PositiveDuration
    """The time in the rate's unit, such as "1h" for mL/h."""
    factor: float = Field(1.0, gt=0)
    """Converts the amount, such as 0.001 from mL to L."""
    cutoff: float = Field(0.0, ge=0)
    """A rate nearer to zero than this counts as none, so that a meter's offset does not add up."""
    stops_with_control: bool = False
    """Nothing flows while control is stopped or down, so that leaves no gap in the total."""


class Totalizer(Block):
    """Adds up a rate. It keeps its total through bad data, and says that it is then incomplete.

    A rate outside its tag's `range` counts as the end of that range. If it is outside by more than
    5 % of the span, the total is incomplete.
    """

    params: TotalizerParameters

    rate: float = input_port("What is added up")
    out: float = output_port("The total", zeroed_by="reset", doubted_by="incomplete")
    incomplete: bool = output_port("The rate was unknown for a time since the last reset")

    begun: bool = state(False, "It has seen a rate, or has been reset")
    stepped: bool = state(False, "It has run before")
    gap: bool = alarm("The total is incomplete: its rate was unknown for a time", priority="low")

    def configure(self) -> None:
        self._low, self._high = range_of(self, "rate")
        span = self._high - self._low
        self._margin = _OVERRANGE * span if math.isfinite(span) else 0.0

    def needs(self, port: str) -> bool:
        return not self.begun

    def step(self, now: float, dt: float) -> None:
        p = self.params
        rate = min(max(self.rate, self._low), self._high)
        unknown = self.flawed.get("rate") == "bad" or abs(rate - self.rate) > self._margin
        interrupted = self.fresh and self.stepped and not p.stops_with_control
        if unknown or interrupted:
            self.incomplete = self.gap = True
        self.begun = self.stepped = True
        if self.flawed.get("rate") != "bad" and abs(rate) >= p.cutoff:
            self.out += p.factor * rate * dt / p.per

    @action("Start again from zero", name="reset")
    def zero(self) -> None:
        self.preset(0.0)

    @action("Go on from a known total")
    def preset(self, value: Annotated[float, Argument("The total so far")]) -> None:
        low, high = range_of(self, "out")
        if value and not low <= value <= high:
            raise ValueError(f"{value:g} is outside the total's range, {low:g} to {high:g}")
        self.out, self.begun = value, True
        self.incomplete = self.gap = False

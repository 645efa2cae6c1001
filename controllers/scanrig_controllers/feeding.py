"""Blocks that feed a culture: an exponential rate, and a pump that a balance keeps true."""

import math

from pydantic import Field

from scanrig import (
    Block,
    Duration,
    Limit,
    Parameters,
    PositiveDuration,
    alarm,
    input_port,
    output_port,
    state,
)
from scanrig_controllers.ranges import range_of

_HOUR = 3600.0
_ML_PER_L = 1000.0
_LEARNING = 0.5
"""The share of the pump's measured error that each portion corrects."""


class ExponentialFeedParameters(Parameters):
    """The feed covers growth and maintenance. Its ceiling is the range of the tag on `out`."""

    concentration: float = Field(gt=0)
    """Substrate in the feed, in g/L."""
    biomass_yield: float = Field(gt=0)
    """Grams of cells from a gram of substrate, Y."""
    maintenance: float = Field(0.0, ge=0)
    """Grams of substrate that a gram of cells burns in an hour without growing, m."""


class ExponentialFeed(Block):
    """The feed rate at which a culture that is short of substrate grows at a chosen rate."""

    params: ExponentialFeedParameters

    run: bool = input_port("Feed. Each time that it turns true, the curve begins again")
    growth_rate: float = input_port("The specific growth rate to keep, µ", unit="1/h")
    biomass: float = input_port("All the cells in the vessel, read when the feed begins", unit="g")
    pause: bool = input_port("Feed nothing, and keep the place on the curve", default=False)
    out: float = output_port("Feed rate", unit="mL/h", manipulated=True)
    cells: float = output_port("The biomass that the feed is meant for", unit="g")

    feeding: bool = state(False, "The curve has begun")
    followed: bool = state(False, "The pump got the rate of the last step")

    def needs(self, port: str) -> bool:
        return port != "biomass" or not self.feeding

    def step(self, now: float, dt: float) -> None:
        p, growth = self.params, max(self.growth_rate, 0.0)
        if not (self.run and self.feeding):
            self.cells = max(self.biomass, 0.0)
        elif self.followed and not self.fresh:
            # Cells that were not fed did not grow, and catching up would overfeed them.
            self.cells *= math.exp(growth * dt / _HOUR)
        self.feeding = self.run
        rate = (growth / p.biomass_yield + p.maintenance) * self.cells / p.concentration * _ML_PER_L
        ceiling = range_of(self, "out")[1]
        self.followed = self.run and not self.pause and rate < ceiling
        self.out = min(rate, ceiling) if self.run and not self.pause else 0.0

    def track(self, port: str, applied: float, limit: Limit) -> None:
        if port == "out" and limit is not Limit.LOW:
            self.followed = False


class LossOfWeightParameters(Parameters):
    """Weights are in the balance's unit, such as g."""

    per: PositiveDuration
    """The time in the unit of `sp` and `out`, such as "1h" for mL/h."""
    density: float = Field(1.0, gt=0)
    """The weight of one unit of feed, such as g/mL. 1 if `sp` is a weight too."""
    empty: float
    """What the balance shows with an empty bottle. At or below this, the pump runs by itself."""
    portion: float = Field(gt=0)
    """The weight over which the pump is measured. At least 20 times the balance's noise."""
    jump: float = Field(gt=0)
    """A sudden change of more than this is a hand or a new bottle. More than the noise."""
    settle: Duration = 30.0
    """How long the balance must be left alone before it counts again."""
    max_error: float = Field(0.3, gt=0, lt=1)
    """The largest share by which the pump may be off. Beyond it, there is an alarm and no trim."""


class LossOfWeight(Block):
    """Trims a pump so that its bottle loses weight at the set rate, also over a bottle change.

    Over each `portion` it fits a line of the weight lost against the weight pumped, and moves its
    trim half the way to that slope.
    """

    params: LossOfWeightParameters

    sp: float = input_port("The rate to feed", feedback=True)
    weight: float = input_port("The balance under the bottle")
    out: float = output_port("The pump's command, in the unit of `sp`", manipulated=True)
    flow: float = output_port("The rate that is fed, by the last weighing", shown_as="pv")
    weighing: bool = output_port("The balance counts just now")

    delivery: float = state(1.0, "What the pump gives for each unit asked of it")
    measured: float = state(1.0, "The same in the last portion, believable or not")
    applied: float = state(0.0, "The command that the pump last got")
    calm: float = state(0.0, "Time since the balance was last disturbed", unit="s")
    last_weight: float = state(0.0, "The weight in the last step")
    first_weight: float = state(0.0, "The weight when this portion began")
    pumped: float = state(0.0, "The weight that the pump was told to give in this portion")
    sums: list[float] = state([0.0] * 5, "Sums for the line through this portion's weights")
    wrong_flow: bool = alarm("The bottle does not lose the weight that is pumped: check the tube")
    bottle_empty: bool = alarm("The feed bottle is empty, or off its balance")

    def needs(self, port: str) -> bool:
        return port == "sp" and self.mode != "manual"

    def step(self, now: float, dt: float) -> None:
        p = self.params
        told = self.applied * p.density * dt / p.per
        self.pumped += told
        self.calm = 0.0 if self._disturbed(told) else self.calm + dt
        self.last_weight = self.weight
        if "weight" not in self.flawed:
            margin = p.jump if self.bottle_empty else 0.0
            self.bottle_empty = self.weight <= p.empty + margin and (self.bottle_empty or told > 0)
        self.weighing = self.calm > p.settle
        if self.weighing:
            self._weigh()
        else:
            self._begin_portion()
        self.flow = self.applied * self.measured
        self.out = self.applied = max(self.sp, 0.0) / self.delivery

    def track(self, port: str, applied: float, limit: Limit) -> None:
        if port == "out":
            self.applied = applied
            self.pass_up("sp", applied * self.delivery, limit)

    def _disturbed(self, told: float) -> bool:
        """Whether the weight is unknown, or has changed in a way that no pump explains."""
        p = self.params
        if self.fresh or "weight" in self.flawed or self.weight <= p.empty:
            return True
        sudden = abs(self.weight - self.last_weight) > p.jump + told
        topped_up = self.weight > self.first_weight + p.jump
        return sudden or topped_up

    def _begin_portion(self) -> None:
        self.first_weight, self.pumped, self.sums = self.weight, 0.0, [0.0] * 5

    def _weigh(self) -> None:
        """Fit the weight lost to the weight pumped, and trim the pump at the end of a portion."""
        p, pumped, lost = self.params, self.pumped, self.first_weight - self.weight
        if not self.applied:
            # A pump at rest says nothing, and hours of it would outweigh the rest of the line.
            return
        terms = (1.0, pumped, lost, pumped * pumped, pumped * lost)
        self.sums = [total + term for total, term in zip(self.sums, terms, strict=True)]
        count, x, y, xx, xy = self.sums
        if pumped < p.portion or count * xx <= x * x:
            return
        self.measured = max((count * xy - x * y) / (count * xx - x * x), 0.0)
        self.wrong_flow = abs(self.measured - 1) > p.max_error
        if not self.wrong_flow:
            self.delivery += _LEARNING * (self.measured - self.delivery)
        self._begin_portion()

"""Blocks that smooth a signal: a first-order filter and a rate limit."""

import math

from pydantic import Field

from scanrig import Block, Duration, Limit, Parameters, input_port, output_port, state
from scanrig_controllers.ranges import range_of


class _Smoother(Block):
    """Starts at its input, and continues from what was applied when its output is held."""

    x: float = input_port("The signal", feedback=True)
    out: float = output_port("The smoothed signal", smooths="x")

    following: bool = state(False, "The output continues from its last value")

    def track(self, port: str, applied: float, limit: Limit) -> None:
        self.out, self.following = applied, True
        self.pass_up("x", applied, limit)


class FilterParameters(Parameters):
    """A filter has one time constant."""

    time_constant: Duration
    """The time to cover 63 % of a step. 0 passes the signal through."""


class Filter(_Smoother):
    """A first-order low-pass filter. After bad data it starts again from the input.

    If the input's tag has a `range`, a reading counts as at most one span outside it.
    """

    params: FilterParameters

    def configure(self) -> None:
        # One garbled float of 1e38 would take ninety time constants to die away.
        low, high = range_of(self, "x")
        self._lowest, self._highest = low - (high - low), high + (high - low)

    def step(self, now: float, dt: float) -> None:
        x, lag = self.x, self.params.time_constant
        if not self._lowest <= x <= self._highest:
            x = min(max(x, self._lowest), self._highest)
        if not lag or (self.fresh and not self.following):
            self.out = x
        else:
            share = -math.expm1(-dt / lag)
            self.out = (1 - share) * self.out + share * x
        self.following = False


class RateLimitParameters(Parameters):
    """The largest slopes, in the signal's unit per `per`."""

    up: float = Field(gt=0)
    """The largest rise."""
    down: float | None = Field(None, gt=0)
    """The largest fall. Default: the same as `up`."""
    per: Duration = Field(1.0, gt=0)
    """The time that `up` and `down` refer to, such as "1min"."""


class RateLimit(_Smoother):
    """Follows its input no faster than a given slope. It starts at the input's first value."""

    params: RateLimitParameters

    def step(self, now: float, dt: float) -> None:
        p = self.params
        highest = self.out + p.up * dt / p.per
        lowest = self.out - (p.down or p.up) * dt / p.per
        if lowest <= self.x <= highest or not self.following:
            self.out, self.following = self.x, True
        else:
            self.out = highest if self.x > highest else lowest
            self.pass_up("x", self.out, Limit.HIGH if self.x > highest else Limit.LOW)

"""Turns a setpoint that steps into a reference that has a derivative, eq. 55."""

import math

from scanrig import Block, Limit, Parameters, PositiveDuration, input_port, output_port, state


class ReferenceFilterParameters(Parameters):
    """The pace of the reference."""

    time_constant: PositiveDuration = 2.0
    """τ, the time in which the reference covers 63 % of a step."""


class ReferenceFilter(Block):
    """A first-order lag with its derivative. While the loop is open it waits at the measurement."""

    # The scan tells only a block with a mode, or one behind it, that the loop below is open.
    modes = ("auto",)

    params: ReferenceFilterParameters

    sp: float = input_port("The setpoint", feedback=True)
    pv: float = input_port("The measurement that the reference starts from")

    out: float = output_port("yd, the reference", smooths="sp")
    rate: float = output_port("The reference's change per second")

    target: float = state(0.0, "The setpoint since the last scan")
    held: bool = state(False, "The loop was open in the last scan")

    def step(self, now: float, dt: float) -> None:
        lag = self.params.time_constant
        if self.fresh or self.held:
            self.out = self.pv
        else:
            self.out += (self.target - self.out) * -math.expm1(-dt / lag)
        self.target, self.held = self.sp, False
        self.rate = (self.sp - self.out) / lag

    def track(self, port: str, applied: float, limit: Limit) -> None:
        if port == "out":
            self.held = limit is Limit.HELD
            self.pass_up("sp", applied, limit)

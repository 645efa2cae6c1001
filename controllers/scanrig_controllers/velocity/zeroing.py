"""The zeroing dynamics (ZD) and zeroing-gradient dynamics (ZGD) laws, eqs. 24 and 30."""

import math

from pydantic import Field

from scanrig import (
    TOLERANCE,
    Block,
    Duration,
    Limit,
    Parameters,
    PositiveDuration,
    alarm,
    format_duration,
    input_port,
    output_port,
    state,
)
from scanrig_controllers.ranges import range_of

# The sampled error shrinks by 1 − λh in each scan. One scan of delay makes that unstable at λh = 1.
MAX_DECAY_PER_SCAN = 0.5


class ZdParameters(Parameters):
    """The tuning and the limits of a velocity controller."""

    decay_rate: float = Field(1.0, gt=0)
    """λ, the rate at which the error dies away, per `time_unit`."""
    time_unit: PositiveDuration = 1.0
    """The unit of time of the velocity, the source and the tuning: "1min" for m/min."""
    out_min: float | None = Field(None, gt=0)
    """The lowest velocity that the law asks for, where the output tag's range goes down to 0."""
    initial: float | None = Field(None, gt=0)
    """v(0), the velocity to go on from in a start in auto. Default: midway between the limits."""
    min_gradient: float = Field(1e-3, gt=0)
    """At or below this |α| the velocity has no grip on the outlet. In the unit of `gradient`."""
    transfer_time: Duration | None = None
    """The time constant with which the law takes over from a held output. Default: 1/(2λ)."""
    alarm_delay: Duration | None = None
    """How long a limit or a flat profile must last to raise its alarm. Default: 20/λ."""


class ZgdParameters(ZdParameters):
    """The tuning and the limits of a velocity controller that descends a gradient."""

    descent_gain: float = Field(0.1, gt=0)
    """γ. The velocity approaches the ZD law's at the rate γα², per `time_unit`."""


class Zd(Block):
    """Sets the velocity of a flow so that the error at its outlet dies away exponentially."""

    params: ZdParameters

    pv: float = input_port("y, the value at the outlet")
    sp: float = input_port("yd, the reference. Smooth it with a reference filter", feedback=True)
    sp_rate: float = input_port("The reference's change per second", default=0.0)
    gradient: float = input_port("α, the slope of the profile at the outlet")
    source: float = input_port("f, the source term at the outlet, per time_unit")

    out: float = output_port("v, the velocity", manipulated=True)

    held: bool = state(False, "Something else set the output in the last scan")
    relief: float = state(0.0, "The fading part of Φ that the law ignores after a transfer")
    limited_for: float = state(0.0, "How long the velocity has been at a limit", unit="s")
    singular_for: float = state(0.0, "How long the profile has been flat", unit="s")

    at_limit: bool = alarm("The velocity stays at a limit: the setpoint is out of reach")
    singular: bool = alarm("The profile is flat at the outlet: velocity has no effect on it")

    def configure(self) -> None:
        p = self.params
        settling = p.time_unit / p.decay_rate
        if self.period / settling > MAX_DECAY_PER_SCAN * (1 + 1e-9):
            raise ValueError(
                f"decay_rate × scan period (λh) is {self.period / settling:.3g}, and above "
                f"{MAX_DECAY_PER_SCAN} the sampled loop rings; lower decay_rate to "
                f"{MAX_DECAY_PER_SCAN * p.time_unit / self.period:.4g}, or scan every "
                f"{format_duration(MAX_DECAY_PER_SCAN * settling)}"
            )
        self._low, self._high = self._limits()
        self._transfer_time = settling / 2 if p.transfer_time is None else p.transfer_time
        self._alarm_delay = 20 * settling if p.alarm_delay is None else p.alarm_delay

    def reset(self) -> None:
        self.out = self._clamp(self.params.initial or (self._low + self._high) / 2)

    def step(self, now: float, dt: float) -> None:
        p = self.params
        # Φ of eq. 31. Eq. 61 prints yd where its derivative belongs.
        demand = self.sp_rate * p.time_unit - self.source + p.decay_rate * (self.sp - self.pv)
        residual = self.gradient * self.out + demand  # eq. 27
        if not self._transfer_time:
            self.relief = 0.0
        elif self.held:
            self.relief = residual
        else:
            self.relief *= math.exp(-dt / self._transfer_time)
        asked = self.out + self._move(residual - self.relief, dt / p.time_unit)
        self.out = self._clamp(asked)
        if asked != self.out:
            self._cannot_follow(Limit.HIGH if asked > self.out else Limit.LOW)

        closed, self.held = self.mode == "auto" and not self.held, False
        limited = not self._low < self.out < self._high
        flat = abs(self.gradient) <= p.min_gradient
        self.limited_for = self.limited_for + dt if closed and limited else 0.0
        self.singular_for = self.singular_for + dt if closed and flat else 0.0
        self.at_limit = self.limited_for > self._alarm_delay + TOLERANCE
        self.singular = self.singular_for > self._alarm_delay + TOLERANCE

    def track(self, port: str, applied: float, limit: Limit) -> None:
        self.out = applied
        self.held = limit is Limit.HELD
        self._cannot_follow(limit)

    def _move(self, residual: float, h: float) -> float:
        """The change of velocity that the law asks for, given αv + Φ."""
        if abs(self.gradient) <= self.params.min_gradient:
            return 0.0
        return -residual / self.gradient  # eq. 24

    def _cannot_follow(self, limit: Limit) -> None:
        # On a rising profile more flow lowers the outlet, so the two are limited opposite ways.
        if limit is not Limit.HELD and self.gradient > 0:
            limit = Limit.LOW if limit is Limit.HIGH else Limit.HIGH
        self.pass_up("sp", self.pv, limit)

    def _clamp(self, velocity: float) -> float:
        return min(max(velocity, self._low), self._high)

    def _limits(self) -> tuple[float, float]:
        low, high = range_of(self, "out")
        if high == math.inf:
            raise ValueError(
                "near a flat profile the law asks for any velocity; "
                "wire out to a tag with a range, such as [0.2, 10]"
            )
        low = max(low, self.params.out_min or 0.0)
        if low == 0:
            raise ValueError("without flow the outlet does not answer; set out_min above 0")
        if low >= high:
            raise ValueError(f"out_min must be below {high:g}, the top of the output's range")
        return low, high


class Zgd(Zd):
    """Moves the velocity towards the ZD law's without dividing by α, so a flat profile is safe."""

    params: ZgdParameters

    def _move(self, residual: float, h: float) -> float:
        # Eq. 30, solved exactly over the scan. Euler's step would limit-cycle once q passes 2.
        gain = h * self.params.descent_gain * self.gradient
        q = gain * self.gradient
        return -gain * residual * (-math.expm1(-q) / q if q else 1.0)

"""The outer loop: a PI whose gain grows with the error, plus the setpoint as feedforward."""

import math

from pydantic import Field

from scanrig import Block, Duration, Limit, Parameters, input_port, output_port, state
from scanrig_controllers.ranges import range_of


def boost(error: float, k0: float, k1: float) -> float:
    """The paper's N(e) = 1 + (k0 − 1)(1 − sech(k1 e)), in a form that cannot overflow."""
    decay = math.exp(-abs(k1 * error))
    return 1 + (k0 - 1) * (1 - 2 * decay / (1 + decay * decay))


class NonlinearPiParameters(Parameters):
    """The limits of eq. 6 are the range of the tag on `out`."""

    kp: float = Field(gt=0)
    """Proportional gain at small errors, kcp, in K/K."""
    ki: float = Field(ge=0)
    """Integral gain at small errors, kci, in 1/s."""
    max_boost: float = Field(100.0, ge=1)
    """The factor on both gains at a large error, k0. 1 gives a linear PI."""
    boost_rate: float = Field(0.2, gt=0)
    """How soon the boost sets in, k1, in 1/K."""
    feedforward: bool = True
    """Add the setpoint to the output."""
    balance_time: Duration = Field(30.0, gt=0)
    """Time constant with which the output returns to the control law after a hold."""


class NonlinearPi(Block):
    """Sets the jacket's setpoint from the core's error: gently when near, hard when far."""

    params: NonlinearPiParameters

    pv: float = input_port("Core temperature, T", unit="°C")
    sp: float = input_port("Its setpoint, r", unit="°C", feedback=True)
    out: float = output_port("Jacket setpoint, uc", unit="°C", manipulated=True)

    integral: float = state(0.0, "Integral term before the boost", unit="K")
    increment: float = state(0.0, "What the last step added to the integral", unit="K")
    balance: float = state(0.0, "Fading offset that makes a transfer bumpless", unit="K")
    resume_from: float | None = state(None, "The output that the next step continues", unit="°C")
    stepped: bool = state(False, "It has computed an output")

    def configure(self) -> None:
        self._low, self._high = range_of(self, "out")
        if self.stepped and self.resume_from is None:
            self.resume_from = self.out

    def step(self, now: float, dt: float) -> None:
        p, low, high = self.params, self._low, self._high
        if not (self.stepped or p.feedforward):
            # With no feedforward the integral carries the whole level. Start the jacket at rest.
            self.integral = min(max(self.pv, low), high)
        error = self.sp - self.pv
        gain = boost(error, p.max_boost, p.boost_rate)
        raw = gain * (p.kp * error + self.integral) + (self.sp if p.feedforward else 0.0)  # eq. 5
        out = low if raw < low else high if raw > high else raw  # eq. 6
        if (raw - out) * error > 0:
            self.increment = 0.0
            self.pass_up("sp", self.sp, Limit.HIGH if error > 0 else Limit.LOW)
        else:
            self.increment = p.ki * error * dt
        if self.resume_from is not None:
            self._continue_from(self.resume_from, out, p.ki / p.kp * dt / gain)
        elif self.balance:
            fading = abs(self.balance) > 1e-9
            self.balance *= math.exp(-dt / p.balance_time) if fading else 0.0
        self.integral += self.increment
        self.out = min(max(out + self.balance, low), high) if self.balance else out
        self.stepped = True

    def track(self, port: str, applied: float, limit: Limit) -> None:
        if limit is Limit.HELD:
            self.resume_from = applied
        elif (self.increment > 0) == (limit is Limit.HIGH):
            self.integral -= self.increment
            self.increment = 0.0
        self.pass_up("sp", self.pv if limit is Limit.HELD else self.sp, limit)

    def _continue_from(self, applied: float, law: float, share: float) -> None:
        """Take up an open loop without a bump.

        Loading the whole difference into the integral would cancel the boost, and one lost poll
        would turn a fast step into a crawl. So a fading offset bridges it, and the integral only
        drifts towards the value that would keep `applied` at zero error.
        """
        low, high = self._low, self._high
        steady = applied = min(max(applied, low), high)
        if self.params.feedforward:
            steady = min(max(applied - self.pv, low - high), high - low)
        self.increment = min(share, 1.0) * (steady - self.integral)
        self.balance, self.resume_from = applied - law, None

"""The industrial PID controller."""

import math
from dataclasses import replace
from typing import Literal

from pydantic import Field

from scanrig import Block, Duration, Limit, Parameters, input_port, output_port, state
from scanrig_controllers.ranges import range_of


class PidParameters(Parameters):
    """The ISA standard form. The output's limits are the range of the tag on `out`."""

    kp: float = Field(gt=0)
    """Gain of all three terms, in units of the output per unit of the measurement."""
    ti: Duration = 0.0
    """Integral time. 0 turns the integral off."""
    td: Duration = 0.0
    """Derivative time. The derivative acts on the measurement only."""
    derivative_filter: float = Field(10.0, gt=0)
    """The derivative is filtered with the time constant td / this, N."""
    setpoint_weight: float = Field(1.0, ge=0, le=1)
    """The share of a setpoint change that the proportional term sees, b."""
    action: Literal["reverse", "direct"] = "reverse"
    """As the measurement rises, "reverse" lowers the output (heating), "direct" raises it."""
    bias: float = 0.0
    """The output at zero error before any integration, in units of the output."""
    feedforward_gain: float = 1.0
    """Multiplies the `feedforward` input, in units of the output per unit of that input."""
    balance_time: Duration = Field(30.0, gt=0)
    """With no integral, the time constant of the return to `bias` after a bumpless transfer."""
    deadband: float = Field(0.0, ge=0)
    """An error up to this counts as none, and a larger one as this much less. In units of `pv`."""


class Pid(Block):
    """A PID controller with manual, auto and cascade modes, and no bump between them.

    In cascade `local_sp` follows `sp`. A loop that starts in another mode takes its first
    measurement as `local_sp`. A bad `sp` stops cascade, but not auto on `local_sp`.
    """

    params: PidParameters

    pv: float = input_port("Measurement")
    sp: float = input_port("Setpoint", feedback=True)
    feedforward: float = input_port("Added to the output", default=0.0)
    gain_factor: float = input_port("Multiplies `kp`, for a gain schedule", default=1.0)
    out: float = output_port("Controller output", manipulated=True)

    local_sp: float = state(
        0.0, "The setpoint in auto, where a block computes `sp`", settable=True, like="sp"
    )
    integral: float = state(0.0, "Integral term, in units of the output")
    increment: float = state(0.0, "What the last step added to the integral")
    last_pv: float = state(0.0, "The measurement in the last step")
    slope: float = state(0.0, "Filtered slope of the measurement", unit="1/s")
    last_factor: float = state(1.0, "The gain factor in the last step")
    resume_from: float | None = state(None, "The output that the next step continues")
    last_mode: str | None = state(None, "The mode in the last step")

    def configure(self) -> None:
        p = self.params
        if not p.ti and p.setpoint_weight != 1:
            raise ValueError('"setpoint_weight" leaves an offset without an integral; set "ti"')
        self._gain = p.kp if p.action == "reverse" else -p.kp
        self._integral_gain = self._gain / p.ti if p.ti else 0.0
        self._weight, self._bias, self._td = p.setpoint_weight, p.bias, p.td
        self._deadband = p.deadband
        self._feedforward_gain = p.feedforward_gain
        self._low, self._high = range_of(self, "out")
        self._remote = "sp" in self.wired and self.wired["sp"].computed
        if self.last_mode is not None and self.resume_from is None:
            self.resume_from = self.out

    def reset(self) -> None:
        if self._remote:
            self.modes = ("manual", "auto", "cascade")
        else:
            # Operators set the tag on `sp`. A second setpoint that did nothing would mislead.
            self.members = _WITHOUT_LOCAL_SP  # type: ignore[misc]

    def needs(self, port: str) -> bool:
        return port != "sp" or not self._remote or self.mode == "cascade"

    def step(self, now: float, dt: float) -> None:
        pv, factor = self.pv, self.gain_factor
        gain = self._gain * factor
        if self.mode != self.last_mode:
            self._change_mode()
        sp = self._choose_setpoint() if self._remote else self.sp
        if self._deadband:
            pv = self._beyond_deadband(pv, sp)
        rest = gain * (self._weight * sp - pv) + self._bias
        rest += self._feedforward_gain * self.feedforward
        if self._td:
            lag = self._td / self.params.derivative_filter
            before = self._beyond_deadband(self.last_pv, sp) if self._deadband else self.last_pv
            self.slope = 0.0 if self.fresh else (lag * self.slope + pv - before) / (lag + dt)
            rest -= gain * self._td * self.slope
        self.last_pv = self.pv
        if factor != self.last_factor:
            self._change_gain(self._weight * sp - pv - self._td * self.slope)

        if self.resume_from is not None:
            out, self.resume_from = min(max(self.resume_from, self._low), self._high), None
            self.integral, self.increment = out - rest, 0.0
            if not math.isfinite(self.integral):
                raise ValueError("the output overflows")
            self.out = out
            return
        if self._integral_gain:
            self.increment = increment = self._integral_gain * factor * (sp - pv) * dt
            self.integral += increment
        elif self.integral:
            self.integral *= math.exp(-dt / self.params.balance_time)
        out = rest + self.integral
        self.out = out if self._low <= out <= self._high else self._saturate(out)

    def track(self, port: str, applied: float, limit: Limit) -> None:
        if limit is Limit.HELD:
            self.resume_from = applied
            if self._remote and self.mode != "auto":
                self.pass_up("sp", self.pv, limit)
            return
        way = 1.0 if limit is Limit.HIGH else -1.0
        if way * self.increment > 0:
            self.integral -= self.increment
            self.increment = 0.0
        if self._integral_gain:
            # A limit that has closed in leaves the integral stranded beyond it. Draw it back
            # slowly, so that a short spell on a rate limit costs next to nothing.
            share = min(self.period / self.params.ti, 1.0)
            self.integral -= way * share * self._stranded(applied, way)
        self._pass_limit(way)

    def _change_mode(self) -> None:
        if self.last_mode is None:
            # The first setpoint counts as a step away from the measurement.
            self.integral = self._gain * self.gain_factor * (1 - self._weight) * self.pv
            self.last_factor = self.gain_factor if self.gain_factor > 0 else 1.0
            self.local_sp = self.local_sp or self.pv
        elif self.resume_from is None:
            self.resume_from = self.out
        self.last_mode = self.mode

    def _beyond_deadband(self, pv: float, sp: float) -> float:
        """The measurement, moved towards the setpoint by at most the deadband."""
        return sp if abs(sp - pv) <= self._deadband else pv + math.copysign(self._deadband, sp - pv)

    def _change_gain(self, terms: float) -> None:
        """Let the integral take up the step that a new gain would make of the other `terms`."""
        if self.gain_factor <= 0:
            raise ValueError(f"gain_factor is {self.gain_factor:g}, and must be above 0")
        self.integral += self._gain * (self.last_factor - self.gain_factor) * terms
        self.last_factor = self.gain_factor

    def _choose_setpoint(self) -> float:
        if self.mode == "cascade":
            self.local_sp = self.sp
        else:
            self.pass_up("sp", self.local_sp, Limit.HELD)
        return self.local_sp

    def _saturate(self, asked: float) -> float:
        if not math.isfinite(asked):
            raise ValueError("the output overflows")
        out, way = (self._high, 1.0) if asked > self._high else (self._low, -1.0)
        if self._integral_gain:
            surplus = max(way * self.increment, self._stranded(out, way))
            self.integral -= way * min(surplus, abs(asked - out))
            if way * self.increment > 0:
                self.increment = way * max(way * self.increment - abs(asked - out), 0.0)
        self._pass_limit(way)
        return out

    def _stranded(self, limit: float, way: float) -> float:
        """How far beyond a limit the output would lie even at zero error."""
        sp = self.local_sp if self._remote else self.sp
        gain = self._gain * self.last_factor
        at_rest = self.integral + self._bias + gain * (self._weight - 1) * sp
        # Feedforward that pushes into the limit may pass; the integral should outlast it.
        relief = min(way * self._feedforward_gain * self.feedforward, 0.0)
        return max(way * (at_rest - limit) + relief, 0.0)

    def _pass_limit(self, way: float) -> None:
        if self.mode == "cascade":
            self.pass_up("sp", self.sp, Limit.HIGH if way * self._gain > 0 else Limit.LOW)


_WITHOUT_LOCAL_SP = {**Pid.members, "local_sp": replace(Pid.members["local_sp"], settable=False)}

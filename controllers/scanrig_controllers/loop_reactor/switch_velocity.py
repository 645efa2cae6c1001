"""The sampled controller that makes a loop reactor's feed follow its heat pulse."""

import math
from typing import Any

import numpy as np
from pydantic import Field

from scanrig import (
    Block,
    Duration,
    Limit,
    Parameters,
    Vector,
    alarm,
    input_port,
    output_port,
    state,
)
from scanrig_controllers.ranges import range_of


class SwitchVelocityParameters(Parameters):
    """The tuning of eq. 5.4 in Smagina and Sheintuch. The limits are the range of `out`'s tag."""

    gain: float = Field(ge=-1e6, le=1e6)
    """k: the change of velocity per sample and per degree of error, in loops/s. Positive for a
    sensor on the rising front."""
    sample_period: Duration | None = None
    """σ: the time between samples, in s. Leave it out when `port` is wired."""
    initial: float
    """The velocity to start with, in loops/s."""


class SwitchVelocity(Block):
    """Corrects the switch velocity from samples of the temperature on the pulse's front.

    It samples every `sample_period`. With `port` wired it samples at each switch instead, and
    takes the new port's thermocouple as it read just before. A sample acts at the next one.
    """

    params: SwitchVelocityParameters

    pv: float | Vector = input_port("The front's temperature; with `port`, one for each unit")
    sp: float = input_port("y*: what the front's temperature should be")
    port: float = input_port("The unit that is being fed, from 1", default=1.0)
    freeze: bool = input_port("Hold the velocity, as when the reactor is extinct", default=False)

    out: float = output_port("Vsw: the switch velocity", unit="loops/s", manipulated=True)
    sample: float = output_port("The latest sample of the front's temperature", shown_as="pv")

    correction: float = state(0.0, "What the next sample adds to the velocity", unit="loops/s")
    wait: float | None = state(None, "The time to the next sample", unit="s")
    last_port: int = state(0, "The port in the last scan")
    last_pv: Vector = state(None, "The thermocouples in the last scan")

    at_limit: bool = alarm("The switch velocity is at its limit, and the front is not following")

    def configure(self) -> None:
        self._low, self._high = low, high = range_of(self, "out")
        if "out" in self.wired and low <= 0:
            raise ValueError(
                f'give "{self.wired["out"].tag}" a range above zero: without limits the velocity '
                "runs away once the pulse is lost"
            )
        if not low <= self.params.initial <= high:
            raise ValueError(f"initial must lie within the output's range, {low:g} to {high:g}")
        period, pv = self.params.sample_period, self.wired.get("pv")
        has_units = bool(pv and pv.length)
        if "port" in self.wired:
            if period is not None:
                raise ValueError(
                    'with "port" wired it samples at each switch; remove sample_period'
                )
            if not has_units:
                raise ValueError('with "port" wired, "pv" is a vector of one sensor for each unit')
        elif has_units:
            raise ValueError('"pv" is a vector; wire "port", to say which of its sensors counts')
        elif period is None:
            raise ValueError('add sample_period, or wire "port" to sample at each switch')
        elif period < self.period:
            raise ValueError(
                f"sample_period is shorter than the task's period of {self.period:g} s"
            )

    def reset(self) -> None:
        self.out = self.params.initial
        self.last_pv = np.zeros(np.size(self.pv))

    def needs(self, port: str) -> bool:
        # A failed analyser behind the extinction alarm is no reason to let the pulse go.
        return port != "freeze"

    def step(self, now: float, dt: float) -> None:
        period = self.params.sample_period
        is_due = self._at_switch() if period is None else self._on_time(period, dt)
        if self.freeze:
            self.correction, self.at_limit = 0.0, False
        elif is_due:
            self.out = min(max(self.out + self.correction, self._low), self._high)
            self.correction = -self.params.gain * (self.sample - self.sp)  # Eq. 5.4
            pushed_against = self._high if self.correction > 0 else self._low
            self.at_limit = self.correction != 0 and self.out == pushed_against

    def track(self, port: str, applied: Any, limit: Limit) -> None:
        if port != "out":
            return
        # The output is the integrator, so this is anti-windup and bumpless transfer at once.
        self.out = float(applied)
        # Bad data keeps the correction: a sensor that drops out often must not starve the loop.
        if limit is Limit.HELD and not self.fresh:
            self.correction = 0.0

    def _on_time(self, period: float, dt: float) -> bool:
        # A period that has been shortened counts at once.
        self.wait = 0.0 if self.wait is None else min(self.wait, period + self.period) - dt
        if self.wait >= self.period / 2:
            return False
        # The remainder is carried, but samples that an overrun has missed are not made up for.
        self.wait = period + math.remainder(self.wait, period)
        self.sample = float(self.pv)
        return True

    def _at_switch(self) -> bool:
        readings: Any = self.pv
        port = round(self.port)
        if not 1 <= port <= len(readings):
            raise ValueError(f'there is no port {port}: "pv" has {len(readings)} sensors')
        has_switched = port != self.last_port and not self.fresh
        # By now the cold feed has been chilling the sensor, for as long as the news took to come.
        if has_switched:
            self.sample = float(self.last_pv[port - 1])
        elif self.last_port == 0:
            self.sample = float(readings[port - 1])
        self.last_port, self.last_pv = port, readings.copy()
        return has_switched

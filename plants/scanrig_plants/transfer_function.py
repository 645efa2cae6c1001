"""A linear process with dead time, as a step test or a textbook gives it."""

from functools import lru_cache, partial
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.linalg import expm, matrix_balance

from scanrig import Duration, Parameters, Plant, Vector, input_port, output_port, state

MAX_ORDER = 20
MAX_SCANS_IN_TRANSIT = 1_000_000
# The clock is a sum of steps, so an arrival that is due on a scan misses it by rounding.
_ROUNDING = 1e-7

Coefficients = Annotated[tuple[float, ...], Field(min_length=1, max_length=MAX_ORDER + 1)]


class TransferFunctionParameters(Parameters):
    """G(s) = gain · numerator / denominator · exp(−dead_time · s), with s in 1/s."""

    gain: float = 1.0
    """Multiplies the whole function. With `lags`, the final change of output per unit of input."""
    lags: tuple[Duration, ...] = Field((), max_length=MAX_ORDER)
    """Time constants T of factors 1 / (T·s + 1), in place of `numerator` and `denominator`."""
    numerator: Coefficients = (1.0,)
    """Coefficients, from the highest power of s down."""
    denominator: Coefficients = (1.0,)
    """Coefficients, from the highest power of s down. [1, 0] is an integrator."""
    dead_time: Duration = 0.0
    """How long a change of the input takes to arrive. It need not be a multiple of the period."""
    input_at_rest: float = 0.0
    """The input at the operating point. The plant has rested there until the run begins."""
    output_at_rest: float = 0.0
    """The output at the operating point."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.lags and (self.numerator, self.denominator) != ((1.0,), (1.0,)):
            raise ValueError('give either "lags", or "numerator" and "denominator", not both')
        if not any(self.denominator):
            raise ValueError('"denominator" is zero; a lag of 10 s is [10, 1]')
        if len(_trimmed(self.numerator)) > len(_trimmed(self.denominator)):
            raise ValueError(
                '"numerator" has a higher power of s than "denominator", '
                "so the output would run ahead of the input; add a lag"
            )
        return self


class TransferFunction(Plant):
    """A linear process with one input, one output and dead time. Steps of any length are exact."""

    params: TransferFunctionParameters

    input: float = input_port("The manipulated value")
    load: float = input_port("A disturbance, added to the input", default=0.0)
    output: float = output_port("The measured value")

    deviation: Vector = state(None, "The state, as its distance from the operating point")
    clock: float = state(0.0, "Time since the start", unit="s")
    arrived: float = state(0.0, "The input that has come through the dead time")
    in_transit: list[list[float]] = state([], "Time and value of each change still on its way")

    def configure(self) -> None:
        p = self.params
        if p.dead_time > MAX_SCANS_IN_TRANSIT * self.period:
            raise ValueError(
                f'"dead_time" is over the limit of {MAX_SCANS_IN_TRANSIT:,} scans; '
                "lengthen the task's period"
            )
        with np.errstate(all="ignore"):
            system, self._feedthrough = _chain(p) if p.lags else _observer_form(p)
        if not (np.isfinite(system).all() and np.isfinite(self._feedthrough)):
            raise ValueError("the coefficients are too far apart to compute with")
        self._order = len(system) - 1
        balanced, (scale, _) = matrix_balance(system, permute=False, separate=True)
        self._transition = lru_cache(64)(
            partial(_transition, balanced.astype(float), scale.astype(float))
        )

    def reset(self) -> None:
        self.deviation = np.zeros(self._order)
        self.arrived = self.params.input_at_rest
        self.output = self.params.output_at_rest

    def state_outputs(self) -> tuple[str, ...]:
        return ("output",) if self.params.dead_time or not self._feedthrough else ()

    def step(self, dt: float) -> None:
        p, waiting, sent = self.params, self.in_transit, self.input + self.load
        if sent != (waiting[-1][1] if waiting else self.arrived):
            waiting.append([self.clock, sent])
        done, slack = 0.0, min(_ROUNDING, dt * 1e-4)
        while waiting and (due := waiting[0][0] - self.clock + p.dead_time) < dt - slack:
            if due > done + slack:
                self._hold(due - done)
                done = due
            self.arrived = waiting.pop(0)[1]
        self._hold(dt - done)
        self.clock += dt
        lagging = float(self.deviation[0]) if self._order else 0.0
        direct = self._feedthrough * (self.arrived - p.input_at_rest)
        self.output = p.output_at_rest + lagging + direct

    def _hold(self, time: float) -> None:
        # An unstable plant may overflow. The rig reports that, so numpy need not warn.
        with np.errstate(all="ignore"):
            free, forced = self._transition(time)
            drive = self.arrived - self.params.input_at_rest
            self.deviation = free @ self.deviation + forced * drive


# Both forms give [[A, B], [0, 0]] and D. The output is the first state, so that it does not jump
# when a scenario changes a parameter.


def _chain(p: TransferFunctionParameters) -> tuple[Vector, float]:
    rates = [1 / lag for lag in p.lags if lag]
    system = np.zeros((len(rates) + 1,) * 2)
    for at, rate in enumerate(rates):
        system[at, at : at + 2] = -rate, rate
    system[:, -1] *= p.gain
    return system, 0.0 if rates else p.gain


def _observer_form(p: TransferFunctionParameters) -> tuple[Vector, float]:
    below, written = _trimmed(p.denominator), _trimmed(p.numerator)
    above = np.pad(p.gain * written / below[0], (len(below) - len(written), 0))
    below = below / below[0]
    system = np.eye(len(below), k=1)
    system[:-1, 0] = -below[1:]
    system[:-1, -1] = above[1:] - above[0] * below[1:]
    return system, float(above[0])


def _transition(balanced: Vector, scale: Vector, time: float) -> tuple[Vector, Vector]:
    whole = expm(balanced * time) * np.outer(scale, 1 / scale)
    return whole[:-1, :-1].copy(), whole[:-1, -1].copy()


def _trimmed(coefficients: tuple[float, ...]) -> Vector:
    return np.trim_zeros(np.array(coefficients), "f")

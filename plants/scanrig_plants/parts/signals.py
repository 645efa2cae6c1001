"""Parts that move no liquid: a sensor, and a formula for whatever has no part of its own."""

import math
from collections.abc import Collection
from typing import Any, Self, cast

from pydantic import Field

from scanrig import (
    Duration,
    Expression,
    Parameters,
    Plant,
    Symbol,
    input_port,
    malfunction,
    output_port,
    state,
    unknown,
)


class SensorParameters(Parameters):
    """How slow and how coarse it is."""

    lag: Duration = 0.0
    """Its time constant."""
    resolution: float = Field(0.0, ge=0)
    """The reading is the nearest multiple of this, in the input's unit. 0 leaves it as it is."""


class Sensor(Plant):
    """A sensor with a first-order lag and quantisation. It starts settled at its input."""

    params: SensorParameters

    input: float = input_port("The true value")
    output: float = output_port("The reading")

    coated: float = malfunction("Its lag is this much longer", unit="s", typical=30.0)
    span_loss: float = malfunction("It reads low by this share", typical=0.1, share=True)

    felt: float = state(0.0, "The input after the lag")

    def take_first_inputs(self) -> None:
        self._read(self.input)

    def state_outputs(self) -> tuple[str, ...]:
        return ("output",) if self.params.lag else ()

    def step(self, dt: float) -> None:
        lag = self.params.lag + max(self.coated, 0.0)
        self._read(self.input + (self.felt - self.input) * (math.exp(-dt / lag) if lag else 0.0))

    def _read(self, felt: float) -> None:
        reading, unit = felt * (1 - self.span_loss), self.params.resolution
        self.felt, self.output = felt, math.floor(reading / unit + 0.5) * unit if unit else reading


class FormulaParameters(Parameters):
    """What it computes."""

    expression: str
    """An expression over the part's own `inputs`, whatever you call them, and `time` in seconds."""


class Formula(Plant):
    """A value computed from others, such as the sum of two flows or a level switch."""

    params: FormulaParameters

    value: float = output_port("The result. True is 1")
    holds: bool = output_port("Whether the result is true, for a switch")

    offset: float = malfunction("This is added to `value`")
    stays_on: float = malfunction("`holds` stays true")
    stays_off: float = malfunction("`holds` stays false")

    time: float = state(0.0, "Time since the start", unit="s")

    @classmethod
    def with_ports(
        cls, params: Parameters, inputs: Collection[str], outputs: Collection[str]
    ) -> type[Self]:
        for name in inputs:
            if name in (*cls.members, *dir(cls), "params", "period", "wired") or name[:1] == "_":
                raise ValueError(f'"{name}" is taken by the formula itself; rename the input')
        body: dict[str, Any] = {name: input_port("A term of the formula") for name in inputs}
        body |= {"__annotations__": dict.fromkeys(inputs, float | bool), "__module__": __name__}
        return cast(type[Self], type(cls.__name__, (cls,), body))

    def configure(self) -> None:
        self._names = [*self.declared("input"), "time"]
        for name in Expression.names_in(self.params.expression):
            if name not in self._names:
                raise ValueError(unknown("input", name, self._names))
        symbols = {
            name: Symbol(slot, self.wired[name].length if name in self.wired else None)
            for slot, name in enumerate(self._names)
        }
        self._expression = Expression(self.params.expression, symbols)
        if self._expression.length:
            raise ValueError("gives a vector; reduce it, as in mean(x)")

    def take_first_inputs(self) -> None:
        result = float(self._expression.evaluate([getattr(self, name) for name in self._names]))
        self.value = result + self.offset
        self.holds = bool(result or self.stays_on) and not self.stays_off

    def step(self, dt: float) -> None:
        # Rounded, so that `time >= 1` holds after ten steps of 0.1 s.
        self.time = round(self.time + dt, 9)
        self.take_first_inputs()

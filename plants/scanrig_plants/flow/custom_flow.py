"""A single-flow process whose source term is written in the project file."""

import math

import numpy as np
from pydantic import Field

from scanrig import (
    Expression,
    Name,
    Parameters,
    PositiveDuration,
    Symbol,
    Vector,
    input_port,
    unknown,
)
from scanrig_plants.flow.transport import Transport, TransportParameters

MAX_VARIABLES = 20


class Variable(Parameters):
    """Something that the flow carries, such as a temperature or a concentration."""

    inlet: float
    """Its value where it enters, in its own unit."""
    source: str
    """f, its change per `time_unit`: an expression in the variables, constants, `z` and `load`."""


class CustomFlowParameters(TransportParameters):
    """The equations of the process."""

    variables: dict[Name, Variable] = Field(min_length=1, max_length=MAX_VARIABLES)
    """What the flow carries, by name."""
    constants: dict[Name, float] = Field(default_factory=dict)
    """Numbers that the expressions use, by name."""
    controlled: str | None = None
    """The variable that the outputs show. Default: the first."""
    time_unit: PositiveDuration = 1.0
    """The unit of time of the velocity and of every source."""
    load: float = 0.0
    """The input of that name at the start, and for as long as nothing sets it."""


class CustomFlow(Transport):
    """Any process of the form ∂x/∂t = −v ∂x/∂z + f(x), with f given as expressions."""

    params: CustomFlowParameters

    load: float = input_port("Anything else that the sources depend on", default=0.0)

    def configure(self) -> None:
        p = self.params
        names = list(p.variables)
        if p.controlled is not None and p.controlled not in names:
            raise ValueError(f"controlled: {unknown('variable', p.controlled, names)}")
        self.controlled = names.index(p.controlled) if p.controlled else 0
        self.time_unit = p.time_unit
        symbols: dict[str, Symbol] = {}
        for slot, name in enumerate([*names, "z", "load", *p.constants]):
            if name in symbols:
                raise ValueError(f'the name "{name}" is taken; rename the variable or constant')
            symbols[name] = Symbol(slot, p.cells if slot <= len(names) else None)
        self._sources = {}
        for name, variable in p.variables.items():
            try:
                self._sources[name] = Expression(variable.source, symbols)
            except ValueError as error:
                reason = str(error).replace("no tag", "no variable or constant", 1)
                raise ValueError(f"variables.{name}.source: {reason}") from None
        self._positions = np.linspace(0, p.length, p.cells + 1)[1:]
        super().configure()

    def reset(self) -> None:
        self.load = self.params.load
        super().reset()

    def inlet(self) -> list[float]:
        return [variable.inlet for variable in self.params.variables.values()]

    def rates(self, fields: Vector) -> Vector:
        return np.array([self._rate(name, fields, self.load) for name in self._sources])

    def react(self, carried: Vector, h: float) -> Vector:
        return carried + h * self.rates(self.fields)

    def pace(self) -> float:
        feed = np.repeat(np.array(self.inlet())[:, None], self.params.cells, axis=1)
        return self._stiffness(self.controlled, feed, self.params.load)

    def longest_substep(self, time: float) -> float:
        rows = range(len(self.fields))
        stiffest = max(self._stiffness(row, self.fields, self.load) for row in rows)
        # With the Courant number at 0.5 as well, no variable overshoots.
        return 0.5 / stiffest if stiffest else math.inf

    def _rate(self, name: str, fields: Vector, load: float) -> Vector:
        values = [*fields, self._positions, load, *self.params.constants.values()]
        rate = np.empty(self.params.cells)
        try:
            with np.errstate(all="ignore"):
                rate[:] = self._sources[name].evaluate(values)
        except (ArithmeticError, ValueError) as error:
            raise ValueError(f"variables.{name}.source cannot be computed: {error}") from None
        if not np.isfinite(rate).all():
            raise ValueError(f"variables.{name}.source is not finite along the tube")
        return rate

    def _stiffness(self, row: int, fields: Vector, load: float) -> float:
        """The largest |∂f/∂x| of one variable, by a finite difference."""
        name, nudged = list(self._sources)[row], fields.copy()
        nudge = 1e-6 * (float(np.abs(fields[row]).max()) or 1.0)
        nudged[row] += nudge
        change = self._rate(name, nudged, load) - self._rate(name, fields, load)
        return float(np.abs(change).max()) / nudge

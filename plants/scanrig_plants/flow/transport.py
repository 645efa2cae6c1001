"""What the single-flow plants share: ∂x/∂t = −v ∂x/∂z + f(x), on an upwind grid."""

import math

import numpy as np
from pydantic import Field

from scanrig import Parameters, Plant, Vector, input_port, output_port, state

COURANT = 0.5
MIN_CELLS = 10
MAX_CELLS = 2000
MAX_CHANGE_PER_CELL = 0.25
MAX_SUBSTEPS = 50_000
# An implicit source is stable at any step, so a long step is cut no finer than this.
IMPLICIT_SUBSTEPS = 1000
# With the inputs held, no trace of the old profile is left after this many residence times.
FLUSHES = 4


class TransportParameters(Parameters):
    """The tube and its grid."""

    length: float = Field(1.0, gt=0)
    """L, the length of the tube, in the velocity's unit of length."""
    cells: int = Field(100, ge=1, le=MAX_CELLS)
    """The number of cells along the tube."""
    initial_velocity: float = Field(1.0, gt=0)
    """The run starts from the steady profile at this velocity, in the unit of `velocity`."""
    initial_flat: float | None = None
    """Start with the controlled variable at this value all along the tube instead, in its unit."""
    flow_factor: float = Field(1.0, gt=0)
    """The true velocity as a multiple of the commanded one."""


class Transport(Plant):
    """A tube in plug flow. A subclass gives the inlet and the source term f(x)."""

    params: TransportParameters

    velocity: float = input_port("v, the velocity of the flow. It cannot run backwards")

    outlet: float = output_port("y, the controlled variable at the outlet")
    gradient: float = output_port("α, its slope along the tube at the outlet")
    source: float = output_port("f, its source term at the outlet, per unit of model time")
    profile: Vector = output_port("The controlled variable in each cell, from inlet to outlet")

    fields: Vector = state(None, "One row for each variable, one column for each cell")

    time_unit = 1.0
    """The model's unit of time, in s."""
    controlled = 0
    """The row of the controlled variable."""

    def inlet(self) -> list[float]:
        """Each variable where it enters."""
        raise NotImplementedError

    def rates(self, fields: Vector) -> Vector:
        """f(x), in the shape of `fields`."""
        raise NotImplementedError

    def pace(self) -> float:
        """The rate at which the controlled variable develops, which the grid has to resolve."""
        raise NotImplementedError

    def longest_substep(self, time: float) -> float:
        """The longest time that `react` may take at once, within a step of length `time`."""
        raise NotImplementedError

    def react(self, carried: Vector, h: float) -> Vector:
        """Add what the source does in the time `h` to the fields that the flow has carried on."""
        raise NotImplementedError

    def configure(self) -> None:
        p = self.params
        self._width = p.length / p.cells
        change = self.pace() * p.length / (p.initial_velocity * p.flow_factor)
        needed = max(MIN_CELLS, math.ceil(change / MAX_CHANGE_PER_CELL))
        if p.cells < needed:
            fix = f"set cells to {needed} or more"
            if needed > MAX_CELLS:
                fix = f"it takes {needed:.3g}, beyond the limit of {MAX_CELLS}; check the units"
            raise ValueError(
                f"the grid is too coarse: {p.cells} cells cannot follow the profile at "
                f"initial_velocity = {p.initial_velocity:g}; {fix}"
            )

    def reset(self) -> None:
        p = self.params
        self.velocity = p.initial_velocity
        self.fields = np.repeat(np.array(self.inlet())[:, None], p.cells, axis=1)
        self._advance(math.inf)
        if p.initial_flat is not None:
            self.fields[self.controlled] = p.initial_flat
        self._publish()

    def step(self, dt: float) -> None:
        self._advance(dt / self.time_unit)
        self._publish()

    def _advance(self, time: float) -> None:
        speed = max(self.velocity, 0.0) * self.params.flow_factor
        crossing = self._width / speed if speed else math.inf
        left = span = min(time, FLUSHES * self.params.cells * crossing)
        upstream = np.empty_like(self.fields)
        upstream[:, 0] = self.inlet()
        for _ in range(MAX_SUBSTEPS):
            longest = min(COURANT * crossing, self.longest_substep(span))
            # Rounding must not add a substep, which would change the numerical diffusion.
            substeps = max(1, math.ceil(left / longest - 1e-6))
            if substeps > MAX_SUBSTEPS:
                break
            h, fields = left / substeps, self.fields
            upstream[:, 1:] = fields[:, :-1]
            self.fields = self.react(fields + h / crossing * (upstream - fields), h)
            if substeps == 1:
                return
            left -= h
        raise ValueError(
            f"the source is too fast for the flow: one step needs over {MAX_SUBSTEPS} substeps"
        )

    def _publish(self) -> None:
        self.profile = self.fields[self.controlled].copy()
        self.outlet = float(self.profile[-1])
        self.gradient = (self.outlet - float(self.profile[-2])) / self._width
        self.source = float(self.rates(self.fields)[self.controlled, -1])

"""The tubular reactor with axial dispersion of Beniich, El Bouhtouri and Dochain, eqs. 2 to 7."""

import math
from itertools import pairwise

import numpy as np
from pydantic import Field
from scipy.linalg.lapack import dgtsv

from scanrig import (
    Parameters,
    Plant,
    PositiveDuration,
    Vector,
    input_port,
    malfunction,
    output_port,
    state,
)

MIN_CELLS = 10
MAX_CELLS = 2000
# Beyond this, central differences give a profile that wiggles.
MAX_CELL_PECLET = 2.0
MAX_SUBSTEPS = 1000


class TubularReactorParameters(Parameters):
    """The defaults are the paper's Section 4."""

    length: float = Field(1.0, gt=0)
    """L, the length of the reactor, in m."""
    cells: int = Field(100, ge=1, le=MAX_CELLS)
    """The number of finite volumes."""
    max_step: PositiveDuration = 0.01
    """The longest step of the integration."""
    velocity: float = Field(1.0, ge=0)
    """v, the velocity of the flow, in m/s."""
    heat_dispersion: float = Field(0.25, gt=0)
    """D1, in m²/s."""
    mass_dispersion: float = Field(0.25, gt=0)
    """D2, in m²/s."""
    rate: float = Field(0.83, ge=0)
    """k, the pre-exponential factor, in 1/s."""
    activation: float = Field(15.0, ge=0)
    """E/R, the activation temperature, in K."""
    reaction_heat: float = 13.0
    """α, the rise in temperature per unit of concentration that reacts, in K."""
    heat_transfer: float = Field(1.3, ge=0)
    """k0, the rate at which the fluid takes on the wall's temperature, in 1/s."""
    inlet_temp: float = Field(460.0, gt=0)
    """Tin, the feed's temperature, in K. The reactor starts full of feed."""
    inlet_concentration: float = Field(0.07, ge=0)
    """Cin, the feed's concentration."""
    wall_temp: float = Field(480.0, gt=0)
    """The coolant's temperature where there is no jacket, Tin + u*, in K."""
    jackets: tuple[tuple[float, float], ...] | None = Field(None, min_length=1)
    """Where each element of `jacket` acts, as [from, to] in m. Default: equal shares of L."""
    sensors: tuple[float, ...] = Field((0.3, 0.8), min_length=1)
    """The position of each element of `measured`, in m."""


class TubularReactor(Plant):
    """An exothermic reaction in a tube with back-mixing, heated and cooled by zones of jacket."""

    params: TubularReactorParameters

    jacket: float | Vector = input_port("Tc, the coolant's temperature in each jacket", unit="K")

    measured: Vector = output_port("The temperature at each sensor", unit="K")
    temperature: Vector = output_port("T in each cell, from inlet to outlet", unit="K")
    concentration: Vector = output_port("C in each cell, from inlet to outlet")

    fields: Vector = state(None, "T and C in each cell")

    fouling: float = malfunction(
        "The share of the heat transfer that is lost", typical=0.5, share=True
    )

    def configure(self) -> None:
        p = self.params
        peclet = p.velocity * p.length / min(p.heat_dispersion, p.mass_dispersion)
        needed = max(MIN_CELLS, math.ceil(peclet / MAX_CELL_PECLET))
        if p.cells < needed:
            raise ValueError(
                f"the grid is too coarse: {p.cells} cells for a Péclet number of {peclet:.4g}; "
                f"set cells to {needed} or more"
            )
        for position in p.sensors:
            if not 0 <= position <= p.length:
                raise ValueError(f"sensors: {position:g} is outside the tube, 0 to {p.length:g}")
        self._width = p.length / p.cells
        faces = np.linspace(0, p.length, p.cells + 1)
        self._centres = (faces[:-1] + faces[1:]) / 2
        starts, ends = np.array(self._jackets()).T
        covered = np.minimum(faces[1:, None], ends) - np.maximum(faces[:-1, None], starts)
        self._cover = np.maximum(covered, 0) / self._width
        self._bare_wall = p.wall_temp * (1 - self._cover.sum(axis=1))

    def reset(self) -> None:
        p = self.params
        self.jacket = np.full(self._cover.shape[1], p.wall_temp)
        self.fields = np.repeat([[p.inlet_temp], [p.inlet_concentration]], p.cells, axis=1)
        self._publish()

    def step(self, dt: float) -> None:
        p = self.params
        # The scheme is stable at any step, so a long one may trade accuracy for time.
        substeps = min(max(1, math.ceil(dt / p.max_step - 1e-6)), MAX_SUBSTEPS)
        h = dt / substeps
        exchange = h * p.heat_transfer * min(max(1 - self.fouling, 0.0), 1.0)
        from_wall = exchange * (self._bare_wall + self._cover @ np.atleast_1d(self.jacket))
        temperature, concentration = self.fields
        for _ in range(substeps):
            reacting = h * p.rate * np.exp(-p.activation / np.maximum(temperature, 1.0))  # eq. 7
            concentration = self._transport(
                concentration.copy(), p.inlet_concentration, p.mass_dispersion, reacting, h
            )
            # Eq. 2 prints −αf, which would make the exothermic reaction cool the tube.
            heated = temperature + from_wall + p.reaction_heat * reacting * concentration
            temperature = self._transport(heated, p.inlet_temp, p.heat_dispersion, exchange, h)
        self.fields = np.array([temperature, concentration])
        self._publish()

    def _transport(
        self, known: Vector, inlet: float, dispersion: float, loss: float | Vector, h: float
    ) -> Vector:
        """One implicit step of flow, dispersion and a first-order loss. Overwrites `known`."""
        cells = self.params.cells
        flow, mixing = h * self.params.velocity / self._width, h * dispersion / self._width**2
        forward, backward = mixing + flow / 2, mixing - flow / 2
        diagonal = np.full(cells, 1 + forward + backward) + loss
        # Danckwerts, eqs. 3 to 6: v times the feed comes in, and v times the last cell goes out.
        diagonal[0] -= backward
        diagonal[-1] -= backward
        known[0] += flow * inlet
        below, above = np.full(cells - 1, -forward), np.full(cells - 1, -backward)
        return np.asarray(dgtsv(below, diagonal, above, known)[3])

    def _jackets(self) -> list[tuple[float, float]]:
        p, wire = self.params, self.wired.get("jacket")
        count = (wire.length or 1) if wire else len(p.jackets) if p.jackets else 1
        if p.jackets is None:
            return list(pairwise(np.linspace(0, p.length, count + 1)))
        if len(p.jackets) != count:
            raise ValueError(f"jackets: {len(p.jackets)} zones, but the tag has {count} numbers")
        for start, end in p.jackets:
            if not 0 <= start < end <= p.length:
                raise ValueError(
                    f"jackets: [{start:g}, {end:g}] must run forwards, within 0 to {p.length:g}"
                )
            if end - start < self._width * (1 - 1e-9):
                raise ValueError(
                    f"the grid is too coarse: the jacket [{start:g}, {end:g}] is shorter than a "
                    f"cell; set cells to {math.ceil(p.length / (end - start))} or more"
                )
        for first, second in pairwise(sorted(p.jackets)):
            if second[0] < first[1]:
                raise ValueError(f"jackets: {list(first)} and {list(second)} overlap; part them")
        return list(p.jackets)

    def _publish(self) -> None:
        self.temperature, self.concentration = self.fields.copy()
        self.measured = np.interp(self.params.sensors, self._centres, self.temperature)

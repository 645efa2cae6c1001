"""The loop reactor as it is built: N units in a ring, and a feed that jumps from port to port."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from scanrig import Vector, input_port, output_port, state
from scanrig_plants.loop_reactor.bed import Bed, BedParameters, Tridiagonal, preheated
from scanrig_plants.loop_reactor.frame import FrameModel


class RingParameters(BedParameters):
    """The bed, and the units that it is divided into."""

    units: int = Field(6, ge=2, le=100)
    """N: the number of units, each with a feed port and a thermocouple."""
    cells: int = Field(240, ge=10, le=1000)
    """The number of finite volumes round the loop: a multiple of `units`."""

    @model_validator(mode="after")
    def _check_ring(self) -> Self:
        if self.cells % self.units or self.cells < 2 * self.units:
            fitting = max(2, -(-self.cells // self.units)) * self.units
            raise ValueError(
                f"{self.cells} cells do not divide into {self.units} units of two or more; "
                f"set cells = {fitting}"
            )
        if self.sensor_position >= 1 / self.units:
            raise ValueError(
                f"the thermocouple lies beyond its unit; "
                f"set sensor_position below 1 / units = {1 / self.units:.4g}"
            )
        return self


class LoopReactorRing(Bed):
    """A ring of fixed-bed units with a switched feed port. It starts preheated behind port 1."""

    params: RingParameters

    port: float = input_port("The unit that is fed, from 1; the gas leaves the one before it")
    thermocouples: Vector = output_port("y at the sensor of each unit")

    fed: int = state(0, "The unit that was fed in the last step, from 0")

    @classmethod
    def moving_frame(cls, params: BedParameters) -> FrameModel:
        """The equations that `scanrig design` works on: the limit of infinitely many units."""
        return FrameModel(params)

    def configure(self) -> None:
        super().configure()
        params = self.params
        self._per_unit = params.cells // params.units
        self._centres = (np.arange(params.cells) + 0.5) / params.cells
        self._bed = self._transport(params.heat_peclet)
        self._gas = self._transport(params.mass_peclet)
        inside = self._centres[: self._per_unit]
        self._sensor = np.array(
            [np.interp(params.sensor_position, inside, cell) for cell in np.eye(self._per_unit)]
        )

    def reset(self) -> None:
        y = preheated(self._centres)
        constant = self.params.rate_constant(y)
        self._show(y, self._gas.solve(constant, constant))

    def step(self, dt: float) -> None:
        params, x = self.params, self.conversions
        fed = round(min(max(self.port, 1), params.units)) - 1
        if fed != self.fed:
            x, self.fed = _rotated(x, (fed - self.fed) * self._per_unit), fed
        y = _rotated(self.temperature, fed * self._per_unit)
        count, dt = self._split(dt)
        heat, inlet, activity = self._conditions()
        inertia = 2 * params.lewis / dt
        for _ in range(count):
            constant = activity * params.rate_constant(y)
            x = self._gas.solve(constant + 1 / dt, constant + x / dt)  # Eq. 1.2
            source = inertia * y + heat * constant * (1 - x)  # Eq. 1.1
            source[0] += params.gas_velocity * params.cells * inlet
            # Crank–Nicolson, as half a step extrapolated. Backward Euler would smear the front.
            y = 2 * self._bed.solve(inertia, source) - y
        self._show(_rotated(y, -fed * self._per_unit), x)

    def _transport(self, peclet: float) -> Tridiagonal:
        """Finite volumes from feed to exit. A face carries `behind` u[i] + `ahead` u[i + 1]."""
        n = self.params.cells
        flow, spread = self.params.gas_velocity * n, n * n / peclet
        behind, ahead = np.full(n, flow / 2 + spread), np.full(n, flow / 2 - spread)
        # Eq. 1.4: only the gas passes from one unit to the next; nothing is conducted.
        last = slice(self._per_unit - 1, None, self._per_unit)
        behind[last], ahead[last] = flow, 0.0
        return Tridiagonal(-behind[:-1], behind - np.roll(ahead, 1), ahead[:-1])

    def _show(self, y: Vector, x: Vector) -> None:
        self.temperature, self.conversions = y, x
        self.peak, self.conversion = float(y.max()), float(x[-1])
        self.thermocouples = y.reshape(-1, self._per_unit) @ self._sensor


def _rotated(cells: Vector, first: int) -> Vector:
    """Like `np.roll` by −first, which takes five times as long."""
    return np.concatenate((cells[first:], cells[:first]))

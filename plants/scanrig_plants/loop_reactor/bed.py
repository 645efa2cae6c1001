"""What both models of the loop reactor share: the bed's parameters, kinetics and disturbances.

Equation numbers are those of Smagina and Sheintuch, "Control of Traveling Solutions in a
Loop-Reactor". All is dimensionless: the loop has length 1, and the time unit is one second.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.linalg.lapack import dgtsv

from scanrig import Duration, Parameters, Plant, Vector, input_port, malfunction, output_port, state

MAX_CELL_PECLET = 2.0
MAX_TRAVEL_PER_STEP = 0.025
MAX_STEPS_PER_SCAN = 10_000


class BedParameters(Parameters):
    """The defaults are those of the paper's Fig. 2."""

    lewis: float = Field(800.0, ge=10, le=1e6)
    """Le: the heat capacity of the bed over that of the gas."""
    gas_velocity: float = Field(1.0, ge=1e-3, le=1e3)
    """V, in loops per second."""
    heat_peclet: float = Field(194.17, ge=1e-3)
    """Pe_y: the inverse of the bed's conductivity."""
    mass_peclet: float = Field(200.0, ge=1e-3)
    """Pe_x: the inverse of the gas's dispersion."""
    damkohler: float = Field(3.1148, ge=0, le=1e6)
    """Da: the rate constant at y = 0, in 1/s."""
    heat_of_reaction: float = Field(0.5233, ge=0, le=100)
    """B: the adiabatic rise of y."""
    activation_energy: float = Field(9.1638, gt=0, le=100)
    """γ, dimensionless. Absolute zero lies at y = −γ."""
    inlet_temperature: float = Field(-6.088, le=100)
    """y_in, dimensionless. Assumed: the paper gives none."""
    sensor_position: float = Field(0.0195, ge=0, lt=1)
    """ζ*: how far behind a feed port its thermocouple lies, in loops."""
    cells: int = Field(200, ge=10, le=1000)
    """The number of grid intervals round the loop."""
    max_step: Duration = Field(2.0, gt=0)
    """The longest step of the solver, in s. A longer scan is split."""

    @model_validator(mode="after")
    def _check_bed(self) -> Self:
        if self.inlet_temperature <= -self.activation_energy:
            raise ValueError(
                f"inlet_temperature is below absolute zero; raise it above "
                f"−activation_energy = {-self.activation_energy:g}"
            )
        peclet = self.gas_velocity * max(self.heat_peclet, self.mass_peclet)
        if peclet > MAX_CELL_PECLET * self.cells:
            raise ValueError(
                f"the grid is too coarse: at a cell Péclet number of {peclet / self.cells:.3g}, "
                f"above {MAX_CELL_PECLET:g}, the profiles oscillate; "
                f"set cells to at least {math.ceil(peclet / MAX_CELL_PECLET)}"
            )
        if self.max_step > self.longest_step:
            raise ValueError(
                f"max_step is too long: the pulse would move over {MAX_TRAVEL_PER_STEP:g} of the "
                f"loop in one step, past its own front; set it to at most {self.longest_step:.3g}"
            )
        return self

    @property
    def thermal_velocity(self) -> float:
        """V / Le: how fast the gas pushes heat through a bed that does not react."""
        return self.gas_velocity / self.lewis

    @property
    def longest_step(self) -> float:
        """The longest step that still resolves the front."""
        return MAX_TRAVEL_PER_STEP / self.thermal_velocity

    def rate_constant(self, temperature: Vector) -> Vector:
        """Eq. 1.3 without its factor 1 − x."""
        gamma = self.activation_energy
        # The law has a pole at absolute zero, which a wild switch velocity can undershoot.
        absolute = np.maximum(gamma + temperature, 1e-9)
        return self.damkohler * np.exp(gamma - gamma * gamma / absolute)


class Conditions(NamedTuple):
    """B, y_in and the factor on Da, as disturbances and faults leave them."""

    heat: float
    inlet: float
    activity: float = 1.0


class Tridiagonal(NamedTuple):
    """A transport operator T, by its diagonals."""

    lower: Vector
    main: Vector
    upper: Vector

    def solve(self, decay: float | Vector, source: Vector) -> Vector:
        """The u for which T u + decay · u = source."""
        solution: Vector = dgtsv(self.lower, self.main + decay, self.upper, source)[3]
        return solution


def preheated(positions: Vector) -> Vector:
    """A hot stretch behind the feed, from which a pulse forms."""
    return np.interp(positions, [0.0, 0.1, 0.4, 1.0], [-5.5, 4.0, 2.5, -5.5])


class Bed(Plant):
    """The ports and the faults of a loop reactor, however its feed moves."""

    params: BedParameters

    feed_strength: float = input_port("The feed's concentration over its nominal one", default=1.0)
    inlet_shift: float = input_port("Added to the inlet's temperature", default=0.0)

    temperature: Vector = output_port("y round the loop")
    peak: float = output_port("The highest y")
    conversion: float = output_port("x at the exit; below 0.5 the reactor is extinct")

    conversions: Vector = state(None, "x along the gas's path, from feed to exit")

    lean_feed: float = malfunction("The feed loses this share of its heat", typical=0.1, share=True)
    poisoned_catalyst: float = malfunction(
        "The bed loses this share of its activity", typical=0.3, share=True
    )

    def configure(self) -> None:
        if self.period > MAX_STEPS_PER_SCAN * self.params.max_step:
            raise ValueError(
                f"one scan would take over {MAX_STEPS_PER_SCAN} steps; "
                "raise max_step, or shorten the task's period"
            )

    def _split(self, dt: float) -> tuple[int, float]:
        """How many equal steps make up `dt`, and their length."""
        count = max(1, math.ceil(dt / self.params.max_step - 1e-9))
        return count, dt / count

    def _conditions(self) -> Conditions:
        strength = max(self.feed_strength, 0.0) * max(1.0 - self.lean_feed, 0.0)
        return Conditions(
            self.params.heat_of_reaction * strength,
            self.params.inlet_temperature + self.inlet_shift,
            max(1.0 - self.poisoned_catalyst, 0.0),
        )

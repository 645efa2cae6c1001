"""The non-isothermal plug flow reactor of Maida, Paulen and Corriou, eqs. 64 to 69."""

import numpy as np
from pydantic import Field

from scanrig import Vector, input_port, malfunction, output_port
from scanrig_plants.flow.transport import IMPLICIT_SUBSTEPS, Transport, TransportParameters

GAS_CONSTANT = 1.987
"""In kcal/(kmol K)."""
# Nothing reacts down here, and the Arrhenius law has no meaning at or below 0 K.
COLDEST = 100.0


class PlugFlowReactorParameters(TransportParameters):
    """The defaults are the paper's Table 2, taken literally."""

    length: float = Field(2.0, gt=0)
    """L, the length of the reactor, in m."""
    initial_velocity: float = Field(1.0, gt=0)
    """The run starts from the steady profile at this velocity, in m/min."""
    volume: float = Field(2.0, gt=0)
    """Vr, the volume of the reactor, in l."""
    rate_1: float = Field(3e12, ge=0)
    """k10, the pre-exponential factor of A → B, in 1/min."""
    rate_2: float = Field(8e11, ge=0)
    """k20, the pre-exponential factor of B → C, in 1/min."""
    activation_1: float = Field(2e4, ge=0)
    """E1, the activation energy of A → B, in kcal/kmol."""
    activation_2: float = Field(2e4, ge=0)
    """E2, the activation energy of B → C, in kcal/kmol."""
    enthalpy_1: float = -4e4
    """ΔH1, the enthalpy of A → B, in kcal/kmol. Negative gives off heat."""
    enthalpy_2: float = -2e5
    """ΔH2, the enthalpy of B → C, in kcal/kmol."""
    heat_capacity: float = Field(231.0, gt=0)
    """ρ·cp, the fluid's heat capacity by volume, in kcal/(l K)."""
    heat_transfer: float = Field(2e4, ge=0)
    """Uw, the heat transfer to the jacket, in kcal/(min K)."""
    jacket_temp: float = Field(350.0, gt=COLDEST)
    """Tj at the start, and for as long as nothing sets the input of that name, in K."""
    inlet_temp: float = Field(350.0, gt=COLDEST)
    """The feed's temperature at the start, and until that input is set, in K."""
    inlet_a: float = Field(1.0, ge=0)
    """The feed's concentration of A at the start, and until that input is set, in mol/l."""
    inlet_b: float = Field(0.0, ge=0)
    """The feed's concentration of B, in mol/l."""


class PlugFlowReactor(Transport):
    """A jacketed tube with the reactions A → B → C. The velocity, in m/min, sets the yield of B."""

    params: PlugFlowReactorParameters

    jacket_temp: float = input_port("Tj, the jacket's temperature", unit="K", default=350.0)
    inlet_temp: float = input_port("The feed's temperature", unit="K", default=350.0)
    inlet_a: float = input_port("The feed's concentration of A", unit="mol/l", default=1.0)

    reactant: Vector = output_port("The concentration of A in each cell", unit="mol/l")
    temperature: Vector = output_port("The temperature in each cell", unit="K")

    fouling: float = malfunction(
        "The share of the heat transfer that is lost", typical=0.1, share=True
    )

    time_unit = 60.0
    controlled = 1

    def configure(self) -> None:
        p = self.params
        self._factors = np.array([[p.rate_1], [p.rate_2]])
        self._activations = np.array([[p.activation_1], [p.activation_2]]) / GAS_CONSTANT
        self._heats = (-p.enthalpy_1 / p.heat_capacity, -p.enthalpy_2 / p.heat_capacity)
        self._clean_cooling = p.heat_transfer / (p.heat_capacity * p.volume)
        super().configure()

    def reset(self) -> None:
        p = self.params
        self.jacket_temp, self.inlet_temp, self.inlet_a = p.jacket_temp, p.inlet_temp, p.inlet_a
        super().reset()

    def inlet(self) -> list[float]:
        return [max(self.inlet_a, 0.0), self.params.inlet_b, self.inlet_temp]  # eq. 67

    def rates(self, fields: Vector) -> Vector:
        first, second = self._constants(fields[2]) * fields[:2]
        heat = self._heats[0] * first + self._heats[1] * second
        cooling = self._cooling() * (self.jacket_temp - fields[2])
        return np.array([-first, first - second, heat + cooling])  # eqs. 64 to 66

    def react(self, carried: Vector, h: float) -> Vector:
        # Each loss is implicit, and each gain is the loss before it. So moles and heat balance, and
        # nothing turns negative, even when the reactor runs away and k reaches 1e9 per minute.
        k1, k2 = h * self._constants(self.fields[2])
        cooling = h * self._cooling()
        a = carried[0] / (1 + k1)
        first = k1 * a
        b = (carried[1] + first) / (1 + k2)
        heat = self._heats[0] * first + self._heats[1] * k2 * b
        return np.array([a, b, (carried[2] + heat + cooling * self.jacket_temp) / (1 + cooling)])

    def pace(self) -> float:
        return float(self._constants(np.array([self.params.jacket_temp])).max())

    def longest_substep(self, time: float) -> float:
        # The jacket sets the pace of the heat balance.
        return max(1 / max(self._clean_cooling, 10.0), time / IMPLICIT_SUBSTEPS)

    def _constants(self, temperature: Vector) -> Vector:
        """k1 and k2 in each cell, by eq. 69."""
        exponents: Vector = -self._activations / np.maximum(temperature, COLDEST)
        constants: Vector = self._factors * np.exp(exponents)
        return constants

    def _cooling(self) -> float:
        return self._clean_cooling * min(max(1 - self.fouling, 0.0), 1.0)

    def _publish(self) -> None:
        super()._publish()
        self.reactant, self.temperature = self.fields[0].copy(), self.fields[2].copy()

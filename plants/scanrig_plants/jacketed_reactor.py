"""A stirred vessel in a jacket, fed through a mixing valve from two or three media."""

import math

from pydantic import Field

from scanrig import Duration, Parameters, Plant, input_port, malfunction, output_port, state

STEPS_PER_TIME_CONSTANT = 10
MAX_SUBSTEPS = 10_000


class JacketedReactorParameters(Parameters):
    """The defaults are the batch reactor of Štampar, Sokolič and Karer."""

    mass: float = Field(550.0, gt=0)
    """Contents before any dose, m, in kg."""
    heat_capacity: float = Field(4200.0, gt=0)
    """Of the contents, c, in J/(kg·K). Assumed."""
    heat_transfer: float = Field(1391.6, gt=0)
    """From jacket to contents, US, in W/K. Assumed; it gives the paper's 1660 s."""
    jacket_mass: float = Field(84.0, gt=0)
    """Liquid in the jacket, mj, in kg. Assumed."""
    jacket_heat_capacity: float = Field(3500.0, gt=0)
    """Of that liquid, cj, in J/(kg·K). Assumed."""
    flow: float = Field(2.0, gt=0)
    """Through the jacket, Φ, in kg/s. Assumed; it gives the paper's 35 s."""
    glycol_temp: float = -25.0
    """The coldest medium, in °C."""
    cold_temp: float = 5.0
    """The middle medium, in °C."""
    hot_temp: float = 140.0
    """The hottest medium, in °C."""
    ripple: float = Field(0.0, ge=0)
    """Amplitude of a sine on the temperature of every medium, in K."""
    ripple_period: Duration = Field(600.0, gt=0)
    """Period of that sine."""
    loss: float = Field(0.0, ge=0)
    """From the contents to the room, in W/K."""
    ambient_temp: float = 22.0
    """The room, in °C."""
    valve_lag: Duration = 0.0
    """Time constant of the mixing valve, TA."""
    initial_temp: float = 0.0
    """Contents and jacket at the start, in °C."""


class JacketedReactor(Plant):
    """A jacketed reactor. A mixing valve blends the open medium into the jacket's circuit."""

    params: JacketedReactorParameters

    valve: float = input_port("Mixing valve", unit="%")
    glycol: bool = input_port("Glycol valve", default=False)
    cold: bool = input_port("Cold medium's valve", default=False)
    hot: bool = input_port("Hot medium's valve", default=False)
    load: float = input_port("Heat released in the contents", unit="W", default=0.0)

    core_temp: float = output_port("Temperature of the contents, T", unit="°C")
    jacket_temp: float = output_port("Temperature of the jacket, Tj", unit="°C")
    valve_position: float = output_port("Where the mixing valve really is", unit="%")

    dose: float = state(0.0, "Liquid to mix in at once", unit="kg", settable=True)
    dose_temp: float = state(20.0, "Temperature of that liquid", unit="°C", settable=True)
    dosed: float = state(0.0, "Liquid added so far", unit="kg")
    ripple_phase: float = state(0.0, "Phase of the ripple", unit="rad")

    glycol_loss: float = malfunction("Share of the glycol's flow that is lost", share=True)
    cold_loss: float = malfunction("Share of the cold medium's flow that is lost", share=True)
    hot_loss: float = malfunction("Share of the hot medium's flow that is lost", share=True)
    fouling: float = malfunction("Share of the heat transfer that is lost", typical=0.5, share=True)
    exotherm: float = malfunction("Self-heating of the contents", unit="K/h", typical=60.0)

    def configure(self) -> None:
        p = self.params
        self._jacket_capacity = p.jacket_mass * p.jacket_heat_capacity
        self._flow_capacity = p.flow * p.jacket_heat_capacity
        self._media_temps = p.glycol_temp, p.cold_temp, p.hot_temp
        fastest_rate = max(
            p.flow / p.jacket_mass + p.heat_transfer / self._jacket_capacity,
            (p.heat_transfer + p.loss) / (p.mass * p.heat_capacity),
            math.tau / p.ripple_period if p.ripple else 0.0,
            1 / max(p.valve_lag, 1.0) if p.valve_lag else 0.0,
        )
        self._longest_step = 1 / (STEPS_PER_TIME_CONSTANT * fastest_rate)

    def reset(self) -> None:
        self.core_temp = self.jacket_temp = self.params.initial_temp

    def step(self, dt: float) -> None:
        if self.dose:
            self._mix_in()
        if dt <= self._longest_step:
            self._advance(dt)
            return
        substeps = min(math.ceil(dt / self._longest_step), MAX_SUBSTEPS)
        for _ in range(substeps):
            self._advance(dt / substeps)

    def _mix_in(self) -> None:
        added, self.dose = max(self.dose, 0.0), 0.0
        self.dosed += added
        share = added / (self.params.mass + self.dosed)
        self.core_temp += share * (self.dose_temp - self.core_temp)

    def _advance(self, dt: float) -> None:
        """Eqs. 1 to 3 by the trapezoidal rule, which is stable for any step and conserves heat."""
        p, core, jacket = self.params, self.core_temp, self.jacket_temp
        opening = self._move_valve(dt)
        supply, medium_temp = self._medium(dt)
        inflow = self._flow_capacity * opening * supply
        wall = p.heat_transfer * _left(self.fouling) if self.fouling else p.heat_transfer
        capacity = (p.mass + self.dosed) * p.heat_capacity

        through_wall = wall * (jacket - core)
        into_jacket = inflow * (medium_temp - jacket) - through_wall
        into_core = through_wall + self.load - p.loss * (core - p.ambient_temp)
        into_core += capacity * self.exotherm / 3600

        coupling = wall / 2
        of_jacket = self._jacket_capacity / dt + inflow / 2 + coupling
        of_core = capacity / dt + p.loss / 2 + coupling
        determinant = of_jacket * of_core - coupling * coupling
        self.jacket_temp += (of_core * into_jacket + coupling * into_core) / determinant
        self.core_temp += (of_jacket * into_core + coupling * into_jacket) / determinant

    def _move_valve(self, dt: float) -> float:
        """The mean opening over the step, from 0 to 1."""
        asked, lag = self.valve, self.params.valve_lag
        if not 0.0 <= asked <= 100.0:
            asked = 100.0 if asked > 100.0 else 0.0
        if not lag:
            self.valve_position = asked
            return asked / 100
        moved = (asked - self.valve_position) * -math.expm1(-dt / lag)
        self.valve_position += moved
        return (asked - moved * lag / dt) / 100

    def _medium(self, dt: float) -> tuple[float, float]:
        """The share of the full flow that is on offer, and its temperature. Open media blend."""
        p = self.params
        ripple = 0.0
        if p.ripple:
            turn = math.tau * dt / p.ripple_period
            ripple = p.ripple * math.sin(self.ripple_phase + turn / 2)
            self.ripple_phase = (self.ripple_phase + turn) % math.tau
        glycol = _left(self.glycol_loss) if self.glycol else 0.0
        cold = _left(self.cold_loss) if self.cold else 0.0
        hot = _left(self.hot_loss) if self.hot else 0.0
        if not (total := glycol + cold + hot):
            return 0.0, 0.0
        glycol_temp, cold_temp, hot_temp = self._media_temps
        blend = (glycol * glycol_temp + cold * cold_temp + hot * hot_temp) / total
        return (total if total < 1.0 else 1.0), blend + ripple


def _left(lost: float) -> float:
    return 1.0 - min(max(lost, 0.0), 1.0) if lost else 1.0

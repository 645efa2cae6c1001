"""The steam-jacketed heat exchanger of Maida, Paulen and Corriou, eqs. 56 to 58."""

from pydantic import Field

from scanrig import Vector, input_port, malfunction
from scanrig_plants.flow.transport import IMPLICIT_SUBSTEPS, Transport, TransportParameters


class HeatExchangerParameters(TransportParameters):
    """The defaults are the paper's Table 1. All are dimensionless."""

    heat_transfer: float = Field(2.0, gt=0)
    """H, the rate at which the fluid takes on the jacket's temperature, in 1/s."""
    jacket_temp: float = 5.0
    """Tj at the start, and for as long as nothing sets the input of that name."""
    inlet_temp: float = 0.0
    """Tin at the start, and for as long as nothing sets the input of that name."""
    initial_velocity: float = Field(2.0, gt=0)
    """The run starts from the steady profile at this velocity, in lengths per second."""


class HeatExchanger(Transport):
    """A tube in a steam jacket. The velocity of the flow sets the outlet temperature."""

    params: HeatExchangerParameters

    jacket_temp: float = input_port("Tj, the temperature of the steam", default=5.0)
    inlet_temp: float = input_port("Tin, the temperature of the feed", default=0.0)

    fouling: float = malfunction(
        "The share of the heat transfer that is lost", typical=0.3, share=True
    )

    def reset(self) -> None:
        self.jacket_temp, self.inlet_temp = self.params.jacket_temp, self.params.inlet_temp
        super().reset()

    def inlet(self) -> list[float]:
        return [self.inlet_temp]

    def rates(self, fields: Vector) -> Vector:
        return self._transfer() * (self.jacket_temp - fields)  # eq. 56

    def react(self, carried: Vector, h: float) -> Vector:
        exchange = h * self._transfer()
        return (carried + exchange * self.jacket_temp) / (1 + exchange)

    def pace(self) -> float:
        return self.params.heat_transfer

    def longest_substep(self, time: float) -> float:
        return max(0.05 / self.params.heat_transfer, time / IMPLICIT_SUBSTEPS)

    def _transfer(self) -> float:
        return self.params.heat_transfer * min(max(1 - self.fouling, 0.0), 1.0)

"""A centrifugal pump, solved together with the valve that throttles it."""

import math

from pydantic import Field

from scanrig import Parameters, Plant, input_port, malfunction, output_port


class PumpParameters(Parameters):
    """With n and x from 0 to 1, flow = max_flow √((n² − p / P) / (1 − a + a / x²))."""

    max_flow: float = Field(100.0, ge=0)
    """The flow at full speed, with the valve open and no back pressure, in L/min."""
    shutoff_pressure: float = Field(2.0, gt=0)
    """P, what it makes at full speed against a shut valve, in bar."""
    authority: float = Field(0.25, gt=0, le=1)
    """a, the share of that pressure which the open valve takes at `max_flow`."""


class Pump(Plant):
    """A centrifugal pump with a check valve, so that nothing flows backwards."""

    params: PumpParameters

    speed: float = input_port("n, the speed of its motor", unit="%")
    opening: float = input_port("x, the opening of the valve in its line", unit="%", default=100.0)
    back_pressure: float = input_port("p, what it pumps against", unit="bar", default=0.0)
    flow: float = output_port("What it moves, if it is fed: a tank's `demand`", unit="L/min")
    pressure: float = output_port("What it makes ahead of the valve", unit="bar")

    worn_impeller: float = malfunction(
        "This share of its pressure is lost", typical=0.4, share=True
    )
    air_lock: float = malfunction("It turns, but moves nothing")

    def step(self, dt: float) -> None:
        self.take_first_inputs()

    def take_first_inputs(self) -> None:
        p, opening = self.params, min(max(self.opening / 100, 0.0), 1.0)
        sound = 0.0 if self.air_lock else min(max(1 - self.worn_impeller, 0.0), 1.0)
        made = sound * (max(self.speed, 0.0) / 100) ** 2
        spare = 0.0 if self.air_lock else max(made - self.back_pressure / p.shutoff_pressure, 0.0)
        share = opening * math.sqrt(spare / ((1 - p.authority) * opening**2 + p.authority))
        self.flow = p.max_flow * share
        self.pressure = p.shutoff_pressure * max(made - (1 - p.authority) * share**2, 0.0)

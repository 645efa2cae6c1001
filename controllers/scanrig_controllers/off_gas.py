"""A culture's respiration, from the gas that goes in and the gas that comes out."""

import math

from pydantic import Field

from scanrig import Block, Duration, NoResult, Parameters, input_port, output_port, state

_LEAST_INERT = 0.02
"""Below this share of inert gas, the analyser's error swamps the balance."""
_MINUTE = 60.0
_MMOL_PER_HOUR = 60_000.0
"""One mol/min."""


class OffGasParameters(Parameters):
    """Flows are of dry gas, in normal L/min."""

    air_o2: float = Field(20.95, gt=0, lt=100)
    """Oxygen in the air, in %."""
    air_co2: float = Field(0.04, ge=0, lt=100)
    """Carbon dioxide in the air, in %."""
    oxygen_purity: float = Field(100.0, gt=0, le=100)
    """Oxygen in the gas on `oxygen`, in %. The rest is inert."""
    water: float = Field(0.0, ge=0, lt=100)
    """Water vapour in the gas at the analyser, in %."""
    molar_volume: float = Field(22.414, gt=0)
    """Litres in a mole as the flow meters count them: 22.414 at 0 °C, 24.055 at 20 °C."""
    headspace: float = Field(0.0, ge=0)
    """The gas in the vessel, in normal L. With it, a change of the mix is not taken for uptake."""
    analyser_lag: Duration = 0.0
    """The analyser's time constant. The flows are lagged by as much."""
    smoothing: Duration = 0.0
    """The time constant of the filter on OUR and CER. `headspace` needs it."""
    least_our: float = Field(1.0, gt=0)
    """Below this OUR, in mmol/L/h, RQ would be noise, and is 0."""


class OffGas(Block):
    """OUR, CER and RQ by the inert-gas balance, with air, oxygen, nitrogen and CO2 going in.

    The outflow is the inert gas going in / (1 − o2 − co2). The headspace is taken to be well mixed.
    """

    params: OffGasParameters

    air: float = input_port("Air going in", unit="L/min")
    oxygen: float = input_port("Oxygen going in", unit="L/min", default=0.0)
    nitrogen: float = input_port("Nitrogen going in", unit="L/min", default=0.0)
    carbon_dioxide: float = input_port("Carbon dioxide going in", unit="L/min", default=0.0)
    o2: float = input_port("Oxygen in the off-gas", unit="%")
    co2: float = input_port("Carbon dioxide in the off-gas", unit="%")
    volume: float = input_port("The liquid in the vessel", unit="L")
    our: float = output_port("Oxygen uptake rate", unit="mmol/L/h")
    cer: float = output_port("Carbon dioxide evolution rate", unit="mmol/L/h")
    rq: float = output_port("Respiratory quotient, CER / OUR")

    inflows: list[float] = state([0.0] * 3, "O2, CO2 and inert gas going in, lagged", unit="L/min")
    shares: list[float] = state([0.0] * 3, "Their shares of the off-gas in the last step")
    age: float = state(0.0, "Time since the balance began, or began again", unit="s")

    def configure(self) -> None:
        if self.params.headspace and not self.params.smoothing:
            raise ValueError('"headspace" amplifies noise; set "smoothing" too, such as "2min"')

    def step(self, now: float, dt: float) -> None:
        p = self.params
        inflows, dry = self._going_in(), 100 - p.water
        shares = [self.o2 / dry, self.co2 / dry, 1 - (self.o2 + self.co2) / dry]
        if sum(inflows) <= 0:
            raise NoResult("no gas is flowing")
        if min(shares[2], inflows[2] / sum(inflows)) < _LEAST_INERT:
            raise NoResult("too little inert gas for a balance")
        if self.volume <= 0:
            raise NoResult("the vessel is empty")
        if self.fresh:
            self.inflows, self.shares, self.age = inflows, shares, 0.0
        lag = _share_of_step(dt, p.analyser_lag)
        self.inflows = [
            old + lag * (new - old) for old, new in zip(self.inflows, inflows, strict=True)
        ]
        # What went in and did not stay in the headspace has either left or been used.
        o2, co2, inert = (
            flow - p.headspace * (share - before) * _MINUTE / dt
            for flow, share, before in zip(self.inflows, shares, self.shares, strict=True)
        )
        leaving = [(share + before) / 2 for share, before in zip(shares, self.shares, strict=True)]
        self.shares, self.age = shares, self.age + dt
        outflow = inert / leaving[2]
        scale = _MMOL_PER_HOUR / p.molar_volume / self.volume
        weight = max(_share_of_step(dt, p.smoothing), dt / self.age)
        self.our += weight * (scale * (o2 - outflow * leaving[0]) - self.our)
        self.cer += weight * (scale * (outflow * leaving[1] - co2) - self.cer)
        self.rq = self.cer / self.our if self.our >= p.least_our else 0.0

    def _going_in(self) -> list[float]:
        p = self.params
        o2 = (self.air * p.air_o2 + self.oxygen * p.oxygen_purity) / 100
        co2 = self.air * p.air_co2 / 100 + self.carbon_dioxide
        return [o2, co2, self.air + self.oxygen + self.nitrogen + self.carbon_dioxide - o2 - co2]


def _share_of_step(dt: float, time_constant: float) -> float:
    """How much of a step a first-order lag covers in `dt`."""
    return -math.expm1(-dt / time_constant) if time_constant else 1.0

"""An open tank, which keeps the books on its liquid."""

from pydantic import Field

from scanrig import Parameters, Plant, input_port, malfunction, output_port

_BAR_PER_METRE = 0.0980665
"""Of water."""


class TankParameters(Parameters):
    """Its size, and what it holds at first."""

    capacity: float = Field(100.0, gt=0)
    """What it holds when full, in L."""
    height: float = Field(1.0, gt=0)
    """The depth of the liquid when full, in m of water."""
    initial_level: float = Field(0.0, ge=0, le=100)
    """The level at the start, in percent."""


class Tank(Plant):
    """A tank with straight walls. It gives no more than it has, and spills what it cannot hold."""

    params: TankParameters

    inflow: float = input_port("What runs in. Below 0 counts as 0", unit="L/min", default=0.0)
    demand: float = input_port("What pumps and valves would take out", unit="L/min", default=0.0)
    level: float = output_port("How full it is", unit="%")
    volume: float = output_port("What it holds", unit="L")
    pressure: float = output_port("The pressure at its bottom", unit="bar")
    outflow: float = output_port("What they get: wire this to whatever comes next", unit="L/min")
    supplied: float = output_port("outflow / demand, to share the outflow among several takers")
    overflow: float = output_port("What runs over the rim", unit="L/min")
    lost: float = output_port("All that has run over or leaked", unit="L")

    leak: float = malfunction("It loses this much until it is empty", unit="L/min", typical=5.0)
    blocked: float = malfunction("This share of the demand is not met", typical=0.8, share=True)

    def reset(self) -> None:
        self._hold(self.params.capacity * self.params.initial_level / 100)
        self.supplied = float(self.volume > 0)

    def state_outputs(self) -> tuple[str, ...]:
        return "level", "volume", "pressure", "lost"

    def step(self, dt: float) -> None:
        minutes, unblocked = dt / 60, min(max(1 - self.blocked, 0.0), 1.0)
        at_hand = self.volume + max(self.inflow, 0.0) * minutes
        demand, leak = max(self.demand, 0.0), max(self.leak, 0.0)
        wanted = (demand * unblocked + leak) * minutes
        share = at_hand / wanted if wanted > at_hand else float(at_hand > 0)
        left = max(at_hand - wanted, 0.0)
        spilled = max(left - self.params.capacity, 0.0)
        self.supplied = share * unblocked
        self.outflow, self.overflow = demand * self.supplied, spilled / minutes
        self.lost += spilled + leak * share * minutes
        self._hold(min(left, self.params.capacity))

    def _hold(self, volume: float) -> None:
        share = volume / self.params.capacity
        self.volume, self.level = volume, 100 * share
        self.pressure = _BAR_PER_METRE * self.params.height * share

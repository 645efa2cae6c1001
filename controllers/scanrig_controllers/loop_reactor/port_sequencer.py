"""The block that moves a loop reactor's feed from port to port."""

import math
from typing import Any

from pydantic import Field

from scanrig import Block, Limit, Parameters, alarm, input_port, output_port, state


class PortSequencerParameters(Parameters):
    """The ring."""

    units: int = Field(ge=2, le=1000)
    """N: the number of ports round the loop."""


class PortSequencer(Block):
    """Advances the feed by one port every 1 / (N · velocity) seconds, on the nearest scan.

    It carries on at the last good velocity while that input is bad: a feed that stops moving
    blows the pulse out within one lap.

    After manual, a force or an interlock, the port that was set gets a whole turn.
    """

    params: PortSequencerParameters

    velocity: float = input_port("Vsw: the switch velocity", unit="loops/s", feedback=True)

    port: float = output_port("The unit to feed, from 1", manipulated=True)
    progress: float = output_port("The share of this port's turn that has passed")

    too_fast: bool = alarm("The switch velocity asks for more than one port per scan")

    rate: float = state(0.0, "The pace since the last scan", unit="ports/s")
    travelled: float = state(0.0, "How far the feed should be past this port", unit="ports")

    def configure(self) -> None:
        units, port, velocity = (
            self.params.units,
            self.wired.get("port"),
            self.wired.get("velocity"),
        )
        if port and port.range and (port.range[0] > 1 or port.range[1] < units):
            raise ValueError(f'the range of "{port.tag}" must hold the ports 1 to {units}')
        if velocity and velocity.range and units * velocity.range[1] * self.period > 1:
            raise ValueError(
                f'at the top of the range of "{velocity.tag}" a port would be fed for less than '
                f"one scan; shorten the task's period to {1 / (units * velocity.range[1]):.3g} s"
            )

    def reset(self) -> None:
        self.port = 1.0

    def needs(self, port: str) -> bool:
        return False

    def step(self, now: float, dt: float) -> None:
        units = self.params.units
        self.travelled += self.rate * dt
        self.rate = units * max(self.velocity, 0.0)
        self.too_fast = self.rate * self.period > 1
        if self.rate and self.travelled >= 1 - self.rate * self.period / 2:
            self.port = self.port % units + 1
            # Dropping the remainder would slow the feed by half a scan per switch. After a long
            # overrun the ports are caught up with one by one; whole laps need no catching up.
            self.travelled = math.fmod(self.travelled - 1, units)
        self.progress = min(max(self.travelled, 0.0), 1.0)

    def track(self, port: str, applied: Any, limit: Limit) -> None:
        if port != "port":
            return
        self.port = float(round(min(max(applied, 1), self.params.units)))
        if limit is Limit.HELD:
            self.travelled = self.progress = 0.0
            self.pass_up("velocity", self.velocity, Limit.HELD)

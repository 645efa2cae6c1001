"""An on/off valve and a control valve. They share a stem that travels, and the flow past it."""

import math
from typing import Literal

from pydantic import Field

from scanrig import Duration, Parameters, Plant, input_port, malfunction, output_port, state

_ROUNDING = 1e-9
"""In percent. A position is a sum of steps, so it misses a mark that it should just reach."""


class ValveParameters(Parameters):
    """What both valves have."""

    max_flow: float = Field(100.0, ge=0)
    """The flow when fully open with a drop of 1 bar, in L/min. That is 16.7 times its Kv."""
    travel_time: Duration = 0.0
    """How long a full stroke takes."""
    fails_open: bool = False
    """Its spring opens it, so it starts open, and opens on a loss of air."""


class Valve(Plant):
    """A stem that moves at a steady rate. Nothing flows backwards."""

    params: ValveParameters

    pressure_drop: float = input_port("The pressure across it", unit="bar", default=1.0)
    position: float = output_port("Where the stem is", unit="%")
    opening: float = output_port("How much it lets through, as the mean of the step", unit="%")
    flow: float = output_port("max_flow × opening × √pressure_drop", unit="L/min")

    seized: float = malfunction("The stem stays where it is")
    sluggish: float = malfunction("A stroke takes this much longer", unit="s", typical=20.0)
    passing: float = malfunction("It lets this much through when shut", unit="%", typical=5.0)
    air_loss: float = malfunction("The spring takes it to its end, whatever the command")

    def reset(self) -> None:
        self.position = self._at_rest()

    def take_first_inputs(self) -> None:
        self._let_through(self._opening_at(self.position))

    def state_outputs(self) -> tuple[str, ...]:
        return ("position",) if self.params.travel_time else ()

    def _travel(self, target: float, dt: float) -> None:
        start, stroke = self.position, self.params.travel_time + max(self.sluggish, 0.0)
        target = start if self.seized else self._at_rest() if self.air_loss else target
        needed = abs(target - start) / 100 * stroke
        end = target if needed <= dt else start + (target - start) * dt / needed
        self.position = end = target if abs(target - end) < _ROUNDING else end
        # Simpson's rule over the way, so that the volume let through hardly depends on `dt`.
        first, middle, last = map(self._opening_at, (start, (start + end) / 2, end))
        moving = min(needed / dt, 1.0)
        self._let_through(moving * (first + 4 * middle + last) / 6 + (1 - moving) * last)

    def _let_through(self, opening: float) -> None:
        self.opening = opening
        self.flow = self.params.max_flow * opening / 100 * math.sqrt(max(self.pressure_drop, 0.0))

    def _opening_at(self, position: float) -> float:
        return min(max(position, self.passing), 100.0)

    def _at_rest(self) -> float:
        return 100.0 if self.params.fails_open else 0.0


class OnOffValveParameters(ValveParameters):
    """The valve, its actuator and its limit switches."""

    travel_time: Duration = 2.0
    """How long a full stroke takes."""
    switch_band: float = Field(2.0, ge=0, lt=50)
    """A limit switch is made within this much of its end, in percent of the stroke."""


class OnOffValve(Valve):
    """A valve that is open or shut, with a limit switch at each end."""

    params: OnOffValveParameters

    command: bool = input_port("Energises it: true opens it, or shuts one that `fails_open`")
    opened: bool = output_port("The limit switch at the open end")
    closed: bool = output_port("The limit switch at the shut end")

    no_opened: float = malfunction("The switch at the open end is never made")
    no_closed: float = malfunction("The switch at the shut end is never made")

    def reset(self) -> None:
        super().reset()
        self._switch()

    def state_outputs(self) -> tuple[str, ...]:
        return ("position", "opened", "closed") if self.params.travel_time else ()

    def step(self, dt: float) -> None:
        self._travel(100 - self._at_rest() if self.command else self._at_rest(), dt)
        self._switch()

    def _switch(self) -> None:
        band = self.params.switch_band + _ROUNDING
        self.opened = self.position >= 100 - band and not self.no_opened
        self.closed = self.position <= band and not self.no_closed


class ControlValveParameters(ValveParameters):
    """The valve, its trim and its friction."""

    characteristic: Literal["linear", "equal_percentage", "quick_opening"] = "linear"
    """The opening at the position x, from 0 to 1: x, (Rˣ − 1) / (R − 1), or √x."""
    rangeability: float = Field(50.0, gt=1, le=1e6)
    """R, of the equal-percentage trim."""
    stiction: float = Field(0.0, ge=0, lt=100)
    """It sticks until the command has moved by more than this, in percent, and then slips to it."""
    backlash: float = Field(0.0, ge=0, lt=100)
    """The play that a reversal takes up before the stem moves, in percent."""


class ControlValve(Valve):
    """A throttling valve. A command of 0 or 100 % drives it home, through friction and play."""

    params: ControlValveParameters

    command: float = input_port("How far it should open", unit="%")

    sticky: float = malfunction("This much more stiction", unit="%", typical=5.0)
    clogged: float = malfunction("This share of the opening is lost", typical=0.5, share=True)

    actuator: float = state(0.0, "The command to which it last slipped", unit="%")
    target: float = state(0.0, "Where that leaves the stem, after the play", unit="%")

    def reset(self) -> None:
        super().reset()
        self.actuator = self.target = self.position

    def step(self, dt: float) -> None:
        p = self.params
        if not 0 < self.command < 100:
            self.actuator = self.target = min(max(self.command, 0.0), 100.0)
        elif abs(self.command - self.actuator) > p.stiction + self.sticky:
            self.actuator, play = self.command, p.backlash / 2
            self.target = min(max(self.target, self.actuator - play), self.actuator + play)
        self._travel(self.target, dt)

    def _opening_at(self, position: float) -> float:
        p, share = self.params, position / 100
        if p.characteristic == "equal_percentage":
            share = (p.rangeability**share - 1) / (p.rangeability - 1)
        elif p.characteristic == "quick_opening":
            share = math.sqrt(share)
        return super()._opening_at(100 * share) * min(max(1 - self.clogged, 0.0), 1.0)

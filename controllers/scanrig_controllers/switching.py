"""Blocks for on/off actuators: a two-point controller and a time-proportioning output."""

from typing import Literal

from pydantic import Field

from scanrig import TOLERANCE, Block, Duration, Limit, Parameters, input_port, output_port, state


class OnOffParameters(Parameters):
    """The output switches half the hysteresis above and below the setpoint."""

    hysteresis: float = Field(ge=0)
    """The distance between the two switching points, in units of the measurement."""
    action: Literal["reverse", "direct"] = "reverse"
    """On below the setpoint ("reverse", heating) or above it ("direct", cooling)."""
    min_on: Duration = 0.0
    """The least time on. Interlocks and the safe value do not wait for it."""
    min_off: Duration = 0.0
    """The least time off, as a compressor needs."""


class OnOff(Block):
    """A two-point controller with hysteresis.

    It switches half the `hysteresis` above and below the setpoint. `min_on` and `min_off` count
    from when the output really switched, also if an interlock switched it.
    """

    params: OnOffParameters

    pv: float = input_port("Measurement")
    sp: float = input_port("Setpoint")
    out: bool = output_port("On or off", manipulated=True)

    was_on: bool = state(False, "What was applied before the last step")
    age: float | None = state(None, "Time since the actuator last switched", unit="s")

    def step(self, now: float, dt: float) -> None:
        p = self.params
        if self.out != self.was_on:
            self.was_on, self.age = self.out, 0.0
        if self.age is not None:
            self.age += dt
            if self.age < (p.min_on if self.out else p.min_off) - TOLERANCE:
                return
        need = self.sp - self.pv if p.action == "reverse" else self.pv - self.sp
        if abs(need) > p.hysteresis / 2:
            self.out = need > 0

    def track(self, port: str, applied: bool, limit: Limit) -> None:
        self.out = applied


class TimeProportioningParameters(Parameters):
    """One pulse in each cycle."""

    cycle: Duration = Field(gt=0)
    """The time from the start of one pulse to the next."""
    min_pulse: Duration = 0.0
    """The shortest pulse and the shortest pause. What is left out is made up for later."""


class TimeProportioning(Block):
    """Turns 0 to 100 % into the share of time that a switch is on.

    A pulse ends early if the duty drops.
    """

    params: TimeProportioningParameters

    x: float = input_port("Duty", unit="%", feedback=True)
    out: bool = output_port("The switch")

    phase: float = state(0.0, "Time since the cycle began", unit="s")
    owed: float = state(0.0, "On-time asked for and not yet given", unit="s")
    carried: float = state(0.0, "What was owed when the cycle began", unit="s")

    def configure(self) -> None:
        p = self.params
        if p.cycle < 2 * max(self.period, p.min_pulse) - TOLERANCE:
            raise ValueError('"cycle" must be at least twice the scan period and "min_pulse"')

    def step(self, now: float, dt: float) -> None:
        p, duty = self.params, min(max(self.x / 100, 0.0), 1.0)
        if not 0 < duty < 1:
            self.owed = self.carried = 0.0
            self.pass_up("x", 100 * duty, Limit.HIGH if duty else Limit.LOW)
        self.phase += dt
        shortest = p.min_pulse - 2 * TOLERANCE
        if self.fresh or self.phase >= p.cycle - TOLERANCE:
            self.phase = 0.0 if self.fresh else (self.phase + TOLERANCE) % p.cycle - TOLERANCE
            self.carried = self.owed = min(max(self.owed, -p.cycle), p.cycle)
            self.out = duty * p.cycle + self.carried >= max(shortest, self.period / 2)
        elif self.out and duty < 1 and shortest <= self.phase <= p.cycle - shortest:
            self.out = self.phase + self.period / 2 < duty * p.cycle + self.carried
        self.owed += (duty - self.out) * dt

    def track(self, port: str, applied: bool, limit: Limit) -> None:
        self.owed = self.carried = 0.0
        self.pass_up("x", 100.0 * applied if limit is Limit.HELD else self.x, limit)

"""The timers of IEC 61131-3, and one that adds up running time."""

from typing import Literal

from scanrig import TOLERANCE, Block, Duration, Parameters, input_port, output_port, state


class TimerParameters(Parameters):
    """A timer has a kind and a time."""

    kind: Literal["on_delay", "off_delay", "pulse", "accumulate"] = "on_delay"
    """TON, TOF, TP, or an on-delay that keeps its time while the input is false."""
    duration: Duration
    """The preset time, PT."""


class Timer(Block):
    """Delays, stretches or times a bool. It stands still while its input is bad.

    `out` is true once `x` has been for `duration` (on_delay), while `x` is and for `duration` after
    (off_delay), for `duration` from a rising edge with no retriggering (pulse), or once `x` has
    been for `duration` in all (accumulate).
    """

    params: TimerParameters

    x: bool = input_port("The signal, IN")
    clear: bool = input_port("Holds the timer at its start, with the output false", default=False)
    out: bool = output_port("The timed signal, Q")
    elapsed: float = output_port("Time counted so far, ET", unit="s")

    was_on: bool = state(False, "The input in the last step")

    def step(self, now: float, dt: float) -> None:
        kind, preset = self.params.kind, self.params.duration
        on, was_on = self.x and not self.clear, self.was_on
        self.was_on = on
        if self.clear:
            self.out, self.elapsed = False, 0.0
            return
        later = self.elapsed + dt
        match kind:
            case "on_delay":
                self.elapsed = min(later, preset) if on and was_on else 0.0
                self.out = on and self.elapsed >= preset - TOLERANCE
            case "accumulate":
                self.elapsed = later if was_on else self.elapsed
                self.out = self.elapsed >= preset - TOLERANCE and (on or self.elapsed > 0)
            case "off_delay":
                if on or was_on:
                    self.elapsed = 0.0
                elif self.out:
                    self.elapsed = min(later, preset)
                self.out = on or (self.out and self.elapsed < preset - TOLERANCE)
            case "pulse":
                if self.out:
                    self.elapsed = min(later, preset)
                    self.out = self.elapsed < preset - TOLERANCE
                elif not (on and was_on):
                    self.out, self.elapsed = on, 0.0

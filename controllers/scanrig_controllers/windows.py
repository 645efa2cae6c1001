"""Blocks that look back over a window of time: a slope, a rise, and a limit on a dose.

A window is kept as about `_SLICES` summaries, so its state is as small at 10 ms as at 10 s.
"""

import math

from pydantic import Field

from scanrig import (
    TOLERANCE,
    Block,
    Duration,
    Limit,
    Parameters,
    PositiveDuration,
    action,
    alarm,
    input_port,
    output_port,
    state,
)

_SLICES = 20
_FIRST, _LAST, _SUMMARY = 0, 1, 2
"""A slice is a list: the times of its first and last step, and then its block's summary."""
_RECOVERED = 0.8
"""The share of the limit that the dose must fall below to clear its alarm."""


class _Windowed(Block):
    """Keeps the slices of a window, on a clock that stands still while the block sits out."""

    clock: float = state(0.0, "Time since the window was last emptied", unit="s")
    slices: list[list[float]] = state([], "Summaries of the parts of the window, oldest first")

    def _empty(self) -> None:
        self.clock, self.slices = 0.0, []

    def _advance(self, dt: float, window: float, blank: list[float]) -> list[float]:
        """Forget what has left the window, and return this step's slice. A new one is `blank`."""
        self.clock += dt
        slices = self.slices
        while slices and self.clock - slices[0][_LAST] >= window - TOLERANCE:
            del slices[0]
        if not slices or self.clock - slices[-1][_FIRST] >= window / _SLICES - TOLERANCE:
            slices.append([self.clock, self.clock, *blank])
        slices[-1][_LAST] = self.clock
        return slices[-1]

    def _require_scans(self, window: float) -> None:
        if window < 2 * self.period - TOLERANCE:
            raise ValueError('"window" must be at least twice the scan period')


class SlopeParameters(Parameters):
    """The slope is that of the least-squares line through the window."""

    window: PositiveDuration
    """How far it looks back. A longer window is less noisy, and later."""
    per: PositiveDuration = 1.0
    """The time in the slope's unit, such as "1min"."""


class Slope(_Windowed):
    """The slope of a noisy signal. It is 0 until the window has filled, also after bad data."""

    params: SlopeParameters

    x: float = input_port("The signal")
    out: float = output_port("Its change in each `per`")
    ready: bool = output_port("The window has filled")

    def configure(self) -> None:
        self._require_scans(self.params.window)

    def step(self, now: float, dt: float) -> None:
        p = self.params
        if self.fresh:
            self._empty()
        newest = self._advance(dt, p.window, [0.0, 0.0, 0.0])
        count, time, x = newest[_SUMMARY:]
        count += 1
        newest[_SUMMARY:] = count, time + (self.clock - time) / count, x + (self.x - x) / count
        self.ready = self.clock >= p.window - TOLERANCE and len(self.slices) > 1
        self.out = self._fit() * p.per if self.ready else 0.0

    def _fit(self) -> float:
        means = [it[_SUMMARY:] for it in self.slices]
        middle = sum(count * time for count, time, _ in means) / sum(it[0] for it in means)
        together = sum(count * (time - middle) * (x - self.x) for count, time, x in means)
        return together / sum(count * (time - middle) ** 2 for count, time, _ in means)


class RiseParameters(Parameters):
    """The signal is smoothed first, so that noise makes neither a low nor a rise."""

    window: PositiveDuration
    """How far it looks back for the low."""
    smoothing: Duration = 0.0
    """The time constant of the filter on the signal."""


class Rise(_Windowed):
    """How far a signal stands above its recent low. After bad data it starts again from 0."""

    params: RiseParameters

    x: float = input_port("The signal")
    clear: bool = input_port("Forget the low while this is true", default=False)
    out: float = output_port("The rise above the low")
    low: float = output_port("The lowest smoothed value in the window")

    smoothed: float = state(0.0, "The filtered signal")

    def configure(self) -> None:
        self._require_scans(self.params.window)

    def step(self, now: float, dt: float) -> None:
        p = self.params
        if self.fresh:
            self._empty()
        # A plain mean at first, or one noisy reading would stand as the low for a whole window.
        share = max(-math.expm1(-dt / p.smoothing), dt / (self.clock + dt)) if p.smoothing else 1.0
        self.smoothed = (1 - share) * self.smoothed + share * self.x
        if self.clear or self.clock < p.smoothing:
            self.slices = []
        newest = self._advance(dt, p.window, [self.smoothed])
        newest[_SUMMARY] = min(newest[_SUMMARY], self.smoothed)
        self.low = min(it[_SUMMARY] for it in self.slices)
        self.out = self.smoothed - self.low


class DoseLimitParameters(Parameters):
    """A dose is the rate times the time, in `per`. A pump that is on or off has the rate 1."""

    limit: float = Field(gt=0)
    """The largest dose in any window, such as mL."""
    window: PositiveDuration
    """The time over which doses add up."""
    per: PositiveDuration
    """The time in the rate's unit, such as "1h" for mL/h."""
    effect: float | None = Field(None, gt=0)
    """How far `pv` must move towards `sp`, or how near to it it must be. More than its noise."""
    effect_within: float | None = Field(None, gt=0)
    """The dose that must bring that effect, or the alarm `no_effect` is raised."""


class DoseLimit(_Windowed):
    """Caps what a pump gives in any window of time, and alarms when it runs without effect.

    `at_limit` clears once the dose is below 80 % of the limit. `no_effect` is not judged while `pv`
    is bad. A dose counts for up to 5 % longer than the window, and does not age while the block
    sits out.
    """

    params: DoseLimitParameters

    x: float | bool = input_port("The rate that is asked for, or on and off", feedback=True)
    pv: float = input_port("The measurement that the dose should move", default=0.0)
    sp: float = input_port("Where it should move it to", default=0.0)
    out: float | bool = output_port("The pump")
    dosed: float = output_port("The dose in the window")

    last_dt: float = state(0.0, "The length of the last step", unit="s")
    worst: float = state(0.0, "The largest error since the last effect")
    in_vain: float = state(0.0, "The dose since the last effect")
    at_limit: bool = alarm("The pump has given all that it may for now: check what it doses")
    no_effect: bool = alarm("The pump runs without effect: check its bottle and its tube")

    def configure(self) -> None:
        p = self.params
        self._require_scans(p.window)
        given = [p.effect, p.effect_within, self.wired.get("pv"), self.wired.get("sp")]
        if any(given) and not all(given):
            raise ValueError(
                'to judge the effect, wire pv and sp, and set "effect" and "effect_within"'
            )
        if "x" in self.wired and self.wired["x"].length:
            raise ValueError("x must be a number or a bool, not a vector")

    def needs(self, port: str) -> bool:
        return port == "x"

    def step(self, now: float, dt: float) -> None:
        p = self.params
        self._advance(dt, p.window, [0.0])
        self.dosed, self.last_dt = sum(it[_SUMMARY] for it in self.slices), dt
        most = max(p.limit - self.dosed, 0.0) * p.per / dt
        capped = self.x > most + TOLERANCE
        if isinstance(self.x, bool):
            self.out = self.x and not capped
        else:
            self.out = min(self.x, most)
        if capped:
            self.pass_up("x", self.out, Limit.HIGH)
        self._book(max(self.out, 0.0))
        self.at_limit = capped or (self.at_limit and self.dosed > _RECOVERED * p.limit)
        if p.effect and p.effect_within:
            self._judge_effect(p.effect, p.effect_within)

    def track(self, port: str, applied: float | bool, limit: Limit) -> None:
        if port != "out":
            return
        if not self.fresh:
            self._book(max(applied, 0.0) - max(self.out, 0.0))
        self.pass_up("x", applied, limit)

    @action("Forget what was dosed, as after a change of bottle", name="reset")
    def forget(self) -> None:
        self.slices, self.dosed, self.in_vain, self.worst = [], 0.0, 0.0, 0.0
        self.at_limit = self.no_effect = False

    def _book(self, rate: float) -> None:
        dose = rate * self.last_dt / self.params.per
        self.slices[-1][_SUMMARY] += dose
        self.dosed += dose
        self.in_vain = max(self.in_vain + dose, 0.0)

    def _judge_effect(self, effect: float, within: float) -> None:
        if "bad" in self.flawed.values():
            self.in_vain = 0.0
            return
        error = abs(self.sp - self.pv)
        self.worst = max(self.worst, error)
        if error <= effect or error <= self.worst - effect:
            self.worst, self.in_vain, self.no_effect = error, 0.0, False
        elif self.in_vain >= within:
            self.no_effect = True

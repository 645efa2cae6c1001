"""Blocks that map a signal along straight lines: a table, and a split range."""

import math
from bisect import bisect_right
from itertools import pairwise

from pydantic import Field

from scanrig import (
    Block,
    Limit,
    Parameters,
    PositiveDuration,
    input_port,
    output_port,
    state,
    unknown,
)
from scanrig_controllers.ranges import range_of


class _Curve:
    """Straight lines between points of rising x, and level beyond the first and the last."""

    def __init__(self, xs: list[float], ys: list[float]) -> None:
        self.xs, self.ys = xs, ys
        self.rises = all(a <= b for a, b in pairwise(ys))
        self.falls = all(a >= b for a, b in pairwise(ys))

    def at(self, x: float) -> float:
        xs, ys = self.xs, self.ys
        if not xs[0] < x < xs[-1]:
            return ys[0] if x <= xs[0] else ys[-1]
        i = bisect_right(xs, x)
        return ys[i - 1] + (ys[i] - ys[i - 1]) * (x - xs[i - 1]) / (xs[i] - xs[i - 1])

    def source_of(self, y: float, near: float) -> float:
        """The x that gives `y`, or comes closest to it. Of several, the nearest to `near`."""
        y = min(max(y, min(self.ys)), max(self.ys))
        found = [
            min(max(near, x0), x1) if y0 == y1 else x0 + (x1 - x0) * (y - y0) / (y1 - y0)
            for (x0, y0), (x1, y1) in pairwise(zip(self.xs, self.ys, strict=True))
            if min(y0, y1) <= y <= max(y0, y1)
        ]
        return min(found, key=lambda x: abs(x - near))

    def limit_on_x(self, limit: Limit) -> Limit:
        """What a limit on y means for x."""
        if limit is Limit.HELD or self.rises:
            return limit
        return Limit.LOW if limit is Limit.HIGH else Limit.HIGH


class TableParameters(Parameters):
    """The curve is straight between its points, and level beyond its ends."""

    points: list[tuple[float, float]] = Field(min_length=2, max_length=1000)
    """Pairs of input and output, by rising input, such as [[0, 0], [50, 20], [100, 100]]."""


class LookupTable(Block):
    """A piecewise-linear curve. A controller that feeds it hears of the limits behind it."""

    params: TableParameters

    x: float = input_port("The input", feedback=True)
    out: float = output_port("The curve's value")

    def configure(self) -> None:
        xs, ys = map(list, zip(*self.params.points, strict=True))
        for before, after in pairwise(xs):
            if after <= before:
                raise ValueError(f"points: the inputs must rise, but {after:g} follows {before:g}")
        self._curve = _Curve(xs, ys)

    def step(self, now: float, dt: float) -> None:
        xs = self._curve.xs
        self.out = self._curve.at(self.x)
        if self.x >= xs[-1]:
            self.pass_up("x", xs[-1], Limit.HIGH)
        elif self.x <= xs[0]:
            self.pass_up("x", xs[0], Limit.LOW)

    def track(self, port: str, applied: float, limit: Limit) -> None:
        curve = self._curve
        # On a curve with a hump, a limit of the output does not say which way the input may go.
        if limit is Limit.HELD or curve.rises or curve.falls:
            self.pass_up("x", curve.source_of(applied, self.x), curve.limit_on_x(limit))


class Stage(Parameters):
    """One output moves from one value to another over a part of the input's range."""

    output: str
    """The name of its port in the block's `outputs`."""
    x: tuple[float, float]
    """The inputs at which the stage begins and ends, the lower first."""
    y: tuple[float, float] | None = None
    """The output at these two inputs. Default: the range of its tag."""


class SplitRangeParameters(Parameters):
    """Stages may follow each other, overlap, or leave a gap."""

    stages: list[Stage] = Field(min_length=1)
    """One for each output, such as { output = "stirrer", x = [0, 50], y = [300, 1200] }."""
    balance_time: PositiveDuration = 30.0
    """The time constant of an output's return to its line, after a hold or a change of stages."""


class SplitRange(Block):
    """Shares one controller's output among any number of actuators, without windup or a bump."""

    params: SplitRangeParameters
    open_outputs = True

    x: float = input_port("The controller's output", feedback=True)

    offsets: dict[str, float] = state({}, "How far each output still is from its line")
    resume_from: dict[str, float] = state({}, "The outputs that the next step continues")
    limits: dict[str, str] = state({}, "The outputs that did not get their way in this scan")
    applied: dict[str, float] = state({}, "What these outputs got")
    drawn: dict[str, list[float]] = state({}, "The ends of each line in the last step")

    def configure(self) -> None:
        ports = [port for port in self.wired if port != "x"]
        self._lines: dict[str, _Curve] = {}
        for stage in self.params.stages:
            port = stage.output
            if port not in ports:
                raise ValueError(f"stages: {unknown('wired output', port, ports)}")
            if port in self._lines:
                raise ValueError(f'stages: "{port}" has two; for a bent line, add a table block')
            self._lines[port] = self._line_of(stage)
        if idle := [port for port in ports if port not in self._lines]:
            raise ValueError(f'stages: the output "{idle[0]}" has none; add one for it')
        self._ends = {port: line.xs + line.ys for port, line in self._lines.items()}

    def step(self, now: float, dt: float) -> None:
        if self.drawn != self._ends:
            moved = [port for port in self._lines if port in self.drawn]
            self.resume_from = {port: getattr(self, port) for port in moved} | self.resume_from
            self.drawn = dict(self._ends)
        fade = math.exp(-dt / self.params.balance_time)
        offsets = {}
        for port, line in self._lines.items():
            on_line = line.at(self.x)
            if port in self.resume_from:
                offsets[port] = self.resume_from[port] - on_line
            elif abs(left := self.offsets.get(port, 0.0)) > 1e-6 * abs(line.ys[1] - line.ys[0]):
                offsets[port] = left * fade
            low, high = range_of(self, port)
            setattr(self, port, min(max(on_line + offsets.get(port, 0.0), low), high))
        self.offsets, self.resume_from, self.limits, self.applied = offsets, {}, {}, {}
        self._pass_reach()

    def track(self, port: str, applied: float, limit: Limit) -> None:
        self.limits[port], self.applied[port] = self._lines[port].limit_on_x(limit).value, applied
        if limit is Limit.HELD:
            self.resume_from[port] = applied
        held = [name for name in self._lines if self.limits.get(name) == Limit.HELD]
        if len(held) == len(self._lines) or (self.fresh and held):
            self.pass_up("x", self._best_fit(held), Limit.HELD)
        elif not self.fresh:
            self._pass_reach()

    def _line_of(self, stage: Stage) -> _Curve:
        where, (low, high) = f'the stage "{stage.output}"', range_of(self, stage.output)
        ys = stage.y or (low, high)
        if stage.x[0] >= stage.x[1]:
            raise ValueError(f"{where}: x must rise; for an output that falls, reverse y")
        if not math.isfinite(ys[0] - ys[1]):
            raise ValueError(f"{where} needs y = [FIRST, LAST], or a range on its tag")
        if ys[0] == ys[1]:
            raise ValueError(f"{where} would never move; give y two different values")
        if min(ys) < low or max(ys) > high:
            raise ValueError(f"{where}: y leaves the range of its tag, {low:g} to {high:g}")
        return _Curve(list(stage.x), list(ys))

    def _pass_reach(self) -> None:
        """Stop the controller only where no stage is left that could act in that direction."""
        bottom, top = math.inf, -math.inf
        for port, line in self._lines.items():
            limit, (first, last) = self.limits.get(port), line.xs
            if limit == Limit.HIGH:
                last = line.source_of(self.applied[port], self.x)
            elif limit == Limit.LOW:
                first = line.source_of(self.applied[port], self.x)
            if limit != Limit.HELD:
                bottom, top = min(bottom, first), max(top, last)
        if self.x >= top:
            self.pass_up("x", top, Limit.HIGH)
        elif self.x <= bottom:
            self.pass_up("x", bottom, Limit.LOW)

    def _best_fit(self, held: list[str]) -> float:
        """The input that comes closest to what the held outputs have."""
        lines = [(self._lines[port], self.applied[port]) for port in held]

        def misfit(x: float) -> tuple[float, float]:
            shares = (abs((line.at(x) - got) / (line.ys[1] - line.ys[0])) for line, got in lines)
            return round(sum(shares), 9), abs(x - self.x)

        return min([self.x, *(line.source_of(got, self.x) for line, got in lines)], key=misfit)

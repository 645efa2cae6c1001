"""A block that computes an expression of its inputs."""

import math
from typing import Any

from scanrig import Block, Expression, Limit, Parameters, Symbol, Vector, output_port

_NUDGE = 1e-6
_DOUBLINGS = 48
_REFINEMENTS = 40


class FormulaParameters(Parameters):
    """A formula is one expression."""

    expr: str
    """The result, from tags or the block's inputs by name, and `time` and `dt` in seconds."""


class Formula(Block):
    """Computes an expression. Controllers that feed it hear of the limits behind it."""

    params: FormulaParameters
    open_inputs = True

    out: float | bool | Vector = output_port("The result")

    @classmethod
    def named_inputs(cls, params: FormulaParameters) -> list[str]:
        try:
            return [it for it in Expression.names_in(params.expr) if it not in ("time", "dt")]
        except ValueError as error:
            raise ValueError(f"expr: {error}") from None

    def configure(self) -> None:
        self._ports = [port for port in self.wired if port != "out"]
        symbols = {"time": Symbol(len(self._ports)), "dt": Symbol(len(self._ports) + 1)}
        for slot, port in enumerate(self._ports):
            symbols[port] = Symbol(slot, self.wired[port].length, self.wired[port].states)
        wire = self.wired.get("out")
        if new := [it for it in self.named_inputs(self.params) if it not in symbols]:
            fix = "to add a tag, edit the project file and reload"
            raise ValueError(f'expr: "{new[0]}" is none of its inputs; {fix}')
        try:
            expression = Expression(self.params.expr, symbols, wire.states if wire else ())
        except ValueError as error:
            raise ValueError(f"expr: {error}") from None
        if wire and wire.length != expression.length:
            fix = f"set length = {expression.length}" if expression.length else "remove the length"
            gives = f"{expression.length} numbers" if expression.length else "one value"
            raise ValueError(f'expr gives {gives}; {fix} on tag "{wire.tag}"')
        self._evaluate = expression.evaluate
        self._clock = [0.0, self.period]

    def step(self, now: float, dt: float) -> None:
        self._clock = [now, dt]
        self.out = self._evaluate([*map(self.inputs.__getitem__, self._ports), now, dt])
        for port in self._steerable():
            self._report_dead_end(port)

    def track(self, port: str, applied: Any, limit: Limit) -> None:
        if self.fresh:
            # It sat this scan out, and the scan has told its sources so.
            return
        steerable = self._steerable()
        if limit is Limit.HELD:
            for name in self.cascaded:
                self.pass_up(name, self.inputs[name], limit)
        acting = {name: slope for name in steerable if (slope := self._local_slope(name))}
        for name in acting or (steerable if limit is Limit.HELD else ()):
            # Inputs that act together share the correction.
            goal = self._solve(name, self.out + (applied - self.out) / max(len(acting), 1))
            way = limit
            if limit is not Limit.HELD and acting[name] < 0:
                way = Limit.LOW if limit is Limit.HIGH else Limit.HIGH
            self.pass_up(name, goal, way)

    def _steerable(self) -> list[str]:
        """The numbers that controllers feed in, if the result is a number too."""
        if not self.cascaded or type(self.out) is not float:
            return []
        return [port for port in self.cascaded if type(self.inputs[port]) is float]

    def _at(self, port: str, x: float) -> float:
        """The result with one input replaced; NaN where it has none."""
        values = [x if name == port else self.inputs[name] for name in self._ports]
        try:
            return float(self._evaluate(values + self._clock))
        except (ArithmeticError, ValueError):
            return math.nan

    def _local_slope(self, port: str) -> float:
        x = self.inputs[port]
        nudge = _NUDGE * (abs(x) + 1)
        for step in (nudge, -nudge):
            if abs(slope := (self._at(port, x + step) - self._at(port, x)) / step) > 0:
                return float(slope)
        return 0.0

    def _report_dead_end(self, port: str) -> None:
        """An input that is clamped, or not selected, can act in one direction only."""
        if self._local_slope(port):
            return
        x = self.inputs[port]
        reach = 1e6 * (abs(x) + 1)
        up, down = (self._at(port, x + way * reach) != self.out for way in (1, -1))
        if up != down:
            # Behind min or max, the input takes over just where it passes the result.
            out = float(self.out)
            beyond = out + (1 if up else -1) * _NUDGE * (abs(out) + 1)
            takes_over = self._at(port, out) == out != self._at(port, beyond)
            self.pass_up(port, out if takes_over else x, Limit.LOW if up else Limit.HIGH)

    def _solve(self, port: str, target: float) -> float:
        """The nearest value of an input that gives `target`, or its present one if none does."""
        x: float = self.inputs[port]
        miss = self._at(port, x) - target
        reach = _NUDGE * (abs(x) + 1)
        for _ in range(_DOUBLINGS if abs(miss) > 1e-12 * (abs(target) + 1) else 0):
            for far in (x + reach, x - reach):
                if (self._at(port, far) - target) * miss <= 0:
                    return self._bisect(port, target, x, far, miss)
            reach *= 2
        return x

    def _bisect(self, port: str, target: float, near: float, far: float, miss: float) -> float:
        for _ in range(_REFINEMENTS):
            middle = (near + far) / 2
            if (self._at(port, middle) - target) * miss > 0:
                near = middle
            else:
                far = middle
        return far

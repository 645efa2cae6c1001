"""A condition, evaluated over a whole trace."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scanrig.core.expressions import condition
from scanrig.core.names import is_flag
from scanrig.core.values import GOOD
from scanrig.simulation.trace import Trace
from scanrig.testing.trial import Trial

Scans = NDArray[np.intp]

_CHUNK = 8192
_WIDEST = 1e12
_HALVINGS = 50


class Condition:
    """`holds` and `undecided` have an entry for each scan. An undecided one never holds."""

    def __init__(self, text: str, trial: Trial, trace: Trace) -> None:
        names = list(condition(text, trial.symbols).reads)
        symbols = {name: trial.symbols[name]._replace(slot=at) for at, name in enumerate(names)}
        self.text = " ".join(" ".join(line.partition("#")[0] for line in text.split("\n")).split())
        self._expression = condition(text, symbols)
        self._columns = {name: trace[name] for name in names}
        self._good = [GOOD] * len(names)
        self._states = {name: symbol.states for name, symbol in symbols.items()}
        self._bools = {name for name in names if _is_bool(name, trial)}
        usable = np.ones(len(trace.time), bool)
        for column in self._columns.values():
            usable &= np.isfinite(column).all(axis=tuple(range(1, column.ndim)))
        test, scans = self._expression.test, np.flatnonzero(usable)
        answers = np.full(len(usable), np.nan)
        answers[scans] = np.array([test(row, self._good) for row in self._rows(scans)], float)
        self.holds: NDArray[np.bool_] = answers == 1
        self.undecided: NDArray[np.bool_] = np.isnan(answers)

    def values_at(self, scan: int) -> dict[str, str]:
        """What it read in one scan."""
        return {
            name: _spell(column[scan], name in self._bools, self._states[name])
            for name, column in self._columns.items()
            if name != "time"
        }

    def margin(self, scans: Scans, wanted: bool) -> float | None:
        """How far its comparisons could all be moved before it is not `wanted` in one of the scans.

        None where no comparison decides that.
        """
        test, good, sign = self._expression.test, self._good, -1.0 if wanted else 1.0
        least = _WIDEST
        # Coarse passes come first: on a slow drift every scan would set a new record otherwise.
        for stride in (4096, 256, 16, 1):
            for row in self._rows(scans[::stride]):
                if test(row, good, sign * least) is wanted:
                    continue
                if test(row, good, -sign * _WIDEST) is not wanted:
                    return None
                low, high = math.asinh(-_WIDEST), math.asinh(least)
                for _ in range(_HALVINGS):
                    middle = (low + high) / 2
                    kept = test(row, good, sign * math.sinh(middle)) is wanted
                    low, high = (middle, high) if kept else (low, middle)
                least = math.sinh(low)
        return None if least == _WIDEST else round(least, 11) + 0.0

    def _rows(self, scans: Scans) -> Iterator[tuple[Any, ...]]:
        for start in range(0, len(scans), _CHUNK):
            chosen = scans[start : start + _CHUNK]
            parts = [column[chosen] for column in self._columns.values()]
            lists = [part.tolist() if part.ndim == 1 else part for part in parts]
            yield from zip(*lists, strict=True) if lists else [()] * len(chosen)


def spell_values(values: Mapping[str, str]) -> str:
    """The values that go with a failure."""
    listed = ", ".join(f"{name} = {value}" for name, value in values.items())
    return f": {listed}" if listed else ""


def _is_bool(name: str, trial: Trial) -> bool:
    tag = trial.project.spec.tags.get(name)
    return tag.kind == "bool" if tag else is_flag(name)


def _spell(value: Any, is_bool: bool, states: tuple[str, ...]) -> str:
    if not np.isfinite(value).all():
        return "bad"
    if states:
        return f'"{states[int(value)]}"'
    if np.ndim(value):
        return f"[{value.min():.6g} … {value.max():.6g}]"
    return str(bool(value)).lower() if is_bool else f"{value:.7g}"

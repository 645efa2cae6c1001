"""Exact responses to an input that is held between its moves, at any times."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from scanrig.core.values import Vector

Kind = Literal["first_order", "second_order", "integrating"]


class Moves(NamedTuple):
    """When an input changed, and by how much. Responses count from its first value."""

    time: Vector
    size: Vector

    def level(self, at: Vector) -> Vector:
        """The input itself."""
        return np.append(0.0, np.cumsum(self.size))[np.searchsorted(self.time, at, "right")]

    def area(self, at: Vector) -> Vector:
        """The input's integral."""
        last, since = self._last(at)
        levels = np.cumsum(self.size)
        areas = np.append(0.0, np.cumsum(levels[:-1] * np.diff(self.time)))
        return np.asarray(areas[last] + levels[last] * since)

    def lagged(self, at: Vector, lag: complex) -> Any:
        """The input behind 1 / (lag·s + 1). A complex lag is one of an oscillating pair."""
        # What is still to come after each move obeys a recursion: a bidiagonal system.
        fading = np.exp(-np.diff(self.time, append=self.time[-1]) / lag)
        bands = np.array([np.ones_like(fading), -fading])
        solve: Any = get_lapack_funcs("tbtrs", (bands,))
        to_come = solve(bands, self.size.astype(bands.dtype), uplo="L", diag="U")[0]
        last, since = self._last(at)
        return np.cumsum(self.size)[last] - to_come[last] * np.exp(-since / lag)

    def _last(self, at: Vector) -> tuple[Any, Vector]:
        # Before the first move, every response is what it is at that move: zero.
        last = np.maximum(np.searchsorted(self.time, at) - 1, 0)
        return last, np.maximum(at - self.time[last], 0.0)


@dataclass(frozen=True)
class Dynamics:
    """A model but for its gain: exp(−dead_time·s) over one of three denominators.

    With T for `lag`, they are T·s + 1, T²·s² + 2·damping·T·s + 1, and s·(T·s + 1).
    """

    kind: Kind
    lag: float
    dead_time: float
    damping: float = 1.0

    @property
    def lags(self) -> tuple[complex, ...]:
        """The time constants, the longest first. They are complex if the model oscillates."""
        if self.kind != "second_order":
            return (self.lag,)
        # Partial fractions need the two to differ, if ever so slightly.
        square = self.damping**2 - 1
        ratio = self.damping + (square if abs(square) > 1e-10 else 1e-10) ** 0.5
        return self.lag * ratio, self.lag / ratio

    @property
    def denominator(self) -> tuple[float, ...]:
        """Coefficients, from the highest power of s down."""
        if self.kind == "second_order":
            return self.lag**2, 2 * self.damping * self.lag, 1.0
        return (self.lag, 1.0) if self.kind == "first_order" else (self.lag, 1.0, 0.0)

    def response(self, moves: Moves, time: Vector) -> Vector:
        """The output at a gain of one, from rest."""
        at, lags = time - self.dead_time, self.lags
        result = moves.lagged(at, lags[0])
        if self.kind == "integrating":
            result = moves.area(at) - self.lag * result
        elif self.kind == "second_order":
            other = result.conj() if lags[0].imag else moves.lagged(at, lags[1])
            result = (lags[0] * result - lags[1] * other) / (lags[0] - lags[1])
        return np.asarray(result.real)

"""How much gain a stable linear loop bears: as a constant, and as any gain within a sector."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq, minimize_scalar

from scanrig import Vector

Response = Callable[[Vector], NDArray[np.complex128]]
"""W(jω) at each frequency, in rad/s."""

POINTS_PER_DECADE = 2000
# Above this a limit only marks the end of the frequencies that were searched.
UNLIMITED = 1e6


class Limits(NamedTuple):
    """Each is infinite where there is no limit."""

    gain_margin: float
    """The largest constant gain: −1 / Re W where W crosses the negative real axis."""
    popov: float
    """The largest sector [0, k] that Popov's criterion proves. Never above the gain margin."""
    slope: float
    """q of the line Re W − q ω Im W = −1 / k that proves it, in s."""


def frequencies(shortest: float, longest: float) -> Vector:
    """A grid that reaches well past the corners of these time constants."""
    low, high = math.log10(1e-3 / longest), math.log10(1e3 / shortest)
    return np.logspace(low, high, round((high - low) * POINTS_PER_DECADE))


def limits(response: Response, omega: Vector) -> Limits:
    """The limits of one loop, from its response on a grid of frequencies."""
    values = response(omega)
    crossings = [
        brentq(lambda w: response(np.array([w]))[0].imag, omega[i], omega[i + 1], xtol=1e-15)
        for i in np.flatnonzero(values.imag[:-1] * values.imag[1:] < 0)
    ]
    leftmost = float(response(np.array(crossings)).real.min(initial=0.0))

    def reach(log_slope: float) -> float:
        """How far to the left the line of this slope must lie, to clear the plot."""
        return float(np.max(math.exp(log_slope) * omega * values.imag - values.real))

    ends = -math.log(omega[-1]), -math.log(omega[0])
    best = minimize_scalar(reach, bounds=ends, method="bounded", options={"xatol": 1e-9})
    return Limits(_gain(-leftmost), _gain(max(float(best.fun), -leftmost)), math.exp(best.x))


def _gain(reach: float) -> float:
    return 1 / reach if reach * UNLIMITED > 1 else math.inf

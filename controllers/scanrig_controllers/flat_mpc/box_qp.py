"""A dense, strictly convex quadratic programme with bounds, solved from a warm start.

scipy's bounded least squares takes no warm start, and needs longer than a whole scan.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from scanrig import Vector

_TOLERANCE = 1e-9
# Exchanges of many bounds at once that may go by without progress.
_PATIENCE = 3


class Solution(NamedTuple):
    """Where the search ended."""

    x: Vector
    optimal: bool
    """If not, the iterations ran out, and `x` is only a guess to go on from."""


def solve_box_qp(
    hessian: Vector, gradient: Vector, low: Vector, high: Vector, guess: Vector, iterations: int
) -> Solution | None:
    """The x within the bounds that minimises x'Hx / 2 + g'x, or None if the numbers allow none.

    This is block principal pivoting: solve with some variables on their bounds, then exchange all
    that are on the wrong side. Where that cycles, exchanging one at a time is sure to end.
    """
    at_low = guess <= low + _TOLERANCE
    at_high = (guess >= high - _TOLERANCE) & ~at_low
    fewest, patience = len(guess) + 1, _PATIENCE
    for _ in range(iterations):
        free = (~(at_low | at_high)).nonzero()[0]
        x = low * at_low + high * at_high
        if free.size:
            reduced = hessian if free.size == x.size else hessian.take(free, 0).take(free, 1)
            _, x[free], failed = dposv(reduced.T, -(gradient + hessian @ x)[free], lower=True)
            if failed:
                return None
        slope = hessian @ x + gradient
        if not np.isfinite(slope).all():
            return None
        under, over = x < low - _TOLERANCE, x > high + _TOLERANCE
        wrong = under | over | (((at_low & (slope < 0)) | (at_high & (slope > 0))) & (low < high))
        count = int(np.count_nonzero(wrong))
        if not count:
            return Solution(np.minimum(np.maximum(x, low), high), optimal=True)
        fewest, patience = min(count, fewest), _PATIENCE if count < fewest else patience - 1
        if patience < 0:
            wrong[wrong.argmax() + 1 :] = False
        at_low, at_high = np.where(wrong, under, at_low), np.where(wrong, over, at_high)
    return Solution(np.select([at_low, at_high], [low, high], (low + high) / 2), optimal=False)

"""The optimal control problem (12) over one horizon, as one Gauss–Newton step per scan."""

import numpy as np

from scanrig import Vector
from scanrig_controllers.flat_mpc.box_qp import Solution, solve_box_qp
from scanrig_controllers.flat_mpc.feedforward import Nominal
from scanrig_controllers.flat_mpc.model import DiffusionModel

# OpenBLAS hands larger products to its threads, and waking them can take longer than a scan.
_SINGLE_THREADED_PRODUCT = 250_000


class Horizon:
    """Work space for the problem. Nothing in it carries over from one solve to the next.

    The errors follow Euler's rule, e[k+1] = e[k] + Δt (f(θ*[k] + e[k], u[k]) − θ*'[k]). Linearised
    along a guess, each e[k] is a matrix times [1, Δu], which leaves a problem in Δu alone.
    """

    def __init__(
        self,
        model: DiffusionModel,
        period: float,
        steps: int,
        weights: Vector,
        terminal_factor: float,
        effort_weight: float,
    ) -> None:
        n = model.intervals + 1
        self._model, self._period = model, period
        self._effort = effort_weight * np.eye(steps)

        # responses[k, 0] is [e[k], 1] with no correction, and responses[k, j + 1] what Δu[j] adds.
        # Later moves add nothing, and every product below leaves those zeros out.
        responses = np.zeros((steps + 1, steps + 1, n + 1))
        responses[0, 0, n] = 1.0
        self._errors = responses[:, :, :n]
        self._first_responses = responses.reshape(-1, n + 1)[steps + 2 :: steps + 2, n - 1]
        # A stage takes the row [e, 1] to the next one.
        stages = np.zeros((steps, n + 1, n + 1))
        stages[:, n, n] = 1.0
        self._chain = [
            (responses[k, : k + 1].dot, stages[k], responses[k + 1, : k + 1]) for k in range(steps)
        ]
        entries = stages.reshape(steps, -1).T
        self._by_own, self._rest = entries[:: n + 2][:n], stages[:, n, :n].T
        self._by_previous, self._by_next = (entries[at :: n + 2][: n - 1] for at in (1, n + 1))

        # The cost is divided by Δt throughout.
        roots = np.tile(np.sqrt(weights), (steps, 1))
        roots[-1] *= np.sqrt(terminal_factor / period)
        size = max(_SINGLE_THREADED_PRODUCT // (n * (steps + 1) ** 2), 1)
        self._parts = []
        for first in range(0, steps, size):
            last = min(first + size, steps)
            errors = self._errors[first + 1 : last + 1, : last + 1].transpose(1, 0, 2)
            self._parts.append((errors, roots[first:last], last + 1))

    def improve(
        self,
        nominal: Nominal,
        errors: Vector,
        moves: Vector,
        disturbance: float,
        bounds: tuple[Vector, Vector],
        iterations: int,
    ) -> tuple[Vector, Solution] | None:
        """Better errors and moves than the guessed ones, or None if there are no finite ones.

        Both have a column per step. The first column of `errors` is the present, measured one.
        """
        dt, feedforward = self._period, nominal.u
        at = self._model.linearise(nominal.theta + errors, moves, disturbance)
        corrections = moves - feedforward
        rest = at.rates - nominal.rates - at.by_own * errors
        rest[1:] -= at.by_previous * errors[:-1]
        rest[:-1] -= at.by_next * errors[1:]
        rest[-1] -= at.by_input * corrections
        self._by_previous[:], self._by_next[:] = dt * at.by_previous, dt * at.by_next
        self._by_own[:], self._rest[:] = 1 + dt * at.by_own, dt * rest
        self._first_responses[:], self._errors[0, 0] = dt * at.by_input, errors[:, 0]
        for times, stage, after in self._chain:
            times(stage, after)

        cost = np.zeros((len(moves) + 1, len(moves) + 1))
        for responses, roots, count in self._parts:
            weighted = np.multiply(responses, roots, order="C").reshape(count, -1)
            cost[:count, :count] += weighted @ weighted.T

        low, high = bounds[0] - feedforward, bounds[1] - feedforward
        hessian = cost[1:, 1:] + self._effort
        best = solve_box_qp(hessian, cost[0, 1:], low, high, corrections, iterations)
        if best is None:
            return None
        predicted = (np.append(1.0, best.x) @ self._errors[:-1]).T
        if not np.isfinite(predicted).all():
            return None
        return predicted, Solution(feedforward + best.x, best.optimal)

"""The controller's model: the process on a coarse grid, after Utz, Graichen and Kugi.

Arrays have one row per node and one column per instant, so that a whole horizon takes one call.
"""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from scanrig import Parameters, Vector


class Linearised(NamedTuple):
    """The rates of the nodes, and their partial derivatives."""

    rates: Vector
    by_previous: Vector
    """Of nodes 1 to N, by the node before."""
    by_own: Vector
    by_next: Vector
    """Of nodes 0 to N − 1, by the node after."""
    by_input: Vector
    """Of node N, by u."""
    by_disturbance: Vector
    """Of node 0, by d."""


class DiffusionModel(Parameters):
    """p θ_t = (q θ_z)_z − ν θ_z + r θ on 0 < z < 1, with θ_z(0) = d and q θ_z(1) = β (u − θ(1))."""

    storage: tuple[float, float]
    """[p0, p1] of the storage coefficient p = p0 + p1 θ, dimensionless."""
    diffusion: tuple[float, float]
    """[q0, q1] of the diffusion coefficient q = q0 + q1 θ, in 1/s for a length of 1."""
    reaction: tuple[float, float] = (0.0, 0.0)
    """[r0, r1] of the reaction coefficient r = r0 + r1 θ, in 1/s."""
    convection: float = Field(0.0, ge=0)
    """The velocity ν towards the actuator, in lengths per second."""
    transfer: float = Field(1.0, gt=0)
    """The transfer coefficient β between the input and the end z = 1, in 1/s."""
    intervals: int = Field(10, ge=3, le=20)
    """The number N of grid intervals."""

    def holds_for(self, theta: Vector) -> bool:
        """Whether the equation is parabolic at all of these values: p and q are positive."""
        ends = float(theta.min()), float(theta.max())
        lines = self.storage, self.diffusion
        return all(0 < base + slope * end < np.inf for base, slope in lines for end in ends)

    def steady(self, y: float, disturbance: float = 0.0) -> Vector:
        """The steady profile with this output, followed by the input that holds it."""
        (q0, q1), (r0, r1), h = self.diffusion, self.reaction, 1 / self.intervals
        drift = self.convection * h / 2
        inflow = (self.convection - q1 * disturbance) * disturbance - (r0 + r1 * y) * y
        try:
            ahead = h * disturbance + h * h * inflow / (2 * (q0 + q1 * y))
            values = [y]
            for _ in range(self.intervals):
                theta, behind = values[-1] + ahead, ahead
                q, source = q0 + q1 * theta, h * h * (r0 + r1 * theta) * theta
                ahead = ((q + drift) * behind - source) / (q + q1 * behind - drift)
                values.append(theta)
        except ZeroDivisionError:
            return np.full(self.intervals + 2, np.nan)
        return np.array([*values, theta + q * (ahead + behind) / (2 * h * self.transfer)])

    def linearise(self, theta: Vector, u: Vector | float, disturbance: float) -> Linearised:
        """Equations (6a) to (6c) and their Jacobian, which is tridiagonal."""
        (p0, p1), (q0, q1), (r0, r1) = self.storage, self.diffusion, self.reaction
        n = self.intervals
        # With q and q1 in units of 1/h², and ν in units of 1/2h.
        q, slope, drift = (q0 + q1 * theta) * n * n, q1 * n * n, self.convection * n / 2
        per_storage = 1 / (p0 + p1 * theta)
        end_gain = 2 * n * self.transfer / q[-1]
        end_span = end_gain * (u - theta[-1])

        steps = np.empty((n + 2, *theta.shape[1:]))
        np.subtract(theta[1:], theta[:-1], out=steps[1:-1])
        steps[0], steps[-1] = 2 * disturbance / n - steps[1], end_span - steps[-2]
        a, b = steps[1:], steps[:-1]
        forward, backward = q + slope * b - drift, q + drift
        reaction = r0 + r1 * theta
        balance = forward * a - backward * b + reaction * theta
        balance[0] += q1 * disturbance**2 - slope * a[0] * b[0]
        rates = balance * per_storage

        backward -= slope * a
        own = slope * (a - b) + reaction + r1 * theta - p1 * rates
        by_input = forward[-1] * end_gain
        own[-1] -= by_input + forward[-1] * end_span * slope / q[-1]
        backward[-1] += forward[-1]
        forward[0], forward[-1], backward[0] = 2 * q[0], 0.0, 0.0
        return Linearised(
            rates,
            (backward * per_storage)[1:],
            (own - forward - backward) * per_storage,
            (forward * per_storage)[:-1],
            by_input * per_storage[-1],
            (2 * q1 * disturbance - self.convection - 2 * q[0] / n) * per_storage[0],
        )


def jacobian(at: Linearised) -> Vector:
    """The Jacobian by the nodes as a matrix, for a linearisation at one instant."""
    size = len(at.by_own)
    entries = np.zeros(size * size)
    entries[:: size + 1] = at.by_own
    entries[1 :: size + 1] = at.by_next
    entries[size :: size + 1] = at.by_previous
    return entries.reshape(size, size)

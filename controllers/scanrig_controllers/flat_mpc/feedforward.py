"""The flatness-based feedforward: from the wanted output to every node and the input."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from scanrig import Vector
from scanrig_controllers.flat_mpc.model import DiffusionModel
from scanrig_controllers.flat_mpc.series import differentiate, divide, multiply
from scanrig_controllers.flat_mpc.transitions import transition

Change = Sequence[Any]
"""A change of setpoint that is under way: [first scan, size, length in scans, shape]."""


class Nominal(NamedTuple):
    """What an exact model would do, with one column per scan."""

    theta: Vector
    u: Vector
    """The input half a scan later, which is the one to hold."""
    rates: Vector

    def part(self, first: int, count: int) -> "Nominal":
        """Some of the scans."""
        scans = slice(first, first + count)
        return Nominal(self.theta[:, scans], self.u[scans], self.rates[:, scans])


def parametrise(model: DiffusionModel, output: Vector) -> tuple[Vector, Vector]:
    """The nodes and the input that give an output, itself a series of N + 2 terms: equation (8).

    Each node's equation is solved for the next node, which costs one term of the series.
    """
    (p0, p1), (q0, q1), (r0, r1) = model.storage, model.diffusion, model.reaction
    h = 1 / model.intervals
    drift = model.convection * h / 2
    nodes = np.empty((model.intervals + 1, output.shape[1]))
    theta, ahead = output, output
    for k in range(model.intervals + 1):
        nodes[k] = theta[0]
        square = multiply(theta, theta)
        stored = differentiate(h * h * p0 * theta + h * h * p1 / 2 * square)
        theta, behind = theta[:-1], ahead[:-1]
        source = stored - h * h * r0 * theta - h * h * r1 * square[:-1]
        q = q1 * theta
        q[0] += q0
        if k == 0:
            ahead = divide(source, 2 * q)
        else:
            divisor = q + q1 * behind
            divisor[0] -= drift
            ahead = divide(source + multiply(q, behind) + drift * behind, divisor)
        theta = theta + ahead
    return nodes, nodes[-1] + q[0] * (ahead[0] + behind[0]) / (2 * h * model.transfer)


def plan(
    model: DiffusionModel,
    period: float,
    target: float,
    changes: Sequence[Change],
    first: int,
    count: int,
) -> Nominal:
    """The nominal path for `count` scans from scan `first`, on the way to `target`.

    Changes that overlap are added. The sum is as smooth as each of them, and the output stays
    between the setpoints that it passes.
    """
    if changes:
        output = np.zeros((model.intervals + 2, 2 * count))
        output[0] = target
        for start, size, scans, shape in changes:
            rest = transition(shape, scans, period, len(output))[:, 2 * (first - start) :]
            rest = rest[:, : 2 * count]
            output[:, : rest.shape[1]] += size * rest
            output[0, : rest.shape[1]] -= size
        nodes, inputs = parametrise(model, output)
        theta, u = nodes[:, ::2].copy(), inputs[1::2]
        return Nominal(theta, u, model.linearise(theta, u, 0.0).rates)
    steady = np.repeat(model.steady(target)[:, None], count, axis=1)
    return Nominal(steady[:-1], steady[-1], np.zeros_like(steady[:-1]))


def is_sound(model: DiffusionModel, nominal: Nominal) -> bool:
    """Whether a path is finite and stays where the model holds."""
    return model.holds_for(nominal.theta) and bool(np.isfinite(nominal.rates).all())

"""The family of steady pulses of a loop reactor, followed to where they lose their stability."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import eigs, splu

from scanrig import RunError, Vector

# Where to look for a first pulse, as shares of the thermal velocity. Reaction only slows a front.
FIRST_TRIES = (0.98, 1.0, 0.95, 0.9, 0.8, 0.6)
STRIDE = 0.12
SHORTEST_STRIDE = 1e-3
MAX_PULSES = 300


class PulseModel(Protocol):
    """A loop reactor in the frame of its feed, as `state' = rates(state, velocity)`."""

    positions: Vector
    """The grid, from 0 up to 1."""
    sensor_position: float
    thermal_velocity: float
    """The velocity of heat in a bed that does not react."""

    def pulse(self, velocity: float) -> Vector | None:
        """The state of a stable, steady pulse, if there is one."""

    def rates(self, state: Vector, velocity: float) -> Vector:
        """The state's time derivative."""

    def jacobian(self, state: Vector, velocity: float) -> tuple[sparse.csc_array, Vector]:
        """The derivatives of `rates` by the state and by the velocity."""

    def sensor(self, position: float) -> Vector:
        """The row that reads the temperature at a position from a state."""


class Pulse(NamedTuple):
    """A steady state, and the switch velocity that holds it."""

    state: Vector
    velocity: float


def stable_pulses(model: PulseModel) -> list[Pulse]:
    """The stable pulses, from the window's lower edge to its upper. Empty if there are none."""
    for share in FIRST_TRIES:
        velocity = share * model.thermal_velocity
        if (state := model.pulse(velocity)) is not None:
            first = Pulse(state, velocity)
            return [*reversed(list(_follow(model, first, -1))), first, *_follow(model, first, 1)]
    return []


def pulse_reading(
    model: PulseModel, pulses: list[Pulse], temperature: float, sign: float
) -> Pulse | None:
    """The pulse whose sensor reads this. Of two, the one that a gain of this sign can hold."""
    row = model.sensor(model.sensor_position)
    crossings = [
        (a, b)
        for a, b in pairwise(pulses)
        if (row @ a.state - temperature) * (row @ b.state - temperature) <= 0
    ]
    if not crossings:
        return None
    a, b = max(crossings, key=lambda ends: sign * row @ (ends[1].state - ends[0].state) > 0)
    share = brentq(
        lambda s: float(row @ _between(model, a, b, s).state) - temperature, 0, 1, xtol=1e-8
    )
    return _between(model, a, b, share)


def growth_rate(model: PulseModel, pulse: Pulse) -> float:
    """The largest real part of an eigenvalue: negative for a stable pulse."""
    matrix, _ = model.jacobian(*pulse)
    # The slowest modes decide. The shift keeps the factors regular at a fold.
    nearest = eigs(
        matrix,
        k=8,
        sigma=model.thermal_velocity,
        v0=np.ones(pulse.state.size),
        tol=1e-9,
        return_eigenvectors=False,
    )
    return float(nearest.real.max())


def _follow(model: PulseModel, pulse: Pulse, way: int) -> Iterator[Pulse]:
    """Pseudo-arclength continuation: it passes the folds, where the velocity turns back."""
    matrix, by_velocity = model.jacobian(*pulse)
    heading = Pulse(-way * splu(matrix).solve(by_velocity), way)
    stride = STRIDE
    for _ in range(MAX_PULSES):
        scale = stride / np.sqrt(np.mean(heading.state**2))
        guess = Pulse(
            pulse.state + scale * heading.state, pulse.velocity + scale * heading.velocity
        )
        found = _correct(model, guess, heading.state)
        if found is None:
            stride /= 2
            if stride < SHORTEST_STRIDE:
                break
        elif found.velocity <= 0 or growth_rate(model, found) >= 0:
            yield _edge(model, pulse, found)
            return
        else:
            yield found
            heading = Pulse(found.state - pulse.state, found.velocity - pulse.velocity)
            pulse, stride = found, min(2 * stride, STRIDE)
    raise RunError(
        f"the pulse was followed to a switch velocity of {pulse.velocity:.4g} without meeting an "
        "edge of its window; this plant does not go out the way a loop reactor does"
    )


def _edge(model: PulseModel, stable: Pulse, beyond: Pulse) -> Pulse:
    def excess(share: float) -> float:
        pulse = _between(model, stable, beyond, share)
        return max(growth_rate(model, pulse), -pulse.velocity)

    return _between(model, stable, beyond, brentq(excess, 0, 1, xtol=1e-4))


def _between(model: PulseModel, a: Pulse, b: Pulse, share: float) -> Pulse:
    chord = b.state - a.state
    guess = Pulse(a.state + share * chord, a.velocity + share * (b.velocity - a.velocity))
    if (found := _correct(model, guess, chord)) is None:
        raise RunError(f"no steady pulse was found near {guess.velocity:.4g}; use more cells")
    return found


def _correct(model: PulseModel, guess: Pulse, normal: Vector) -> Pulse | None:
    """Newton's method, within the plane through the guess that is square to `normal`."""
    state, velocity = guess
    for _ in range(8):
        matrix, by_velocity = model.jacobian(state, velocity)
        sides = np.column_stack((model.rates(state, velocity), by_velocity))
        solved = splu(matrix).solve(sides)
        change, per_velocity = solved[:, 0], solved[:, 1]
        faster = -(normal @ change) / (normal @ per_velocity)
        change = change + faster * per_velocity
        size = np.abs(change).max()
        if not size < 1:
            return None
        state, velocity = state - change, velocity + float(faster)
        if size < 1e-5:
            return Pulse(state, velocity)
    return None

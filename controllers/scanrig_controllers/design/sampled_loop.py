"""A linear plant under the sampled integrator of Smagina and Sheintuch: eqs. 4.7 to 4.12."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvals, expm, orth

from scanrig import Vector

Roots = NDArray[np.complex128]


class Sampled(NamedTuple):
    """a(i + 1) = G a(i) + D v(i), where a holds the plant's state in `basis`."""

    transition: Vector
    drive: Vector
    basis: Vector

    @classmethod
    def of(cls, matrix: Vector, drive: Vector, period: float) -> Self:
        """Eq. 4.7, less the modes that die out within one period: they add only roots at zero."""
        size, scale = drive.size, np.linalg.norm(drive) * period
        joined = np.zeros((size + 1, size + 1))
        joined[:size, :size], joined[:size, size] = matrix, drive / scale
        both = expm(joined * period)[:size]
        basis = orth(both, rcond=1e-11)
        return cls(basis.T @ both[:, :size] @ basis, basis.T @ both[:, size] * scale, basis)


class SampledLoop:
    """The plant, one sensor H, and the law v(i + 1) = v(i) − k H a(i)."""

    def __init__(self, plant: Sampled, sensor: Vector) -> None:
        self._transition, self._drive = plant.transition, plant.drive
        self._sensor = sensor @ plant.basis
        self.first_response = float(self._sensor @ self._drive)
        """HD: what the sensor shows one period after a unit step."""

    def roots(self, gain: float) -> Roots:
        """The eigenvalues of the closed loop."""
        law = np.append(-gain * self._sensor, 1.0)
        closed = np.vstack((np.column_stack((self._transition, self._drive)), law))
        return eigvals(closed).astype(complex)

    def radius(self, gain: float) -> float:
        """The factor by which the slowest error shrinks per sample: stable below 1."""
        return float(np.abs(self.roots(gain)).max())

    def zeros(self) -> Roots:
        """The roots of eq. 4.11, and one more at the origin."""
        unseen = np.outer(self._drive, self._sensor @ self._transition) / self.first_response
        return eigvals(self._transition - unseen).astype(complex)

    def asymptote(self) -> float:
        """α of eq. 4.12, where two branches leave the real axis. It equals (1 + HGD / HD) / 2."""
        return float(1 + self._sensor @ self._transition @ self._drive / self.first_response) / 2

    def largest_gain(self, sign: float) -> float:
        """How far a gain of this sign can rise from zero before the loop is unstable."""
        settled = np.linalg.solve(np.eye(self._drive.size) - self._transition, self._drive)
        static = float(self._sensor @ settled)
        if sign * static <= 0:
            return 0.0
        stable, unstable = 0.0, math.copysign(1e-3 / np.abs(settled).max(), sign)
        while self.radius(unstable) < 1:
            stable, unstable = unstable, 1.5 * unstable
        for _ in range(14):
            middle = (stable + unstable) / 2
            stable, unstable = (middle, unstable) if self.radius(middle) < 1 else (stable, middle)
        return stable

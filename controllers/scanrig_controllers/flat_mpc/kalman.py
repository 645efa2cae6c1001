"""The extended Kalman filter that rebuilds the profile and the disturbance from y alone."""

import math

import numpy as np

from scanrig import Vector
from scanrig_controllers.flat_mpc.model import DiffusionModel, jacobian

# The first guess is a steady profile. Each node may be off by this many sensor deviations.
_FIRST_DOUBT = 10.0
# A reading further than this many deviations from its prediction counts as only that far.
_GATE = 25.0


class KalmanFilter:
    """The filter's equations. An estimate holds the nodes, then d, which is a random walk."""

    def __init__(
        self, model: DiffusionModel, sensor: float, process: float, disturbance: float
    ) -> None:
        self._model = model
        self._sensor_variance = sensor**2
        self._identity = np.eye(model.intervals + 2)
        self._growth = np.diag([process**2] * (model.intervals + 1) + [disturbance**2])

    def start(self, y: float, disturbance: float) -> tuple[Vector, Vector]:
        """An estimate and its covariance, for a process at rest."""
        estimate = self._model.steady(y, disturbance)
        estimate[-1] = disturbance
        return estimate, _FIRST_DOUBT**2 * self._sensor_variance * self._identity

    def predict(
        self, estimate: Vector, covariance: Vector, u: float, dt: float
    ) -> tuple[Vector, Vector]:
        """Both, one Euler step later."""
        at = self._model.linearise(estimate[:-1], u, float(estimate[-1]))
        step = self._identity.copy()
        step[:-1, :-1] += dt * jacobian(at)
        step[0, -1] = dt * at.by_disturbance
        later = estimate.copy()
        later[:-1] += dt * at.rates
        return later, step @ covariance @ step.T + dt * self._growth

    def gate(self, covariance: Vector) -> float:
        """The largest surprise that is believed, so that one wild reading does no lasting harm."""
        return _GATE * math.sqrt(abs(covariance[0, 0]) + self._sensor_variance)

    def correct(self, estimate: Vector, covariance: Vector, y: float) -> tuple[Vector, Vector]:
        """Both, after a measurement."""
        gain = covariance[0] / (covariance[0, 0] + self._sensor_variance)
        reduced = covariance - gain[:, None] * covariance[0]
        most = self.gate(covariance)
        surprise = min(max(y - estimate[0], -most), most)
        # Rounding would otherwise build up a skew part over weeks of scans.
        return estimate + gain * surprise, (reduced + reduced.T) / 2

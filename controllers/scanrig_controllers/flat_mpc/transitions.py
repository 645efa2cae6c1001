"""The shapes of a transition from 0 to 1, smooth enough for a flat output."""

from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import beta, betainc, binom

from scanrig import Vector
from scanrig_controllers.flat_mpc.series import exponential, multiply

Shape: TypeAlias = Literal["polynomial", "gevrey", "step"]

# σ of the bump exp(−(τ (1 − τ))^−σ). Its Gevrey order 1 + 1/σ must stay below 2.
GEVREY_EXPONENT = 1.1
_QUADRATURE = np.polynomial.legendre.leggauss(8)


@lru_cache(maxsize=16)
def transition(shape: Shape, scans: int, period: float, terms: int) -> Vector:
    """The Taylor series of a transition at every half scan from its start, short of its end."""
    tau = np.arange(1, 2 * scans) / (2 * scans)
    value, slope = (_gevrey if shape == "gevrey" else _polynomial)(tau, terms - 1)
    order = np.arange(1, terms)[:, None]
    series = np.zeros((terms, 2 * scans))
    series[0, 1:], series[1:, 1:] = value, slope / order / (scans * period) ** order
    series.flags.writeable = False
    return series


def _polynomial(tau: Vector, flat: int) -> tuple[Vector, Vector]:
    """The value, and the series of the slope, with `flat` derivatives that vanish at both ends.

    This is equation (16). Summing its monomials would lose every digit.
    """
    return betainc(flat + 1, flat + 1, tau), _hump(tau, flat, flat) / beta(flat + 1, flat + 1)


def _gevrey(tau: Vector, terms: int) -> tuple[Vector, Vector]:
    """The value, and the series of the slope, of the integral of the bump."""
    nodes, weights = _QUADRATURE
    inner = np.append(0, tau)[:, None] + tau[0] * (nodes + 1) / 2
    areas = np.cumsum(np.exp(-((inner * (1 - inner)) ** -GEVREY_EXPONENT)) @ weights) * tau[0] / 2
    return areas[:-1] / areas[-1], exponential(-_hump(tau, -GEVREY_EXPONENT, terms)) / areas[-1]


def _hump(tau: Vector, power: float, terms: int) -> Vector:
    """The series of (τ (1 − τ)) to a power."""
    order = np.arange(terms)[:, None]
    choose = binom(power, order).astype(np.float64)
    rising, falling = tau ** (power - order), (1 - tau) ** (power - order) * (-1.0) ** order
    return multiply(choose * rising, choose * falling)

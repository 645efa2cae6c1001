"""Arithmetic on truncated Taylor series in time.

Row k of a series holds the k-th derivative divided by k!. Each column is another instant.
"""

import numpy as np

from scanrig import Vector


def multiply(left: Vector, right: Vector) -> Vector:
    """The product of two series of one length."""
    terms, instants = left.shape
    padded = np.zeros((2 * terms - 1, instants))
    padded[terms - 1 :] = left
    row, column = padded.strides
    # shifted[k, j] is left[k − j], or zero: the convolution as one call, with nothing copied.
    shifted: Vector = np.ndarray(
        (terms, terms, instants), float, padded, (terms - 1) * row, (row, -row, column)
    )
    product: Vector = np.einsum("kjt,jt->kt", shifted, right)
    return product


def divide(numerator: Vector, denominator: Vector) -> Vector:
    """The quotient of two series of one length."""
    quotient: Vector = numerator / denominator[0]
    rest = denominator[1:] / denominator[0]
    # Numpy takes longer to set up a broadcast than to do one of this size, so rows are copied.
    spread = np.empty_like(rest)
    for k in range(1, len(quotient)):
        later, known = quotient[k:], spread[k - 1 :]
        known[:] = quotient[k - 1]
        known *= rest[: len(later)]
        later -= known
    return quotient


def differentiate(series: Vector) -> Vector:
    """The time derivative, which is one term shorter."""
    derivative: Vector = series[1:] * np.arange(1.0, len(series))[:, None]
    return derivative


def exponential(series: Vector) -> Vector:
    """e to the power of a series."""
    result, slope = np.empty_like(series), differentiate(series)
    result[0] = np.exp(series[0])
    for k in range(1, len(series)):
        result[k] = (slope[:k] * result[k - 1 :: -1]).sum(axis=0) / k
    return result

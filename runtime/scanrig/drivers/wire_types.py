"""The number types that devices hold, and how a value is made to fit one."""

import numpy as np

from scanrig.core.values import Vector

CLAMPED = "clamped"
"""A driver's reason holds this word when the output was written, but at its type's limit."""

_FLOAT32_MAX = float(np.finfo(np.float32).max)
_FLOAT64_MAX = float(np.finfo(np.float64).max)

LIMITS: dict[str, tuple[float, float]] = {
    "int8": (-(2**7), 2**7 - 1),
    "uint8": (0, 2**8 - 1),
    "bcd16": (0, 10**4 - 1),
    "bcd32": (0, 10**8 - 1),
    "int16": (-(2**15), 2**15 - 1),
    "uint16": (0, 2**16 - 1),
    "int32": (-(2**31), 2**31 - 1),
    "uint32": (0, 2**32 - 1),
    "int64": (-(2**63), 2**63 - 1),
    "uint64": (0, 2**64 - 1),
    "float32": (-_FLOAT32_MAX, _FLOAT32_MAX),
    "float64": (-_FLOAT64_MAX, _FLOAT64_MAX),
}


def fit(wire_type: str, raw: float) -> tuple[float, bool]:
    """The nearest number within a type's limits, and whether it had to be clamped."""
    low, high = LIMITS[wire_type]
    if wire_type[0] != "f" and abs(raw) <= _FLOAT64_MAX:
        raw = round(raw)
    return (low, True) if raw < low else (high, True) if raw > high else (raw, False)


def as_stored(wire_type: str, raw: float) -> float:
    """What a number reads as after it was stored in a type."""
    fitted, _ = fit(wire_type, raw)
    return float(np.float32(fitted)) if wire_type == "float32" else float(fitted)


def is_finite(value: float | Vector) -> bool:
    """Whether a value holds no NaN and no infinity."""
    if isinstance(value, np.ndarray):
        return bool(np.isfinite(value).all())
    return value - value == 0

"""Durations as people write them: "5ms", "1.5s", "10min", "24h", or a number of seconds."""

import re
from decimal import Decimal
from typing import Annotated

from pydantic import BeforeValidator, WithJsonSchema

LONGEST = 1e9
# Sums of scan periods miss a round figure by rounding alone. Timers forgive this much.
TOLERANCE = 1e-7

_SECONDS = {"us": "1e-6", "µs": "1e-6", "ms": "1e-3", "s": "1", "min": "60", "h": "3600"}
_SECONDS |= {"d": "86400", "": "1"}
_FORM = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([a-zµ]*)\s*")


def parse_duration(written: object) -> float:
    """The number of seconds that a duration stands for."""
    if isinstance(written, int | float) and not isinstance(written, bool):
        seconds: float = written
    elif isinstance(written, str) and (m := _FORM.fullmatch(written)) and m[2] in _SECONDS:
        seconds = float(Decimal(m[1]) * Decimal(_SECONDS[m[2]]))
    else:
        raise ValueError(
            f'{written!r} is no duration; write it like "5ms", "1.5s", "10min", "24h" or "7d"'
        )
    if not 0 <= seconds <= LONGEST:
        raise ValueError(f"a duration lies between 0 and {LONGEST:.0e} s, not {written!r}")
    return float(seconds)


def format_duration(seconds: float) -> str:
    """A duration in the unit that a person would pick. `parse_duration` reads it back."""
    # Within a day, 250min reads better than 4.167h.
    hours_from = 86400 if seconds % 1800 else 7200
    units = (("d", 86400, 3 * 86400), ("h", 3600, hours_from), ("min", 60, 120), ("s", 1, 1))
    for unit, size, smallest in units:
        if seconds >= smallest:
            return f"{seconds / size:.4g}{unit}"
    return f"{seconds * 1000:.4g}ms" if seconds else "0s"


Duration = Annotated[
    float,
    BeforeValidator(parse_duration),
    WithJsonSchema({"type": ["string", "number"], "format": "scanrig-duration"}),
]

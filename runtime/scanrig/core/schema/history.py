"""The `[history]` table."""

import re
from typing import Annotated

from pydantic import BeforeValidator, Field, WithJsonSchema

from scanrig.core.schema.scope import Reference
from scanrig.core.schema.table import PositiveDuration, Table

_BYTES = {"mb": 10**6, "gb": 10**9, "tb": 10**12, "mib": 2**20, "gib": 2**30, "tib": 2**40}
_SIZE = re.compile(r"\s*(\d{1,12}(?:\.\d{1,12})?)\s*([a-z]+)\s*")


def _parse_size(written: object) -> int:
    if isinstance(written, int):
        size = written
    elif (found := _SIZE.fullmatch(str(written).lower())) and found[2] in _BYTES:
        size = round(float(found[1]) * _BYTES[found[2]])
    else:
        raise ValueError(f'{written!r:.40} is no size; write it like "500MB" or "2GB"')
    if size < _BYTES["mb"]:
        raise ValueError('must be 1MB or more; write it like "500MB" or "2GB"')
    return size


Size = Annotated[int, BeforeValidator(_parse_size), WithJsonSchema({"type": ["string", "integer"]})]


class HistorySpec(Table):
    """What the historian keeps."""

    interval: PositiveDuration = 1.0
    """The time between two stored rows. Each also holds the extremes of the scans in between."""
    deadband: dict[Reference, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """By tag, the change in its own unit that is too small to store, like { temp = 0.01 }."""
    exclude: list[Reference] = Field(default_factory=list)
    """Tags that are not stored. `*` stands for any text."""
    retention: PositiveDuration = 90 * 86400.0
    """How much recorded time is kept. An outage or a step of the clock does not count."""
    max_size: Size = 2 * 10**9
    """The size at which the oldest history makes way, like "500MB" or "2GB"."""

"""Comparing bit for bit: 0.0 is not -0.0, and NaN is NaN."""

import struct
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from scanrig.core.runner import SEALED
from scanrig.core.values import Value
from scanrig.records.recording.frames import as_json

_bits = struct.Struct("d").pack
_SYSTEM_ALARM = ".image.tags.alarm.system."


def other_outputs(recorded: Mapping[str, Value], replayed: Mapping[str, Value]) -> list[str]:
    """The outputs that are not the same."""
    return [
        name
        for name, value in recorded.items()
        if (
            value.tobytes() != np.asarray(replayed[name], float).tobytes()
            if isinstance(value, np.ndarray)
            else _bits(value) != _bits(replayed[name])
        )
    ]


def other_state(recorded: Any, replayed: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each dotted key at which two snapshots differ, with both values."""
    if as_json(recorded) == as_json(replayed):
        return
    if recorded is None and key.startswith(_SYSTEM_ALARM):
        # The scanrig that made the recording did not have this alarm yet.
        return
    if key.endswith(SEALED):
        # A replay does not step a separate block, and no scan reads this state.
        return
    if isinstance(recorded, dict) and isinstance(replayed, dict):
        for name in recorded | replayed:
            yield from other_state(recorded.get(name), replayed.get(name), f"{key}.{name}")
    else:
        yield key[1:], recorded, replayed

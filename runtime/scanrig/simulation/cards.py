"""Faults as an I/O card shows them: a broken wire on a fail-safe input, and a slow reply."""

import math
from collections.abc import Mapping
from typing import TypedDict

import numpy as np

from scanrig.core.durations import TOLERANCE
from scanrig.core.inputs import judge
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD, Quality, Value
from scanrig.drivers.conditioning import Conditioner, from_raw, raw_at, to_raw
from scanrig.drivers.wire_types import as_stored
from scanrig.simulation.faults import Fault

_LIVE_ZERO = 4 / 16
"""How far 0 mA lies below a range of 4 to 20 mA, as a share of that range."""


def open_circuit(tag: TagSpec) -> tuple[Value, Quality] | None:
    """What an input reads with no wire on it, and what scanrig's own links make of that.

    None if the tag has a better way to say "no value": a status bit, or a float's NaN.
    """
    raw = _raw_without_a_wire(tag)
    if raw is None:
        return None
    counts: Value = np.full(tag.length, raw) if tag.length else raw
    return from_raw(tag, counts), judge(tag, *Conditioner(tag).accept(counts, GOOD, 0.0))[1]


def _raw_without_a_wire(tag: TagSpec) -> float | None:
    keys, wire_type = tag.driver_keys, tag.type or "float64"
    # A scale factor does not act on a sentinel, so only the Modbus server can send that one.
    if keys.get("bad_bits") or (tag.invalid and keys.get("scale_register")):
        return None
    if tag.kind == "bool":
        return False
    if tag.invalid:
        return tag.invalid[0]
    if not tag.range:
        return 0.0 if tag.whole or not wire_type.startswith("float") else None
    low, high = sorted(float(to_raw(tag, end)) for end in tag.range)
    raw = raw_at(tag, 0.0) if tag.ne43 else low - _LIVE_ZERO * (high - low)
    if tag.integer:
        raw = float(to_raw(tag, float(math.floor(from_raw(tag, raw)))))
    return as_stored(wire_type, raw)


class SlowReply(TypedDict):
    """The last exchange with a slow device in virtual time, which is its fault's `memory`."""

    time: float
    inputs: dict[str, Value]
    broken: list[str]
    """The inputs whose wires were broken then."""
    outputs: dict[str, Value]


def hold_back(
    fault: Fault,
    now: float,
    sensed: dict[str, tuple[Value, Quality]],
    broken: set[str],
    commanded: Mapping[str, Value],
) -> None:
    """Put a slow device's last exchange in `sensed` and `broken`, after a new one if due."""
    last: SlowReply = fault.memory
    if now - last["time"] >= fault.value - TOLERANCE:
        last = fault.memory = SlowReply(
            time=now,
            inputs={name: sensed[name][0] for name in last["inputs"]},
            broken=sorted(broken.intersection(last["inputs"])),
            outputs={name: commanded[name] for name in last["outputs"]},
        )
    sensed.update((name, (value, GOOD)) for name, value in last["inputs"].items())
    broken.difference_update(last["inputs"])
    broken.update(last["broken"])

"""Values and qualities as OPC UA carries them: variants and status codes."""

import logging
import math
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from asyncua import ua

from scanrig.drivers import GOOD, Quality, TagSpec, Value, bad, uncertain

# Its debug lines hold whole requests, passwords included, and its warnings repeat at every retry.
# Client and server both load this module, and report failures in their own words.
logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)

Sample: TypeAlias = tuple[float | ua.Variant, int]
"""What a node holds, as a bare number or a variant, and its status code."""

_Type = ua.VariantType
# A transmitter sends NaN for a broken wire. Every link has these words for it, but a shipped
# driver may not import them from `conditioning`, so a test holds the two together.
_NO_READING = "no reading; check the sensor and its wiring"
_FLOAT32_MAX = float(np.finfo(np.float32).max)

WIRE_TYPES = {
    "bool": _Type.Boolean,
    "int8": _Type.SByte,
    "uint8": _Type.Byte,
    "bcd16": _Type.UInt16,
    "bcd32": _Type.UInt32,
    "int16": _Type.Int16,
    "uint16": _Type.UInt16,
    "int32": _Type.Int32,
    "uint32": _Type.UInt32,
    "int64": _Type.Int64,
    "uint64": _Type.UInt64,
    "float32": _Type.Float,
    "float64": _Type.Double,
}
LIMITS: dict[ua.VariantType, tuple[float, float]] = {
    _Type.Boolean: (0, 1),
    _Type.SByte: (-(2**7), 2**7 - 1),
    _Type.Byte: (0, 2**8 - 1),
    _Type.Int16: (-(2**15), 2**15 - 1),
    _Type.UInt16: (0, 2**16 - 1),
    _Type.Int32: (-(2**31), 2**31 - 1),
    _Type.UInt32: (0, 2**32 - 1),
    _Type.Int64: (-(2**63), 2**63 - 1),
    _Type.UInt64: (0, 2**64 - 1),
    _Type.Float: (-_FLOAT32_MAX, _FLOAT32_MAX),
    _Type.Double: (-math.inf, math.inf),
}
"""The types that a tag can be read from and written to."""

NODE_CHANGED = ("BadNodeIdUnknown", "BadNodeIdInvalid", "BadTypeMismatch")
"""After a download to a PLC, a node may have another id or type."""

# The server repeats an old value, or has had none yet. Control must not act on either.
_NOT_MEASURED = (
    ua.StatusCodes.UncertainInitialValue,
    ua.StatusCodes.UncertainLastUsableValue,
    ua.StatusCodes.UncertainNoCommunicationLastUsableValue,
)


def type_of(tag: TagSpec) -> ua.VariantType:
    """The variant type that a tag declares."""
    return WIRE_TYPES[tag.type or ("bool" if tag.kind == "bool" else "float64")]


def numeric_type(data_type: ua.DataValue, value: ua.DataValue) -> ua.VariantType | None:
    """A node's own type, from its DataType and Value attributes. None if it is no number."""
    declared = content(data_type)
    if isinstance(declared, ua.NodeId) and declared.NamespaceIndex == 0:
        for builtin in LIMITS:
            if builtin.value == declared.Identifier:
                return builtin
    # Enumerations, abstract types and vendors' subtypes show their encoding only in a value.
    held = value.Value.VariantType if value.Value else None
    return held if held in LIMITS else None


def content(data: ua.DataValue) -> object:
    """What a data value holds, or None."""
    return data.Value.Value if data.Value else None


def status_name(code: int) -> str:
    """The standard name of a status code, without its flag bits."""
    known = ua.status_codes.code_to_name_doc.get(code & 0xFFFF0000)
    return str(known[0]) if known else f"status 0x{code:08X}"


@lru_cache(maxsize=256)
def quality_of_status(code: int) -> Quality:
    """The quality that a status code stands for."""
    severity = code >> 30
    if severity == 0:
        return GOOD
    usable = severity == 1 and code & 0xFFFF0000 not in _NOT_MEASURED
    return uncertain(status_name(code)) if usable else bad(status_name(code))


def sample_of(data: ua.DataValue) -> Sample:
    """What counts of a data value."""
    return data.Value, data.StatusCode.value if data.StatusCode else 0


def fit(number: float, kind: ua.VariantType) -> tuple[float, bool]:
    """The nearest number of a type, and whether it was clamped. ValueError if it is not finite."""
    if not math.isfinite(number):
        raise ValueError("not a finite number")
    low, high = LIMITS[kind]
    if kind is not _Type.Float and kind is not _Type.Double:
        number = round(number)
    fitted = low if number < low else high if number > high else number
    return bool(fitted) if kind is _Type.Boolean else fitted, fitted != number


def encode(value: Value, kind: ua.VariantType) -> tuple[ua.Variant, bool]:
    """A value as a variant, and whether it had to be clamped. ValueError if it is not finite."""
    if not isinstance(value, np.ndarray):
        number, clamped = fit(float(value), kind)
        return ua.Variant(number, kind), clamped
    numbers, clamps = zip(*(fit(number, kind) for number in value.tolist()), strict=True)
    return ua.Variant(list(numbers), kind), any(clamps)


def decode(tag: TagSpec, sample: Sample) -> tuple[Value, Quality]:
    """A sample as a tag's raw value and quality."""
    held, status = sample
    quality = quality_of_status(status)
    if quality.level == "bad":
        return tag.first_value(), quality
    try:
        return _single(tag, held) if isinstance(held, float | int) else value_of(tag, held), quality
    except ValueError as error:
        return tag.first_value(), bad(str(error))


def _single(tag: TagSpec, held: float) -> Value:
    if tag.length:
        raise ValueError(f"the node holds one value, not {tag.length}")
    if not math.isfinite(held):
        raise ValueError(_NO_READING)
    return bool(held) if tag.kind == "bool" else float(held)


def value_of(tag: TagSpec, variant: ua.Variant) -> Value:
    """What a variant holds, in the tag's shape, or ValueError with why it does not fit."""
    held = variant.Value
    if held is None:
        raise ValueError("the node has no value")
    if variant.VariantType not in LIMITS:
        raise ValueError(f"the node holds a {variant.VariantType.name}, not a number")
    if not variant.is_array:
        return _single(tag, held)
    if len(variant.Dimensions or ()) > 1:
        raise ValueError("the node holds a matrix, not a vector")
    if len(held) != tag.length:
        raise ValueError(f"the node holds an array of {len(held)}; set length = {len(held)}")
    vector = np.array(held, dtype=np.float64)
    if not np.isfinite(vector).all():
        raise ValueError(_NO_READING)
    return vector

"""The reads and writes of every scan, packed without an object for each field.

asyncua takes some 20 µs for a value, and takes them from the loop that runs the scan. So single
numbers are packed here, and all else is left to it.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary

from scanrig.drivers import LinkError, Value
from scanrig.drivers.opcua import variants
from scanrig.drivers.opcua.session import Session, attribute
from scanrig.drivers.opcua.variants import Sample

# By the number of the built-in type, from Boolean to Double.
_NUMBERS = {kind: struct.Struct("<" + code) for kind, code in enumerate("?bBhHiIqQfd", 1)}
_HAS_VALUE, _HAS_STATUS = 0x01, 0x02
# The bytes of timestamps that follow, by the upper bits of a data value's mask.
_STAMPS = [8 * (bits & 3).bit_count() + 2 * (bits >> 2).bit_count() for bits in range(16)]
_COUNT, _STATUS = struct.Struct("<i"), struct.Struct("<I")
_FRESH_WITHOUT_STAMPS = struct.pack("<di", 0, ua.TimestampsToReturn.Neither)
_WHOLE_VALUE = struct.pack("<Ii", ua.AttributeIds.Value, -1)


class PackedRest(bytes):
    """The rest of a message, which asyncua is to pass through as it is."""


# asyncua finds the codec of a field's type by its name here.
ua_binary.Primitives.PackedRest = SimpleNamespace(pack=bytes, unpack=lambda b: b.read(len(b)))


@dataclass
class _Request:
    TypeId: ua.NodeId
    RequestHeader: ua.RequestHeader
    rest: PackedRest


@dataclass
class _Response:
    TypeId: ua.NodeId = field(default_factory=ua.NodeId)
    ResponseHeader: ua.ResponseHeader = field(default_factory=ua.ResponseHeader)
    rest: PackedRest = field(default_factory=PackedRest)


@dataclass
class ReadResponse(_Response):
    """Stands in for asyncua's class of this name."""


@dataclass
class WriteResponse(_Response):
    """Stands in for asyncua's class of this name."""


_READ, _WRITE = ua.ReadRequest().TypeId, ua.WriteRequest().TypeId


class CyclicNode:
    """A node that was found in this session."""

    def __init__(self, node: ua.NodeId) -> None:
        self.node = node
        self.to_read: bytes = ua_binary.struct_to_binary(attribute(node))
        # The value alone: some PLCs refuse a write with a status or a timestamp.
        self._head: bytes = ua_binary.nodeid_to_binary(node) + _WHOLE_VALUE + bytes([_HAS_VALUE])

    def to_write(self, value: Value, kind: ua.VariantType) -> tuple[bytes, bool]:
        """An item of a write, and whether it was clamped. ValueError if it is not finite."""
        if not isinstance(value, float | bool):
            variant, clamped = variants.encode(value, kind)
            return self._head + ua_binary.variant_to_binary(variant), clamped
        number, clamped = variants.fit(value, kind)
        return self._head + bytes([kind.value]) + _NUMBERS[kind.value].pack(number), clamped


async def read(session: Session, items: Sequence[bytes]) -> list[Sample]:
    """The values of the points whose `to_read` these are."""

    async def send(batch: list[bytes]) -> list[Sample]:
        request = _request(_READ, _FRESH_WITHOUT_STAMPS, batch)
        return unpack_samples((await session.call(request, ReadResponse)).rest)

    return await session.in_batches("read", items, send)


async def write(session: Session, items: Sequence[bytes]) -> list[int]:
    """Write what `to_write` gave, and return each item's status."""

    async def send(batch: list[bytes]) -> list[int]:
        body = (await session.call(_request(_WRITE, b"", batch), WriteResponse)).rest
        try:
            (count,) = _COUNT.unpack_from(body)
            return list(struct.unpack_from(f"<{count}Ii", body, _COUNT.size)[:-1])
        except struct.error:
            raise LinkError("the answer to a write is too short") from None

    return await session.in_batches("write", items, send)


def _request(kind: ua.NodeId, parameters: bytes, items: list[bytes]) -> _Request:
    rest = PackedRest(parameters + _COUNT.pack(len(items)) + b"".join(items))
    return _Request(kind, ua.RequestHeader(), rest)


def unpack_samples(body: bytes) -> list[Sample]:
    """The results of a read, or `LinkError` unless they are all there."""
    samples: list[Sample] = []
    try:
        at = _COUNT.size
        for _ in range(_COUNT.unpack_from(body)[0]):
            mask = body[at]
            if mask & _HAS_VALUE and (number := _NUMBERS.get(body[at + 1])):
                (held,) = number.unpack_from(body, at + 2)
                at += 2 + number.size
                status = 0
                if mask & _HAS_STATUS:
                    (status,) = _STATUS.unpack_from(body, at)
                    at += _STATUS.size
                at += _STAMPS[mask >> 2]
                samples.append((held, status))
            else:
                rest = Buffer(body, at)
                samples.append(variants.sample_of(ua_binary.from_binary(ua.DataValue, rest)))
                at = rest.cur_pos
        # A whole answer goes on with the number of its diagnostics.
        _COUNT.unpack_from(body, at)
    except Exception:
        raise LinkError("the answer to a read is short or damaged") from None
    return samples

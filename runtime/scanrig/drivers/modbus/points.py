"""A tag's place in a device's tables, and its value as the bytes that lie there.

Here and in the rest of the package, a register is two bytes as on the wire, and a coil or a
discrete input is one byte that is 0 or 1.
"""

import math
import struct
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Self

import numpy as np

from scanrig.drivers import GOOD, Quality, TagSpec, Value, bad, fit
from scanrig.drivers.modbus.addresses import BIT_TABLES, parse_address
from scanrig.drivers.modbus.keys import ModbusTag, Order

STRUCT_CODES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q"}
STRUCT_CODES |= {"uint64": "Q", "float32": "f", "float64": "d"}
BYTE_TYPES = ("int8", "uint8")
# A number in BCD is an unsigned one whose hexadecimal digits are read as decimal ones.
_BCD_CODES = {"bcd16": "H", "bcd32": "I"}
_CODES = STRUCT_CODES | _BCD_CODES
_NOT_BCD = bad("the device sent a digit above 9, which is not BCD")

# Every order is big or little endian, with or without the two bytes of each register swapped.
ENDIANS = {"ABCD": ">", "BADC": ">", "DCBA": "<", "CDAB": "<"}
SWAPPED_ORDERS = ("BADC", "CDAB")


def swap_bytes(data: bytes) -> bytes:
    """Swap the two bytes of each register."""
    words = array("H", data)
    words.byteswap()
    return words.tobytes()


def cell_size(table: str) -> int:
    """The bytes that stand for one address of a table."""
    return 1 if table in BIT_TABLES else 2


@dataclass(frozen=True)
class Point:
    """Where and how one tag is stored."""

    name: str
    table: str
    start: int
    bit: int | None
    type: str
    order: Order
    length: int | None
    high_byte: bool = False
    """A number of 8 bits lies in the more significant half of its register."""
    together: tuple[int, int] | None = None
    """The start and end of addresses around it that must come in the same request."""
    alone: bool = False
    """That request may hold nothing else."""

    @classmethod
    def of(cls, name: str, tag: TagSpec) -> Self:
        """The point of a tag that has passed the checks."""
        tag = ModbusTag.of(tag)
        table, start, bit = parse_address(tag.reference or "")
        wire_type, high_byte = tag.type or "bool", tag.byte == "high"
        return cls(name, table, start, bit, wire_type, tag.order, tag.length, high_byte)

    @cached_property
    def width(self) -> int:
        """The addresses that one number takes."""
        return struct.calcsize(">" + _CODES.get(self.type, "H")) // 2

    @cached_property
    def end(self) -> int:
        """The first address after it."""
        return self.start + self.width * (self.length or 1)

    @cached_property
    def reach(self) -> tuple[int, int]:
        """The start and end of the least that a request for it covers."""
        return self.together or (self.start, self.end)

    @cached_property
    def partial(self) -> bool:
        """Whether it takes only a part of its register."""
        return self.bit is not None or self.type in BYTE_TYPES

    @property
    def bcd(self) -> bool:
        """Whether each four bits of it are a decimal digit."""
        return self.type in _BCD_CODES

    @cached_property
    def mask(self) -> int:
        """The bits of its register that are its own, with the register read as big endian."""
        swapped = self.order in ("BADC", "DCBA")
        if self.type in BYTE_TYPES:
            return 0xFF00 if self.high_byte != swapped else 0x00FF
        if self.bit is None:
            return 0xFFFF
        return 1 << (self.bit ^ 8 if swapped else self.bit)

    @cached_property
    def _struct(self) -> struct.Struct:
        return struct.Struct(f"{ENDIANS[self.order]}{self.length or 1}{_CODES[self.type]}")

    def decode(self, data: bytes) -> Value:
        """The raw value in the bytes from `start` to `end`. What is not BCD is NaN."""
        if self.type == "bool":
            return bool(int.from_bytes(data) & self.mask)
        if self.type in BYTE_TYPES:
            own = data[1:] if self.mask == 0x00FF else data[:1]
            return float(int.from_bytes(own, signed=self.type == "int8"))
        numbers = self._struct.unpack(swap_bytes(data) if self.order in SWAPPED_ORDERS else data)
        if self.bcd:
            digits = f"{numbers[0]:x}"
            return float(digits) if digits.isdecimal() else math.nan
        return np.array(numbers, dtype=np.float64) if self.length else float(numbers[0])

    def encode(self, raw: Value) -> tuple[bytes, bool]:
        """The bytes of a raw value, and whether it was clamped. Bits not its own are 0."""
        if self.type == "bool":
            if self.table in BIT_TABLES:
                return (b"\1" if raw else b"\0"), False
            one = self.mask if self.bit is not None else 256 if self.order[0] in "BD" else 1
            return (one if raw else 0).to_bytes(2), False
        if isinstance(raw, np.ndarray):
            numbers, flags = zip(*(fit(self.type, item) for item in raw.tolist()), strict=True)
            data, clamped = self._struct.pack(*numbers), any(flags)
        else:
            number, clamped = fit(self.type, raw)
            if self.type in BYTE_TYPES:
                in_both_halves = (int(number) & 0xFF) * 0x0101
                return (in_both_halves & self.mask).to_bytes(2), clamped
            data = self._struct.pack(int(str(number), 16) if self.bcd else number)
        return (swap_bytes(data) if self.order in SWAPPED_ORDERS else data), clamped

    def merge(self, register: bytes | bytearray, encoded: bytes) -> bytes:
        """A register with this point's bits as encoded, and its other bits as they were."""
        return (int.from_bytes(register) & ~self.mask | int.from_bytes(encoded)).to_bytes(2)


Sample = dict[str, tuple[Value, Quality]]


class Span:
    """Neighbouring points of one table, in order, with whatever lies between them."""

    def __init__(self, points: Sequence[Point], limit: int) -> None:
        self.points = points
        self.table, self.start = points[0].table, points[0].reach[0]
        self.count = max(point.reach[1] for point in points) - self.start
        self.cell = cell_size(self.table)
        step = self.count if self.count <= limit else limit - limit % points[0].width
        self.requests = [
            (self.start + at, min(step, self.count - at)) for at in range(0, self.count, step)
        ]
        """Start and count. Only a vector that no request can hold has several."""
        self._limit = limit

    def place(self, point: Point) -> slice:
        """Where a point lies in the span's bytes."""
        return slice((point.start - self.start) * self.cell, (point.end - self.start) * self.cell)

    @cached_property
    def halves(self) -> tuple["Span", ...]:
        """Cut at the widest gap, or else in the middle. Empty if all of it belongs together."""
        points = self.points
        cuts = [
            (points[at].reach[0] - points[at - 1].reach[1], -abs(2 * at - len(points)), at)
            for at in range(1, len(points))
            if points[at].reach != points[at - 1].reach
        ]
        if not cuts:
            return ()
        at = max(cuts)[2]
        return Span(points[:at], self._limit), Span(points[at:], self._limit)

    def decode(self, data: bytes, into: Sample) -> None:
        """Add the value of every point."""
        batches, others = self._decoders
        for names, layout, swapped in batches:
            numbers = map(float, layout.unpack_from(swap_bytes(data) if swapped else data))
            into.update(zip(names, zip(numbers, repeat(GOOD)), strict=True))
        for point, place in others:
            raw = point.decode(data[place])
            into[point.name] = (0.0, _NOT_BCD) if point.bcd and raw != raw else (raw, GOOD)

    @cached_property
    def _decoders(
        self,
    ) -> tuple[list[tuple[list[str], struct.Struct, bool]], list[tuple[Point, slice]]]:
        # All plain numbers of one byte order are unpacked in a single call.
        by_order: dict[str, list[Point]] = {}
        others, taken = [], 0
        for point in sorted(self.points, key=lambda point: point.start):
            # A scale factor or a status may be asked for by several tags.
            if point.type not in STRUCT_CODES or point.length or point.start < taken:
                others.append((point, self.place(point)))
            else:
                by_order.setdefault(point.order, []).append(point)
                taken = point.end
        batches = []
        for order, points in by_order.items():
            layout, reached = ENDIANS[order], self.start
            for point in points:
                layout += f"{2 * (point.start - reached)}x{STRUCT_CODES[point.type]}"
                reached = point.end
            names = [point.name for point in points]
            batches.append((names, struct.Struct(layout), order in SWAPPED_ORDERS))
        return batches, others


def merge(points: Iterable[Point], max_registers: int, max_bits: int, max_skip: int) -> list[Span]:
    """The fewest spans that keep to the limits, and part nothing that belongs together."""

    def limit(point: Point) -> int:
        return max_bits if point.table in BIT_TABLES else max_registers

    groups: list[list[Point]] = []
    reached = 0
    for point in sorted(points, key=lambda point: (point.table, point.reach)):
        start, end = point.reach
        if (
            groups
            and (first := groups[-1][0]).table == point.table
            and (first.reach == point.reach or not (first.alone or point.alone))
            and start - reached <= max_skip
            and end - first.reach[0] <= limit(point)
        ):
            groups[-1].append(point)
            reached = max(reached, end)
        else:
            groups.append([point])
            reached = end
    return [Span(group, limit(group[0])) for group in groups]

"""A tag's place in a device's tables, and its value as the bytes that lie there.

Here and in the rest of the package, a register is two bytes as on the wire, and a coil or a
discrete input is one byte that is 0 or 1.
"""

import struct
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Self

import numpy as np

from scanrig.drivers import GOOD, Quality, TagSpec, Value, fit
from scanrig.drivers.modbus.addresses import BIT_TABLES, parse_address
from scanrig.drivers.modbus.keys import ModbusTag, Order

STRUCT_CODES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q"}
STRUCT_CODES |= {"uint64": "Q", "float32": "f", "float64": "d"}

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

    @classmethod
    def of(cls, name: str, tag: TagSpec) -> Self:
        """The point of a tag that has passed the checks."""
        tag = ModbusTag.of(tag)
        table, start, bit = parse_address(tag.reference or "")
        return cls(name, table, start, bit, tag.type or "bool", tag.order, tag.length)

    @cached_property
    def width(self) -> int:
        """The addresses that one number takes."""
        return 1 if self.type == "bool" else struct.calcsize(">" + STRUCT_CODES[self.type]) // 2

    @cached_property
    def end(self) -> int:
        """The first address after it."""
        return self.start + self.width * (self.length or 1)

    @cached_property
    def mask(self) -> int:
        """The bits of its register that are its own, with the register read as big endian."""
        if self.bit is None:
            return 0xFFFF
        return 1 << (self.bit ^ 8 if self.order in ("BADC", "DCBA") else self.bit)

    @cached_property
    def _struct(self) -> struct.Struct:
        return struct.Struct(f"{ENDIANS[self.order]}{self.length or 1}{STRUCT_CODES[self.type]}")

    def decode(self, data: bytes) -> Value:
        """The raw value in the bytes from `start` to `end`."""
        if self.type == "bool":
            return bool(int.from_bytes(data) & self.mask)
        numbers = self._struct.unpack(swap_bytes(data) if self.order in SWAPPED_ORDERS else data)
        return np.array(numbers, dtype=np.float64) if self.length else float(numbers[0])

    def encode(self, raw: Value) -> tuple[bytes, bool]:
        """The bytes of a raw value, and whether it was clamped. A bit comes with its others 0."""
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
            data = self._struct.pack(number)
        return (swap_bytes(data) if self.order in SWAPPED_ORDERS else data), clamped

    def merge(self, register: bytes, raw: Value) -> bytes:
        """A register with this point's bit changed, and its other bits as they were."""
        word = int.from_bytes(register)
        return (word | self.mask if raw else word & ~self.mask).to_bytes(2)


Sample = dict[str, tuple[Value, Quality]]


class Span:
    """Neighbouring points of one table, in order, with whatever lies between them."""

    def __init__(self, points: Sequence[Point], limit: int) -> None:
        self.points = points
        self.table, self.start = points[0].table, points[0].start
        self.count = points[-1].end - self.start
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
        """Cut at the widest gap, or else in the middle. Empty if it is a single address or tag."""
        points = self.points
        cuts = [
            (points[at].start - points[at - 1].end, -abs(2 * at - len(points)), at)
            for at in range(1, len(points))
            if points[at].start >= points[at - 1].end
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
            into[point.name] = point.decode(data[place]), GOOD

    @cached_property
    def _decoders(
        self,
    ) -> tuple[list[tuple[list[str], struct.Struct, bool]], list[tuple[Point, slice]]]:
        # All plain numbers of one byte order are unpacked in a single call.
        by_order: dict[str, list[Point]] = {}
        others = []
        for point in self.points:
            if point.type == "bool" or point.length:
                others.append((point, self.place(point)))
            else:
                by_order.setdefault(point.order, []).append(point)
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
    """The fewest spans that keep to the limits and split no tag."""

    def limit(point: Point) -> int:
        return max_bits if point.table in BIT_TABLES else max_registers

    groups: list[list[Point]] = []
    for point in sorted(points, key=lambda point: (point.table, point.start)):
        if (
            groups
            and (group := groups[-1])[0].table == point.table
            and point.start - group[-1].end <= max_skip
            and point.end - group[0].start <= limit(point)
        ):
            group.append(point)
        else:
            groups.append([point])
    return [Span(group, limit(group[0])) for group in groups]

"""A tag's place in a device's tables, and its value as the bytes that lie there.

Here and in the rest of the package, a register is two bytes as on the wire, and a coil or a
discrete input is one byte that is 0 or 1.
"""

import struct
from array import array
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from scanrig.drivers import TagSpec, Value, fit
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

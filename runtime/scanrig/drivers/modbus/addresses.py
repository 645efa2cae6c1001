"""Where a value lies in a device: the four tables, and the ways to write an address."""

import re
from typing import NamedTuple

from scanrig.drivers import unknown

COIL, DISCRETE, INPUT, HOLDING = "coil", "discrete", "input", "holding"
TABLES = {"0": COIL, "1": DISCRETE, "3": INPUT, "4": HOLDING}
BIT_TABLES = (COIL, DISCRETE)
WRITABLE_TABLES = (COIL, HOLDING)
TABLE_SIZE = 65536

# The most that the protocol lets one request carry.
MAX_READ_REGISTERS, MAX_WRITE_REGISTERS = 125, 123
MAX_READ_BITS, MAX_WRITE_BITS = 2000, 1968

_FORM = re.compile(
    r"(?:([0134])(\d{4,5})|([a-z]+):(0x[0-9a-f]{1,8}|\d{1,9}))(?:\.(\d{1,3}))?", re.ASCII
)


class Address(NamedTuple):
    """A table, an address in it as on the wire (from 0), and perhaps a bit of that register."""

    table: str
    start: int
    bit: int | None = None

    @property
    def reference(self) -> str:
        """As a manual prints it: the table's digit, then a number that counts from 1."""
        digit = next(digit for digit, table in TABLES.items() if table == self.table)
        number = f"{self.start + 1:04}" if self.start < 9999 else f"{self.start + 1:05}"
        return digit + number + self._suffix

    @property
    def _suffix(self) -> str:
        return "" if self.bit is None else f".{self.bit}"

    def __str__(self) -> str:
        return f"{self.table}:{self.start}{self._suffix}"


def parse_address(written: str) -> Address:
    """Read a tag's `register`, or raise ValueError with the likely fix."""
    if not (match := _FORM.fullmatch(written.strip().lower())):
        raise ValueError(
            f'"{written:.40}" is no register; write five or six digits that start with 0, 1, 3 '
            'or 4, like "40001", or a table and a wire address, like "holding:0"'
        )
    digit, number, table, wire, bit = match.groups()
    if digit:
        table, start = TABLES[digit], int(number) - 1
        if start < 0:
            first = f"{digit}{1:0{len(number)}}"
            raise ValueError(f'references count from 1; the first is "{first}", or "{table}:0"')
    elif table in TABLES.values():
        start = int(wire, 16 if wire.startswith("0x") else 10)
    else:
        raise ValueError(unknown("table", table, TABLES.values()))
    if start >= TABLE_SIZE:
        raise ValueError(f'"{written}" lies beyond the last address, "{table}:{TABLE_SIZE - 1}"')
    if bit and table in BIT_TABLES:
        raise ValueError(f'a {table} is a single bit already; remove ".{bit}"')
    if bit and int(bit) > 15:
        raise ValueError("a register has the bits 0 (the least significant) to 15")
    return Address(table, start, int(bit) if bit else None)


class RegisterBlock(NamedTuple):
    """Addresses that a device gives out only all at once. `end` is the first one after them."""

    table: str
    start: int
    end: int

    def spelt(self, *, by_wire: bool) -> str:
        """As a tag's `block` has it, in wire addresses or in references."""
        if by_wire:
            return f"{self.table}:{self.start}-{self.end - 1}"
        return "-".join(Address(self.table, at).reference for at in (self.start, self.end - 1))


def parse_block(written: str) -> RegisterBlock:
    """Read a tag's `block`, or raise ValueError with the likely fix."""
    left, dash, right = (part.strip() for part in written.partition("-"))
    if not dash:
        raise ValueError('expected its first and last address, like "40001-40010" or "holding:0-9"')
    first = parse_address(left)
    last = parse_address(f"{first.table}:{right}" if ":" in left and ":" not in right else right)
    if first.bit is not None or last.bit is not None:
        raise ValueError("it is made of whole registers; remove the bit")
    if first.table != last.table or last.start < first.start:
        raise ValueError("its last address must follow its first, in the same table")
    return RegisterBlock(first.table, first.start, last.start + 1)

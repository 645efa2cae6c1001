"""Turn the address cells of a register list into a tag's `register`, without guessing."""

import re
import shlex
from dataclasses import dataclass

from scanrig.drivers.modbus.addresses import COIL, TABLES, Address, parse_address
from scanrig.project.tag_lists import vocabulary

_REFERENCE = re.compile(r"[0134]\d{4,5}", re.ASCII)
_GROUPED = re.compile(
    r"(?<=^\d\d)[.,' \u00a0\u202f](?=\d{3}$)|(?<=^\d{3})[.,' \u00a0\u202f](?=\d{3}$)"
)
# A list may give the span of a long value, as "40001-40002". Its first address is all we need.
_SPAN_END = re.compile(r"\s*(?:[-–~/]|\.\.+)\s*\w+$")
_FORM = re.compile(
    r"(\d{1,9}|0x[0-9a-f]{1,4}|[0-9a-f]{1,4}h|[a-z]+:\w+)(?:[.,:](\d\d?))?", re.ASCII
)
_LONGEST_CELL = 80


class Doubt(ValueError):
    """A row reads two ways. The others may be misread too, so the whole list waits for a word."""


@dataclass(frozen=True)
class Numbering:
    """What the user has said about a list's addresses."""

    first: int | None = None
    """The number of a table's first address, if they are plain numbers."""
    table: str | None = None
    """The table of the rows that name none."""


def is_reference(cell: str) -> bool:
    """Whether a cell looks like "40001"."""
    return bool(_REFERENCE.match(_GROUPED.sub("", cell)))


def is_address(cell: str) -> bool:
    """Whether a cell has the form of an address."""
    return bool(_form_of(cell))


def table_named(cell: str) -> str:
    """The table that a name or a list of function codes stands for, or raise ValueError."""
    if table := vocabulary.TABLES.get(vocabulary.table_word(cell)):
        return table
    codes = [int(code) for code in re.findall(r"\d{1,3}", cell)]
    if codes and codes[0] in vocabulary.FUNCTIONS:
        return vocabulary.FUNCTIONS[codes[0]]
    raise ValueError(
        f'no table "{cell:.80}"; add --translate {shlex.quote(f"{cell:.80}=TABLE")}, '
        f"with one of {', '.join(TABLES.values())}"
    )


def register_in(
    cell: str, bit: str, table: str | None, numbering: Numbering, *, is_bool: bool, references: bool
) -> str:
    """The `register` key, or raise ValueError. `references` says if other rows hold such."""
    if not (form := _form_of(cell)):
        raise ValueError(f'"{cell:.40}" is no address; write it like 40001, 0x1F or holding:0')
    number = form[1]
    # A column of floats spells 40001 as 40001.0.
    bit = bit or (form[2] if form[2] and (is_bool or int(form[2])) else "")
    suffix = f".{bit}" if bit else ""
    if ":" in number:
        return str(parse_address(number + suffix))
    if numbering.first is None and number.isdecimal():
        if references and is_bool and not bit and len(number) < 5 and table in (None, COIL):
            # A spreadsheet has dropped the leading zeros of a coil's reference.
            number = number.zfill(5)
        if not _REFERENCE.fullmatch(number):
            raise Doubt(
                f"{number} is a plain address; say how the list numbers a table's first "
                "address, with --first 0 or --first 1"
            )
        address = parse_address(number + suffix)
        if (said := table or numbering.table) not in (None, address.table):
            raise Doubt(
                f"as a reference, {number} is not in the {said} table; "
                "if it is a plain address, add --first 0 or --first 1"
            )
        return address.reference
    if not (table := table or numbering.table):
        raise Doubt(f"{cell} could be in any table; add --table, or a column named table")
    start = int(number) if number.isdecimal() else int(number.removesuffix("h"), 16)
    if (start := start - (numbering.first or 0)) < 0:
        raise Doubt("the list has an address 0, so it counts from 0; use --first 0")
    return str(parse_address(f"{Address(table, start)}{suffix}"))


def _form_of(cell: str) -> re.Match[str] | None:
    if len(cell) > _LONGEST_CELL:
        return None
    return _FORM.fullmatch(_GROUPED.sub("", _SPAN_END.sub("", cell.lower())))

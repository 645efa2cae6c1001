"""Numbers as cells spell them: with a decimal point or comma, and perhaps with digit groups."""

import re
from collections.abc import Iterable

GAPS = frozenset(
    ("", "-", "--", "---", "–", "—", "?", "na", "n/a", "#n/a", "#nv", "nan", "null", "none")
)
"""How a missing value is written, in lower case."""

# Spaces and apostrophes only ever group digits, so they are never in doubt.
_GROUPING = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?)",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}


def parse_number(cell: str, mark: str) -> float | None:
    """The number in a cell whose decimal mark is "." or ",". None if it holds none."""
    if not _FORMS[mark].fullmatch(cell):
        cell = _GROUPING.sub("", cell).replace("−", "-")
        if not _FORMS[mark].fullmatch(cell):
            return None
    return float(cell.replace(",", "") if mark == "." else cell.replace(".", "").replace(",", "."))


def is_number(cell: str) -> bool:
    """Whether a cell holds a number with either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that reads only one way. "1.234" reads both ways."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None

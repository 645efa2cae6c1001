"""Write CSV in which no text can run as a formula when a spreadsheet opens it."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

from scanrig.core.errors import InputError

Cell: TypeAlias = str | float | bool | None

# Text that already begins with the guard gets another, so that reading gives it back unchanged.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@＝＋－＠]|[\t\r\n])")
# Where the list separator is ";" or a tab, what follows one would begin a cell of its own.
_HIDDEN_CELL = re.compile(r"""([;\t\r\n][\s"]*)('*[=+\-@])""")


def guard(text: str) -> str:
    """Text with an apostrophe before anything that a spreadsheet would take for a formula."""
    text = _HIDDEN_CELL.sub(r"\1'\2", text)
    return "'" + text if _FORMULA.match(text) else text


def unguard(text: str) -> str:
    """The text that `guard` was given."""
    if "'" not in text:
        return text
    if text.startswith("'") and _FORMULA.match(text):
        text = text[1:]
    return _HIDDEN_CELL.sub(lambda found: found[1] + found[2].removeprefix("'"), text)


def csv_lines(rows: Iterable[Iterable[Cell]]) -> Iterator[str]:
    """One line for each row. Bools are 0 and 1; None, NaN and infinity are empty."""
    line = io.StringIO()
    writer = csv.writer(line)
    for row in rows:
        writer.writerow(map(_spell, row))
        yield line.getvalue().removesuffix("\r\n") + "\n"
        line.seek(0)
        line.truncate()


def write_sheet(path: Path, rows: Iterable[Iterable[Cell]]) -> None:
    """Write a file, with the byte-order mark by which Excel knows UTF-8."""
    try:
        with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
            file.writelines(csv_lines(rows))
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def _spell(cell: Cell) -> str:
    if isinstance(cell, str):
        return guard(cell)
    if cell is None or not math.isfinite(cell):
        return ""
    return str(int(cell)) if isinstance(cell, int) else repr(float(cell)).removesuffix(".0")

"""Read a table from a workbook, or from CSV with any separator, encoding and decimal mark."""

import csv
import io
import math
import re
import shlex
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scanrig.core.errors import InputError, unknown
from scanrig.core.values import Vector
from scanrig.files.sheets.layout import SAMPLE_ROWS, SPACES, find_separator, find_table, split
from scanrig.files.sheets.numbers import GAPS, decimal_mark, is_number, parse_number
from scanrig.files.sheets.workbook import read_workbook
from scanrig.files.sheets.writing import unguard
from scanrig.files.text import read_text

MAX_BYTES = 64 * 2**20
MAX_COLUMNS = 2000

_WORKBOOKS = (".xlsx", ".xlsm")
_OTHER_WORKBOOKS = (".xls", ".xlsb", ".ods")
_SECTION = re.compile(r"\[[^\[\]]+\]")
_MOST_PARTS_SHOWN = 12
_END = "\x1e"


class Row(NamedTuple):
    """A row of data, with the number of its line in the file."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """The trimmed text in a column, which is empty if the row stops short of it."""
        return self.cells[column] if column < len(self.cells) else ""


class Sheet:
    """The table in a file. Columns count from 0 here, and from 1 in what users write and read."""

    def __init__(self, path: Path, separator: str, header: list[str], rows: list[Row]) -> None:
        self.path, self.separator, self.rows = path, separator, rows
        self.header = header
        """The columns' names. Empty if the file has none."""
        self.units: list[str] = []
        """The row of units below the names, if there is one."""
        self.width = max(len(header), max((len(row.cells) for row in rows), default=0))
        self._marks: dict[int, str | None] = {}

    def column(self, wanted: str) -> int:
        """Find a column by its name, with or without its unit, or by its number from 1."""
        for form in (str, _folded, _without_unit):
            found = [at for at, name in enumerate(self.header) if form(name) == form(wanted)]
            if len(found) == 1:
                return found[0]
            if found and not wanted.isdecimal():
                numbers = " or ".join(str(at + 1) for at in found)
                raise InputError(f'{self.path}: several columns are "{wanted}"; give {numbers}')
        if wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= self.width:
            return int(wanted) - 1
        if wanted.isdecimal() or not self.header:
            raise InputError(f'{self.path}: no column "{wanted}"; give a number, 1 to {self.width}')
        raise InputError(f"{self.path}: {unknown('column', wanted, filter(None, self.header))}")

    def number(self, row: Row, column: int, text: str | None = None) -> float:
        """The number in a cell, or in `text` taken from that cell. NaN for a gap."""
        text = row.cell(column) if text is None else text
        if text.lower() in GAPS:
            return math.nan
        mark = self._mark_of(column) or decimal_mark([text])
        value = parse_number(text, mark or ".")
        if value is None or math.isinf(value):
            like = f' like the others, with a decimal "{mark}"' if decimal_mark([text]) else ""
            raise self.error(row, column, f'"{text:.40}" is not a number{like}')
        if not mark and ("," in text or ("." in text and self.separator == ";")):
            raise self.error(
                row,
                column,
                f'"{text}" may have three decimals or a thousands separator; '
                "save the column with four decimals, or without digit grouping",
            )
        return value

    def numbers(self, column: int) -> Vector:
        """A whole column, with NaN for each gap."""
        return np.array([self.number(row, column) for row in self.rows], dtype=np.float64)

    def error(self, row: Row, column: int, message: str) -> InputError:
        """An error that names the file, the line and the column."""
        name = self.header[column] if column < len(self.header) else ""
        where = f'column "{name:.40}"' if name else f"column {column + 1}"
        return InputError(f"{self.path}: line {row.line}, {where}: {message}")

    def _mark_of(self, column: int) -> str | None:
        if column not in self._marks:
            own = decimal_mark(row.cell(column) for row in self.rows)
            self._marks[column] = own or self._mark_of_file
        return self._marks[column]

    @cached_property
    def _mark_of_file(self) -> str | None:
        return decimal_mark(cell for row in self.rows[:SAMPLE_ROWS] for cell in row.cells)


def read_sheet(
    path: Path,
    is_header: Callable[[list[str]], bool] | None = None,
    *,
    header_line: int | None = None,
    part: str | None = None,
    suits: Callable[[Sheet], bool] | None = None,
) -> Sheet:
    """Read a file's table, or raise `InputError`.

    Title rows, empty rows, comments and repeats of the header are left out.

    Args:
        path: A CSV file or an .xlsx workbook.
        is_header: The header is the first row that this accepts. By default it is the row of
            names above the numbers.
        header_line: The header's line, if the user has named it. 0 says that there is none.
        part: The name of a workbook's sheet, or of a log's `[section]`.
        suits: Without `part`, the one part whose table this accepts is read.
    """
    if path.suffix.lower() in _OTHER_WORKBOOKS:
        raise InputError(f"{path}: this kind of workbook is not read; save it as .xlsx or CSV")
    if path.suffix.lower() in _WORKBOOKS:
        # Numbers in text cells are then as much in doubt as in a file with semicolons.
        separator, whole = ";", list[Row]()
        parts = {
            name: [Row(*line) for line in lines.items()]
            for name, lines in read_workbook(path, part).items()
            if lines
        }
    else:
        separator, whole = _read_text_rows(path)
        # In a list, a line in brackets is a heading under the one header.
        parts = {} if is_header or header_line is not None else _sections(whole)
        if part is not None and part not in parts:
            raise InputError(f"{path}: --sheet: {unknown('section', part, parts)}")

    def table(rows: list[Row]) -> Sheet:
        return _table(path, separator, rows, is_header, header_line)

    if part is not None:
        return table(parts.get(part, []))
    if len(parts) < 2:
        return table(whole or next(iter(parts.values()), []))
    suitable = {}
    for name, rows in parts.items():
        with suppress(InputError):
            sheet = table(rows)
            if not suits or suits(sheet):
                suitable[name] = sheet
    if len(suitable) == 1:
        return suitable.popitem()[1]
    names = list(suitable or parts)[:_MOST_PARTS_SHOWN]
    options = " or ".join(f"--sheet {shlex.quote(name[:80])}" for name in names)
    which = "several of its tables have" if suitable else "none of its tables has"
    raise InputError(f"{path}: {which} the columns; pick one with {options}")


def _read_text_rows(path: Path) -> tuple[str, list[Row]]:
    lines = io.StringIO(read_text(path, MAX_BYTES)).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[\s;,]*', lines[0], re.IGNORECASE)):
        lines[0], separator = "\n", declared[1]
    else:
        separator = find_separator(lines)
    return separator, list(_rows(path, lines, separator))


def _sections(rows: list[Row]) -> dict[str, list[Row]]:
    """The rows under each line like `[Vessel1]`. A mark between rows of numbers starts none."""
    starts = [
        at
        for at, row in enumerate(rows[:-1])
        if _SECTION.fullmatch(row.cells[0])
        and not any(row.cells[1:])
        and not any(map(is_number, rows[at + 1].cells))
    ]
    sections: dict[str, list[Row]] = {}
    if starts and starts[0]:
        sections["top"] = rows[: starts[0]]
    for start, end in pairwise([*starts, len(rows)]):
        sections.setdefault(rows[start].cells[0][1:-1], []).extend(rows[start + 1 : end])
    return sections


def _table(
    path: Path,
    separator: str,
    rows: list[Row],
    is_header: Callable[[list[str]], bool] | None,
    header_line: int | None,
) -> Sheet:
    if not rows:
        raise InputError(f"{path}: the file is empty")
    if header_line is not None:
        at = next((at for at, row in enumerate(rows) if row.line == header_line), None)
        if at is None and header_line:
            raise InputError(f"{path}: --header: there is nothing on line {header_line}")
        first = 0 if at is None else at + 1
    elif is_header:
        at = next((at for at, row in enumerate(rows[:SAMPLE_ROWS]) if is_header(row.cells)), None)
        first = 0 if at is None else at + 1
    else:
        at, first = find_table([row.cells for row in rows[:SAMPLE_ROWS]])
    names = [] if at is None else rows[at].cells
    data = [row for row in rows[first:] if row.cells != names and not _is_comment(row.cells)]
    if names[:1] == ["#"] and separator == SPACES:
        names = names[1:]
    header = [" ".join(name.removeprefix("# ").split()) for name in names]
    sheet = Sheet(path, separator, header, data)
    if at is not None and first > at + 1:
        sheet.units = rows[at + 1].cells
    _check_widths(sheet)
    return sheet


def _rows(path: Path, lines: list[str], separator: str) -> Iterator[Row]:
    line = 1
    try:
        # A quote that is never closed swallows the rest of the file, and so this last line.
        for line, cells in split([*(text.rstrip("\n") + "\n" for text in lines), _END], separator):
            if len(cells) > MAX_COLUMNS:
                raise InputError(f"{path}: line {line}: over the limit of {MAX_COLUMNS} columns")
            if any(cells):
                yield Row(line, [unguard(cell) for cell in cells])
    except (csv.Error, ValueError, TypeError):
        raise InputError(
            f"{path}: near line {line}: a cell is too long, or lacks a quote"
        ) from None
    if line <= len(lines):
        raise InputError(f"{path}: line {line}: a quote is opened and never closed")


def _check_widths(sheet: Sheet) -> None:
    # Decimal commas in a comma-separated file would shift every value to the wrong column.
    if sheet.header and sheet.separator in (",", SPACES):
        for row in sheet.rows:
            if any(row.cells[len(sheet.header) :]):
                raise InputError(
                    f"{sheet.path}: line {row.line} has more cells than the header's "
                    f"{len(sheet.header)}; save the file with semicolons or tabs between cells"
                )


def _is_comment(cells: Sequence[str]) -> bool:
    first = cells[0]
    return first.startswith("#") and first.lower() not in GAPS and not first[1:2].isalnum()


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _without_unit(name: str) -> str:
    return re.sub(r"[(\[][^(\[]*[)\]]$", "", _folded(name)).strip()

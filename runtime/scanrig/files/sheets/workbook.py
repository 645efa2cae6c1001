"""Read the sheets of an .xlsx workbook as rows of text, the way a CSV file holds them."""

import re
import warnings
import zipfile
from contextlib import ExitStack, closing
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any, TypeAlias

from scanrig.core.errors import InputError, unknown

MAX_UNPACKED_BYTES = 32 * 2**20
MAX_CELLS = 1_000_000
"""An empty row counts as one, and so does an empty cell to the left of a filled one."""

NO_RESULT = "uncalculated formula"
"""What a cell reads as if the program that wrote its formula stored no result."""

Lines: TypeAlias = dict[int, list[str]]
"""The cells of a sheet's filled rows, by the row's number."""

_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_LITERAL = re.compile(r'"[^"]*"|\\.')


def read_workbook(path: Path, wanted: str | None) -> dict[str, Lines]:
    """The sheet named `wanted`, or else every visible one, by name. Raises `InputError`."""
    try:
        with zipfile.ZipFile(path) as archive:
            # zipfile gives out no more of a member than the size that is listed here.
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise _too_large(path, f"{MAX_UNPACKED_BYTES // 2**20} MiB when unpacked")
        with warnings.catch_warnings(), ExitStack() as held:
            # They are about styles and extensions that would be lost in saving.
            warnings.simplefilter("ignore")
            return _Workbook(path, held).read(wanted)
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path}: cannot read it: {error.strerror}") from None
        # openpyxl has no error of its own for a damaged file.
        raise InputError(
            f"{path}: this is no .xlsx workbook, or it is damaged or has a password; "
            "save it anew as .xlsx or CSV"
        ) from None


class _Workbook:
    def __init__(self, path: Path, held: ExitStack) -> None:
        self._path, self._held = path, held
        self._cells_left = MAX_CELLS
        self._with_formulas: Any = None

    def read(self, wanted: str | None) -> dict[str, Lines]:
        sheets = {sheet.title: sheet for sheet in self._open(results=True).worksheets}
        if wanted is None:
            names = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
        elif wanted in sheets:
            names = [wanted]
        else:
            raise InputError(f"{self._path}: --sheet: {unknown('sheet', wanted, sheets)}")
        return {name: self._lines(sheets[name]) for name in names}

    def _open(self, *, results: bool) -> Any:
        from openpyxl import load_workbook

        file = self._held.enter_context(self._path.open("rb"))
        book = load_workbook(file, read_only=True, data_only=results, keep_links=False)
        return self._held.enter_context(closing(book))

    def _lines(self, sheet: Any) -> Lines:
        # The size that a sheet states is often wrong.
        sheet.reset_dimensions()
        lines, valueless = {}, set()
        for line, cells in enumerate(sheet.iter_rows(), 1):
            self._count(len(cells) or 1)
            if any(texts := [_spell(cell) for cell in cells]):
                lines[line] = texts
            valueless |= {
                (line, at)
                for at, cell in enumerate(cells)
                if cell.value is None and cell.data_type == "n"
            }
        # In its streaming mode, openpyxl has no public way to the merged cells.
        with sheet._get_source() as source:
            xml = source.read()
        if valueless and _FORMULA.search(xml):
            self._mark_uncalculated(sheet.title, lines, valueless)
        for span in _MERGED.findall(xml):
            self._fill_down(lines, span.decode())
        return dict(sorted(lines.items()))

    def _mark_uncalculated(self, name: str, lines: Lines, valueless: set[tuple[int, int]]) -> None:
        """Taken for an empty cell, such a formula would drop a scale without a word."""
        self._with_formulas = self._with_formulas or self._open(results=False)
        sheet = self._with_formulas[name]
        sheet.reset_dimensions()
        for line, cells in enumerate(sheet.iter_rows(), 1):
            for at, cell in enumerate(cells):
                if cell.data_type == "f" and (line, at) in valueless:
                    _put(lines.setdefault(line, []), at, NO_RESULT)

    def _fill_down(self, lines: Lines, span: str) -> None:
        """A cell that is merged over several rows holds for each of them."""
        from openpyxl.utils import range_boundaries

        column, top, _, bottom = range_boundaries(span)
        if len(first := lines.get(top, [])) >= column:
            self._count(max(bottom - top, 0) * column)
            for line in lines.keys() & range(top + 1, bottom + 1):
                _put(lines[line], column - 1, first[column - 1])

    def _count(self, cells: int) -> None:
        self._cells_left -= cells
        if self._cells_left < 0:
            raise _too_large(self._path, f"{MAX_CELLS:,} cells")


def _put(cells: list[str], at: int, text: str) -> None:
    cells += [""] * (at + 1 - len(cells))
    cells[at] = text


def _too_large(path: Path, limit: str) -> InputError:
    return InputError(f"{path}: over a workbook's limit of {limit}; save the sheet as CSV")


def _spell(cell: Any) -> str:
    value = cell.value
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value).strip()
    shown_as = _LITERAL.sub("", cell.number_format or "").lower()
    if isinstance(value, datetime):
        is_day = value.time() == time() and "h" not in shown_as
        return value.date().isoformat() if is_day else value.isoformat(" ")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if not isinstance(value, int | float):
        return str(value)
    sign = "%" if "%" in shown_as else ""
    text = f"{value * 100 if sign else value:.15g}"
    # A fourth decimal keeps 1.234 from being taken for a thousand and more.
    return text + "0" * bool(re.search(r"\.\d{3}$", text)) + sign

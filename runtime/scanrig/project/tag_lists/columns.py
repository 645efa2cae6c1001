"""Which column of a register list holds what: as the user says, by its title, or by its cells."""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from scanrig.core.errors import InputError, unknown
from scanrig.files.sheets.numbers import GAPS, is_number
from scanrig.files.sheets.reading import Row, Sheet, read_sheet
from scanrig.project.tag_lists import vocabulary
from scanrig.project.tag_lists.registers import is_address
from scanrig.project.tag_lists.vocabulary import COLUMNS, word

MAX_ROWS = 20_000
TEXT_KEYS = ("unit", "description", "node", "block")

_MEANINGS = {vocabulary.RENAMED.get(it, it): it for it in (*COLUMNS.values(), "decimals")}
_LINES = re.compile(r"\s*(\d{1,9})\s*(?:(-)\s*(\d{1,9})?\s*)?", re.ASCII)
_NO_END = 10**9
_POWER_OF_TEN = re.compile(r"(?:[x×*]|1?/)?\s*(?:10*(?:[.,]0+)?|0[.,]0*10*)")


@dataclass(frozen=True)
class Choices:
    """What the user has said about a list, as the options of `tags import` spell it."""

    columns: Sequence[str] = ()
    defaults: Sequence[str] = ()
    translations: Sequence[str] = ()
    ignored: Sequence[str] = ()
    rows: str | None = None
    skip: str | None = None
    factor: str | None = None
    header: int | None = None
    sheet: str | None = None


def option(name: str, value: str) -> str:
    """An option as it can be pasted into a shell."""
    return f"--{name} {shlex.quote(value)}"


@dataclass
class Listing:
    """The chosen rows of a register list, whose cells are found by what they mean."""

    sheet: Sheet
    defaults: Mapping[str, str]
    translations: Mapping[str, str]
    columns: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def written(self, row: Row, meaning: str) -> str:
        """A cell as the file has it."""
        return row.cell(self.columns[meaning]) if meaning in self.columns else ""

    def cell(self, row: Row, meaning: str) -> str:
        """A cell after `--translate` and `--default`. Empty if it holds nothing."""
        text = self.written(row, meaning)
        if meaning not in ("name", "description"):
            text = self.translations.get(text, text)
        if meaning not in ("name", *TEXT_KEYS) and text.lower() in GAPS:
            text = ""
        return text or self.defaults.get(meaning, "")

    def number(self, row: Row, meaning: str, text: str | None = None) -> float:
        """The number in a cell, or in `text` from that cell. Raises if there is none."""
        text = text or self.cell(row, meaning)
        if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", text):
            return int(text, 16)
        if text.lower() in GAPS:
            raise ValueError(f'{meaning}: "{text}" is not a number')
        written = self.written(row, meaning)
        if written not in self.translations and text in written:
            value = self.sheet.number(row, self.columns[meaning], text)
        elif re.fullmatch(r"[+-]?\d{1,30}(\.\d*)?([eE][+-]?\d\d?)?", text):
            value = float(text)
        else:
            raise ValueError(f'{meaning}: "{text:.40}" is not a number; write it like 0.1')
        return int(value) if value.is_integer() and abs(value) < 2**53 else value

    def title(self, column: int) -> str:
        """What an option can call a column: its title, or its number if that would not do."""
        header = self.sheet.header
        title = header[column] if column < len(header) else ""
        return title if title and header.count(title) == 1 else str(column + 1)

    def is_exported(self, row: Row) -> bool:
        """Whether a row is in the terms of a project file, as `tags export` writes them."""
        direction = self.written(row, "direction")
        has_device = bool(self.written(row, "device"))
        return direction == "internal" or (has_device and direction in ("input", "output"))


def read_listing(path: Path, choices: Choices) -> Listing:
    """Read a list and find its columns, or raise `InputError` with the options that would help."""
    mapped = _by_meaning("column", choices.columns, "register=Address")
    defaults = _by_meaning("default", choices.defaults, "type=int16")
    translations = dict(_split("translate", it, "BCD=bcd16") for it in choices.translations)
    by_title = {word(title): meaning for meaning, title in mapped.items() if word(title)}

    def meanings(cells: list[str]) -> set[str | None]:
        return {by_title.get(word(cell)) or _meaning(cell) for cell in cells if cell}

    def is_header(cells: list[str]) -> bool:
        found = meanings(cells)
        return bool(found & {"name", "description"} and found & {"register", "node", "direction"})

    def has_addresses(cells: list[str]) -> bool:
        is_setting = any(map(is_number, cells))
        return sum(map(bool, cells)) > 1 and "register" in meanings(cells) and not is_setting

    def read(test: Callable[[list[str]], bool]) -> Sheet:
        line, part = choices.header, choices.sheet
        return read_sheet(path, test, header_line=line, part=part, suits=lambda it: bool(it.header))

    sheet = read(is_header)
    if not sheet.header and choices.header is None and not (sheet := read(has_addresses)).header:
        raise InputError(
            f"{path}: found no header; name the columns with --column name=TITLE --column "
            "register=TITLE, or give the header's line with --header LINE (0 for none) "
            "and the columns by number"
        )
    sheet.rows = _chosen(sheet.rows, choices)
    if len(sheet.rows) > MAX_ROWS:
        raise InputError(f"{path}: over the limit of {MAX_ROWS} rows; pick some with --rows")
    listing = Listing(sheet, defaults, translations)
    _Finder(listing, mapped, choices.ignored).find()
    return listing


class _Finder:
    def __init__(self, listing: Listing, mapped: Mapping[str, str], ignored: Sequence[str]) -> None:
        self._listing, self._sheet, self._columns = listing, listing.sheet, listing.columns
        self._mapped = mapped
        self._columns |= {meaning: self._sheet.column(it) for meaning, it in mapped.items()}
        self._ignored = set(map(self._sheet.column, ignored))
        self._rows = [row for row in self._sheet.rows if sum(map(bool, row.cells)) > 1]

    def find(self) -> None:
        listing, columns = self._listing, self._columns
        for at in self._unused():
            meaning = _meaning(self._sheet.header[at]) if at < len(self._sheet.header) else None
            if meaning == "type" and self._lists_tables(at):
                meaning = "table"
            if meaning:
                columns.setdefault(meaning, at)
        if "offset" not in self._mapped and self._offsets_are_addresses():
            del columns["offset"]
        self._check_addresses()
        if "type" not in columns:
            self._take("type", lambda cell: vocabulary.is_type(cell) and not is_number(cell))
        if "name" not in columns and not self._mostly(columns.get("description"), bool):
            self._take("name", lambda cell: any(map(str.isalpha, cell)), distinct=True)
        if not {"scale", "multiplier", "divisor", "decimals"} & {*columns, *listing.defaults}:
            self._check_for_factors()
        if unused := [listing.title(at) for at in self._unused() if self._cells(at)]:
            listing.notes.append(f"columns that were not used: {', '.join(unused)}")

    def _unused(self) -> list[int]:
        taken = self._ignored.union(self._columns.values())
        return [at for at in range(self._sheet.width) if at not in taken]

    def _cells(self, column: int) -> list[str]:
        return [cell for row in self._rows if (cell := row.cell(column)).lower() not in GAPS]

    def _mostly(self, column: int | None, test: Callable[[str], bool]) -> bool:
        translated = self._listing.translations
        cells = [] if column is None else self._cells(column)
        return 2 * sum(test(translated.get(cell, cell)) for cell in cells) > len(self._rows)

    def _take(self, meaning: str, test: Callable[[str], bool], *, distinct: bool = False) -> None:
        """Give a meaning to the first unused column whose cells show it, whatever its title."""
        for at in self._unused():
            varies = not distinct or 2 * len(set(self._cells(at))) > len(self._rows)
            if varies and self._mostly(at, test):
                self._columns[meaning] = at
                self._listing.notes.append(
                    f'the column "{self._listing.title(at)}" was read as the {meaning}; '
                    f"--column {meaning}=TITLE picks another"
                )
                return

    def _lists_tables(self, column: int) -> bool:
        cells = set(self._cells(column))
        are_tables = all(vocabulary.table_word(cell) in vocabulary.TABLES for cell in cells)
        return are_tables and not all(map(vocabulary.is_type, cells))

    def _offsets_are_addresses(self) -> bool:
        """Whether the column "offset" holds 0 for 40001, 1 for 40002 and so on."""
        written = self._listing.written
        cells = {(written(row, "register"), written(row, "offset")) for row in self._rows}
        numbers = [pair for pair in cells if all(re.fullmatch("[0-9]{1,9}", n) for n in pair)]
        gaps = {(int(register) - int(offset)) % 10_000 for register, offset in numbers}
        return gaps in ({0}, {1}) and len({offset for _, offset in numbers}) > 1

    def _check_addresses(self) -> None:
        listing, rows = self._listing, self._rows
        if not rows or {"node", "device"} & self._columns.keys() or "register" in self._mapped:
            return
        if any(is_address(listing.cell(row, "register")) for row in rows):
            return
        likely = [listing.title(at) for at in self._unused() if self._mostly(at, is_address)]
        if likely or "register" not in self._columns:
            options = " or ".join(option("column", f"register={it}") for it in likely or ["TITLE"])
            raise InputError(f"{self._sheet.path}: found no addresses; pick them with {options}")

    def _check_for_factors(self) -> None:
        """A factor under a title of its own would leave every value 10 or 100 times off."""
        for at in self._unused():
            title, cells = self._listing.title(at), set(self._cells(at))
            if cells - {"1"} and all(map(_POWER_OF_TEN.fullmatch, cells)):
                meanings = ["multiplier", "divisor"]
            elif "decimal" in word(title) and cells - {"0"} and cells <= set("0123456"):
                meanings = ["decimals"]
            else:
                continue
            options = ", ".join(option("column", f"{it}={title}") for it in meanings)
            raise InputError(
                f'{self._sheet.path}: the column "{title}" looks as if it scales the values; '
                f"say how, with {options} or {option('ignore', title)}"
            )


def _meaning(title: str) -> str | None:
    if known := COLUMNS.get(word(title)) or COLUMNS.get(word(re.split(r"[(\[]", title)[0])):
        return known
    return "divisor" if re.match("divi(de|s)", word(title)) and "factor" in word(title) else None


def _split(name: str, written: str, example: str) -> tuple[str, str]:
    left, equals, right = (written.rpartition if name == "translate" else written.partition)("=")
    if not equals or not left.strip():
        raise InputError(f'--{name}: "{written:.80}" is no pair; write it like {example}')
    return left.strip(), right.strip()


def _by_meaning(name: str, pairs: Sequence[str], example: str) -> dict[str, str]:
    found = {}
    for key, value in (_split(name, pair, example) for pair in pairs):
        if key not in _MEANINGS:
            raise InputError(f"--{name}: {unknown('key', key, _MEANINGS)}")
        found[_MEANINGS[key]] = value
    return found


def _chosen(rows: list[Row], choices: Choices) -> list[Row]:
    wanted = [range(_NO_END)] if choices.rows is None else _spans("rows", choices.rows)
    skipped = [] if choices.skip is None else _spans("skip", choices.skip)
    return [
        row
        for row in rows
        if any(row.line in span for span in wanted) and not any(row.line in it for it in skipped)
    ]


def _spans(name: str, written: str) -> list[range]:
    spans = []
    for part in written.split(","):
        if found := _LINES.fullmatch(part):
            last = found[3] or (_NO_END if found[2] else found[1])
            spans.append(range(int(found[1]), int(last) + 1))
        if not found or not spans[-1]:
            raise InputError(f'--{name}: "{part:.40}" names no lines; write them like 5-40,52,60-')
    return spans

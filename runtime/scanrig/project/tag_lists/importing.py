"""Read a register list as tags."""

import keyword
import math
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from scanrig.core.errors import InputError, unknown
from scanrig.core.schema.table import MAX_NAME_LENGTH, explain
from scanrig.core.schema.tags import TagSpec
from scanrig.drivers.modbus.addresses import BIT_TABLES, parse_address
from scanrig.drivers.modbus.driver import check_registers
from scanrig.files.sheets.numbers import GAPS, is_number
from scanrig.files.sheets.reading import Row, Sheet, read_sheet
from scanrig.project.documents import MAX_PROBLEMS_SHOWN
from scanrig.project.tag_lists import vocabulary
from scanrig.project.tag_lists.registers import Numbering, is_reference, register_in, table_named
from scanrig.project.tag_lists.vocabulary import COLUMNS, EITHER, PAIRS, PLAIN_KEYS, ListedTag, word

MAX_ROWS = 20_000

_TEXT_KEYS = ("unit", "description", "node", "block")
_FLAG_KEYS = ("ne43", "writable", "retain", "integer", "momentary")
_UNUSED = ("reserved", "spare", "unused", "notused")


@dataclass
class Imported:
    """The tags of a list, as the keys of a project file, and what the user should know."""

    tags: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def import_tags(path: Path, device: str, numbering: Numbering, order: str | None) -> Imported:
    """Read a list, or raise `InputError` with every line that is wrong."""
    sheet = read_sheet(path, _is_header)
    if not sheet.header:
        raise InputError(
            f"{path}: found no header; it needs a column called name (or tag, or description) "
            "and one called register (or address, or node)"
        )
    if len(sheet.rows) > MAX_ROWS:
        raise InputError(f"{path}: over the limit of {MAX_ROWS} rows")
    return _List(sheet, device, numbering, order).read()


def _meaning(title: str) -> str | None:
    return COLUMNS.get(word(title)) or COLUMNS.get(word(re.split(r"[(\[]", title)[0]))


def _is_header(cells: list[str]) -> bool:
    found = set(map(_meaning, cells))
    return bool(found & {"name", "description"} and found & {"register", "node", "direction"})


class _List:
    def __init__(self, sheet: Sheet, device: str, numbering: Numbering, order: str | None) -> None:
        self._sheet, self._device, self._numbering, self._order = sheet, device, numbering, order
        self._result = Imported()
        self._lines: dict[str, int] = {}
        self._read_only: list[str] = []
        self._columns: dict[str, int] = {}
        ignored = []
        for at, title in enumerate(sheet.header):
            meaning = _meaning(title)
            if meaning == "type" and self._lists_tables(at):
                meaning = "table"
            if title and (not meaning or self._columns.setdefault(meaning, at) != at):
                ignored.append(title)
        if self._offsets_are_addresses():
            ignored.append(sheet.header[self._columns.pop("offset")])
        if ignored:
            self._result.notes.append(f"columns that were not used: {', '.join(ignored)}")
        self._references = any(is_reference(self._cell(row, "register")) for row in sheet.rows)

    def read(self) -> Imported:
        sheet, errors = self._sheet, []
        specs: dict[str | None, dict[str, TagSpec]] = {}
        for row in sheet.rows:
            try:
                if (keys := self._keys(row)) is not None:
                    spec = ListedTag.model_validate(keys)
                    name = self._add(row, keys)
                    if spec.reference:
                        specs.setdefault(spec.device, {})[name] = spec
            except ValidationError as error:
                for key, message in explain(error, ListedTag):
                    errors.append((row.line, f"{key}: {message}" if key else message))
            except (ValueError, InputError) as error:
                errors.append((row.line, str(error)))
        for tags in specs.values():
            for key, message in check_registers(tags):
                _, name, column = key.split(".")
                errors.append((self._lines[name], f"{column}: {message}"))
        if errors:
            raise InputError(self._report(errors))
        if not self._result.tags:
            raise InputError(f"{sheet.path}: there are no tags below the header")
        if self._read_only:
            self._result.notes.append(
                f"{len(self._read_only)} read/write rows became inputs, the first being "
                f'{self._read_only[0]}; give a row a "safe" value to make it an output'
            )
        return self._result

    def _report(self, errors: list[tuple[int, str]]) -> str:
        start = f"{self._sheet.path}: line "
        lines = [
            text if text.startswith(start) else f"{start}{n}: {text}" for n, text in sorted(errors)
        ]
        if len(lines) > MAX_PROBLEMS_SHOWN:
            lines[MAX_PROBLEMS_SHOWN:] = [f"and {len(lines) - MAX_PROBLEMS_SHOWN} more"]
        return "\n".join(lines)

    def _lists_tables(self, column: int) -> bool:
        cells = {word(row.cell(column)) for row in self._sheet.rows} - {""}
        return cells <= vocabulary.TABLES.keys() and not cells <= vocabulary.TYPES.keys()

    def _offsets_are_addresses(self) -> bool:
        """Whether the column "offset" holds 0 for 40001, 1 for 40002 and so on."""
        cells = {(self._cell(r, "register"), self._cell(r, "offset")) for r in self._sheet.rows}
        numbers = [pair for pair in cells if all(re.fullmatch("[0-9]{1,9}", n) for n in pair)]
        gaps = {(int(register) - int(offset)) % 10_000 for register, offset in numbers}
        return gaps in ({0}, {1}) and len({offset for _, offset in numbers}) > 1

    def _cell(self, row: Row, meaning: str) -> str:
        text = row.cell(self._columns[meaning]) if meaning in self._columns else ""
        return "" if meaning not in ("name", *_TEXT_KEYS) and text.lower() in GAPS else text

    def _title(self, row: Row) -> str:
        return self._cell(row, "name") or self._cell(row, "description")

    def _keys(self, row: Row) -> dict[str, Any] | None:
        """The tag in a row. None for a heading, a spare or text."""
        title, written_type = self._title(row), self._cell(row, "type")
        exported = self._cell(row, "device") or self._cell(row, "direction") == "internal"
        if sum(map(bool, row.cells)) == 1 or (word(title) in _UNUSED and not exported):
            self._result.notes.append(f"line {row.line} is no tag: {max(row.cells, key=len):.60}")
            return None
        if vocabulary.TEXT_TYPE.fullmatch(word(written_type)):
            self._result.notes.append(f"line {row.line} is left out: {title:.60} holds no number")
            return None
        if not title:
            raise ValueError("the name is missing")
        values = {key: self._value(row, key) for key in PLAIN_KEYS if self._cell(row, key)}
        keys = self._place(row, values)
        if "register" in keys:
            address = parse_address(keys["register"])
            if address.table in BIT_TABLES or address.bit is not None:
                keys["type"] = "bool"
            elif self._order and values.get("type", "").endswith(("32", "64")):
                values.setdefault("order", self._order)
        first = ("type", "order", "length", "node", "scale", "offset", "unit")
        keys |= {key: values[key] for key in first if key in values and key not in keys}
        if self._cell(row, "divisor"):
            if not (divisor := self._number(row, "divisor")):
                raise ValueError("the divisor must not be 0")
            keys["scale"] = keys.get("scale", 1) / divisor
        keys |= self._pairs(row, keys.get("type") == "bool")
        keys |= {key: value for key, value in values.items() if key not in keys}
        for key in ("safe", "initial"):
            if keys.get("type") == "bool" and keys.get(key) in (0, 1):
                keys[key] = bool(keys[key])
        defaults = {"scale": 1, "offset": 0, "order": "ABCD"}
        return {key: value for key, value in keys.items() if defaults.get(key) != value}

    def _place(self, row: Row, values: dict[str, Any]) -> dict[str, Any]:
        """The device, the direction and the register."""
        written = self._cell(row, "direction")
        direction = _choose("direction", written, vocabulary.DIRECTIONS) if written else ""
        if direction == "internal":
            return {}
        if direction == EITHER and "safe" not in values:
            # Writing a guessed value to every setting of a device could do real harm.
            self._read_only.append(self._title(row))
        if direction in ("", EITHER):
            direction = "output" if "safe" in values else "input"
        keys = {direction: self._cell(row, "device") or self._device}
        if cell := self._cell(row, "register"):
            bit, table = self._cell(row, "bit"), self._cell(row, "table")
            keys["register"] = register_in(
                cell,
                re.sub(r"[.,]0+$", "", bit),
                table_named(table) if table else None,
                self._numbering,
                is_bool=values.get("type", "bool") == "bool",
                references=self._references,
            )
        elif "node" not in values and not self._cell(row, "device"):
            raise ValueError("the register is missing")
        return keys

    def _pairs(self, row: Row, is_bool: bool) -> dict[str, list[float]]:
        pairs = {}
        for key, ends in PAIRS.items():
            given = [end for end in ends if self._cell(row, end)]
            if len(given) == 1:
                note = f"line {row.line} has only a {given[0]}, and so no {key}"
                self._result.notes.append(note)
            elif given and not is_bool:
                pairs[key] = [self._number(row, end) for end in ends]
        return pairs

    def _value(self, row: Row, key: str) -> Any:
        text = self._cell(row, key)
        if key in _TEXT_KEYS:
            return text
        if key in ("bad_bits", "uncertain_bits"):
            return [self._number(row, key, item) for item in text.split()]
        if key in ("states", "bit_names"):
            return [name.strip() for name in text.split(vocabulary.BETWEEN_STATES)]
        if key in ("safe", "initial") and self._cell(row, "states") and not is_number(text):
            return text
        if key == "type":
            return _choose("type", text, vocabulary.TYPES)
        if key in _FLAG_KEYS or word(text) in ("true", "false", "on", "off", "wahr", "falsch"):
            return _choose("choice", text, vocabulary.BOOLS) == "true"
        if key == "order":
            return word(text).upper()
        if key == "invalid" or (key in ("safe", "initial") and self._cell(row, "length")):
            items = [self._number(row, key, item) for item in text.split()]
            return items if key == "invalid" or len(items) > 1 else items[0]
        # What is no number may be a duration or a choice. The schema has the last word on it.
        numeric = is_number(text) or key in ("scale", "offset", "safe", "initial")
        return self._number(row, key) if numeric else text

    def _number(self, row: Row, key: str, text: str | None = None) -> float:
        text = text or self._cell(row, key)
        if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}", text):
            return int(text, 16)
        value = self._sheet.number(row, self._columns[key], text)
        if math.isnan(value):
            raise ValueError(f'{key}: "{text}" is not a number')
        return int(value) if value.is_integer() and abs(value) < 2**53 else value

    def _add(self, row: Row, keys: dict[str, Any]) -> str:
        title = self._title(row)
        name = stem = _tag_name(title)
        if name in self._lines:
            name = f"{stem[: MAX_NAME_LENGTH - 10]}_{row.line}"
            if name in self._lines:
                raise ValueError(f"{stem} is on line {self._lines[stem]} too; rename one")
            self._result.notes.append(f"line {row.line} is {name}, as {stem} is taken")
        if name != title:
            keys.setdefault("description", title)
        self._result.tags[name], self._lines[name] = keys, row.line
        return name


def _choose(kind: str, text: str, synonyms: dict[str, str]) -> str:
    if word(text) not in synonyms:
        raise ValueError(unknown(kind, text, set(synonyms.values())))
    return synonyms[word(text)]


def _tag_name(title: str) -> str:
    plain = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", title.replace("ß", "ss")))
    name = (
        title
        if re.fullmatch(r"\w+", title, re.ASCII)
        else "_".join(re.findall("[A-Za-z0-9]+", plain))
    )
    if not name[:1].isalpha() or keyword.iskeyword(name):
        name = f"tag_{name}".rstrip("_")
    return name[:MAX_NAME_LENGTH]

"""Read a register list as tags."""

import keyword
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from scanrig.core.errors import InputError
from scanrig.core.schema.table import MAX_NAME_LENGTH, explain
from scanrig.core.schema.tags import TagSpec
from scanrig.drivers.modbus.addresses import BIT_TABLES, parse_address
from scanrig.drivers.modbus.driver import check_registers
from scanrig.files.sheets.numbers import is_number
from scanrig.files.sheets.reading import Row
from scanrig.project.documents import MAX_PROBLEMS_SHOWN
from scanrig.project.tag_lists import vocabulary
from scanrig.project.tag_lists.columns import TEXT_KEYS, Choices, Listing, option, read_listing
from scanrig.project.tag_lists.registers import (
    Doubt,
    Numbering,
    is_reference,
    register_in,
    table_named,
)
from scanrig.project.tag_lists.scaling import Scaling
from scanrig.project.tag_lists.vocabulary import EITHER, PAIRS, PLAIN_KEYS, ListedTag, word

_FLAG_KEYS = ("ne43", "writable", "retain", "integer", "momentary", "audit")
_UNUSED = ("reserved", "spare", "unused", "notused")


@dataclass
class Imported:
    """The tags of a list, as the keys of a project file, and what the user should know."""

    tags: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    """Why each odd row is no tag. These are among the notes too."""


def import_tags(
    path: Path,
    device: str,
    numbering: Numbering,
    order: str | None,
    choices: Choices | None = None,
) -> Imported:
    """Read a list, or raise `InputError` with the lines that are wrong and what would settle them.

    Args:
        path: A CSV file or a workbook.
        device: The device of the rows that name none.
        numbering: How the list counts its addresses.
        order: The byte order of the long values that name none.
        choices: What else the user has said about the list.
    """
    choices = choices or Choices()
    listing = read_listing(path, choices)
    return _List(listing, Scaling(listing, choices.factor), device, numbering, order).read()


class _List:
    def __init__(
        self,
        listing: Listing,
        scaling: Scaling,
        device: str,
        numbering: Numbering,
        order: str | None,
    ) -> None:
        self._listing, self._sheet, self._scaling = listing, listing.sheet, scaling
        self._cell, self._number = listing.cell, listing.number
        self._device, self._numbering, self._order = device, numbering, order
        self._result = Imported(notes=listing.notes)
        self._lines: dict[str, int] = {}
        self._read_only: set[int] = set()
        self._references = any(is_reference(self._cell(it, "register")) for it in self._sheet.rows)

    def read(self) -> Imported:
        result, odd, grave = self._result, dict[int, str](), dict[int, str]()
        specs: dict[str | None, dict[str, TagSpec]] = {}
        for row in self._sheet.rows:
            try:
                if (keys := self._keys(row)) is not None:
                    spec = _checked(keys)
                    name = self._add(row, keys)
                    if spec.reference:
                        specs.setdefault(spec.device, {})[name] = spec
            except (ValueError, InputError) as error:
                # An output that is left out would never get its safe value.
                is_ours = self._cell(row, "safe") or self._listing.is_exported(row)
                (grave if is_ours or isinstance(error, Doubt) else odd)[row.line] = str(error)
        # Of two rows that overlap, either may be the wrong one.
        for tags in specs.values():
            for key, message in check_registers(tags):
                _, name, column = key.split(".")
                grave[self._lines[name]] = f"{column}: {message}"
        if grave or len(odd) > len(result.tags):
            raise InputError(self._report(grave or odd))
        if not result.tags:
            raise InputError(f"{self._sheet.path}: there are no tags below the header")
        self._note_assumptions()
        result.left_out = [f"left out: {self._at(line, text)}" for line, text in odd.items()]
        result.notes += result.left_out
        return result

    def _note_assumptions(self) -> None:
        notes, tags = self._result.notes, self._result.tags
        if names := [name for name in tags if self._lines[name] in self._read_only]:
            notes.append(
                f"{len(names)} read/write rows became inputs, the first being "
                f"{tags[names[0]].get('description', names[0]):.60}; "
                'give a row a "safe" value to make it an output'
            )
        references = [it for keys in tags.values() if is_reference(it := keys.get("register", ""))]
        if references and ("table" in self._listing.columns or self._numbering.table):
            notes.append(
                f"{references[0]} was read as a reference, to {parse_address(references[0])}; if "
                "the list has plain addresses, add --first 0 or --first 1"
            )
        halves = [name for name, keys in tags.items() if keys.get("type") in ("int8", "uint8")]
        if halves := [name for name in halves if "byte" not in tags[name]]:
            notes.append(f'{halves[0]} is its register\'s low byte; byte = "high" takes the other')

    def _at(self, line: int, text: str) -> str:
        text = text.removeprefix(f"{self._sheet.path}: ")
        return text if text.startswith("line ") else f"line {line}: {text}"

    def _report(self, errors: dict[int, str]) -> str:
        lines = [f"{self._sheet.path}: {self._at(*error)}" for error in sorted(errors.items())]
        if len(lines) > MAX_PROBLEMS_SHOWN:
            lines[MAX_PROBLEMS_SHOWN:] = [f"and {len(lines) - MAX_PROBLEMS_SHOWN} more"]
        elif len(errors) < len(self._sheet.rows) and self._result.tags:
            lines.append(f"To go on without them, add --skip {','.join(map(str, sorted(errors)))}")
        return "\n".join(lines)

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
            raise ValueError("the name is missing; pick its column with --column name=TITLE")
        given = [key for key in PLAIN_KEYS if key != "scale" and self._cell(row, key)]
        values = {key: self._value(row, key) for key in given}
        if "type" in values:
            values["type"], order = values["type"]
            if order:
                values.setdefault("order", order)
        keys = self._place(row, values)
        if "register" in keys:
            address = parse_address(keys["register"])
            if address.table in BIT_TABLES or address.bit is not None:
                keys["type"] = "bool"
            elif self._order and values.get("type", "").endswith(("32", "64")):
                values.setdefault("order", self._order)
        # This only holds the scale's place among the keys.
        values["scale"] = 1
        first = ("type", "order", "length", "node", "scale", "offset", "unit")
        keys |= {key: values[key] for key in first if key in values and key not in keys}
        keys |= self._pairs(row, keys.get("type") == "bool")
        keys |= {key: value for key, value in values.items() if key not in keys}
        self._result.notes += [f"line {row.line}: {it}" for it in self._scaling.apply(row, keys)]
        for key in ("safe", "initial"):
            if keys.get("type") == "bool" and keys.get(key) in (0, 1):
                keys[key] = bool(keys[key])
        defaults = {"scale": 1, "offset": 0, "order": "ABCD", "unit": ""}
        return {key: value for key, value in keys.items() if defaults.get(key) != value}

    def _place(self, row: Row, values: dict[str, Any]) -> dict[str, Any]:
        """The device, the direction and the register."""
        written = self._cell(row, "direction")
        direction = _choose("direction", written, vocabulary.DIRECTIONS) if written else ""
        if direction == "internal":
            return {}
        if "safe" not in values and direction != "output":
            # To a vendor, "writable" says what R/W does.
            is_writable = values.pop("writable", False)
            if is_writable or direction == EITHER:
                # Writing a guessed value to every setting of a device could do real harm.
                self._read_only.add(row.line)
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
        if not is_bool and (listed := self._scaling.range_of(row)):
            pairs["range"] = listed
        for key, ends in PAIRS.items():
            given = [end for end in ends if self._cell(row, end)]
            if len(given) == 1:
                note = f"line {row.line} has only a {given[0]}, and so no {key}"
                self._result.notes.append(note)
            elif given and not is_bool:
                pairs[key] = [self._number(row, end) for end in ends]
        # Lists fill both ends with 0 where they have nothing to say.
        return {key: ends for key, ends in pairs.items() if ends[0] != ends[1]}

    def _value(self, row: Row, key: str) -> Any:
        text = self._cell(row, key)
        if key in TEXT_KEYS:
            return text
        if key in ("bad_bits", "uncertain_bits"):
            return [self._number(row, key, item) for item in text.split()]
        if key in ("states", "bit_names"):
            return [name.strip() for name in text.split(vocabulary.BETWEEN_STATES)]
        if key in ("safe", "initial") and self._cell(row, "states") and not is_number(text):
            return text
        if key == "type":
            return vocabulary.type_named(text)
        if key in _FLAG_KEYS or word(text) in ("true", "false", "on", "off", "wahr", "falsch"):
            return _choose("choice", text, vocabulary.BOOLS) == "true"
        if key == "order":
            return word(text).upper()
        if key == "invalid" or (key in ("safe", "initial") and self._cell(row, "length")):
            items = [self._number(row, key, item) for item in text.split()]
            return items if key == "invalid" or len(items) > 1 else items[0]
        # What is no number may be a duration or a choice. The schema has the last word on it.
        numeric = is_number(text) or key in ("offset", "safe", "initial")
        return self._number(row, key) if numeric else text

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


def _checked(keys: dict[str, Any]) -> ListedTag:
    try:
        tag = ListedTag.model_validate(keys)
    except ValidationError as error:
        problems = [f"{key}: {why}" if key else why for key, why in explain(error, ListedTag)]
        raise ValueError("; ".join(problems)) from None
    if tag.reference and tag.kind != "bool" and not tag.type:
        raise ValueError(
            "type: is missing; pick its column with --column type=TITLE, "
            "or give the rows that have none --default type=TYPE"
        )
    for key, message in check_registers({"tag": tag}) if tag.reference else ():
        raise ValueError(f"{key.split('.')[-1]}: {message}")
    return tag


def _choose(kind: str, text: str, synonyms: dict[str, str]) -> str:
    if word(text) not in synonyms:
        raise ValueError(
            f'no {kind} "{text:.80}"; add {option("translate", f"{text:.80}=WORD")}, '
            f"with one of {', '.join(dict.fromkeys(synonyms.values()))}"
        )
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

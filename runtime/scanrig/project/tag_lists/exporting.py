"""Spell tags out: as the rows of a register list, or as the lines of a project file."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from scanrig.core.schema.tags import TagSpec
from scanrig.drivers.modbus.addresses import COIL, parse_address
from scanrig.files.sheets.writing import Cell
from scanrig.project.tag_lists.vocabulary import BETWEEN_STATES, PAIRS, PLAIN_KEYS, RENAMED

_ALWAYS = ("name", "device", "direction", "register", "type", "unit", "min", "max", "safe")


def tag_rows(tags: Mapping[str, TagSpec]) -> list[list[Cell]]:
    """A header and a row for each tag, which `import_tags` reads back as the same tags."""
    records = [_record(name, tag) for name, tag in tags.items()]
    columns = list(dict.fromkeys([*_ALWAYS, *(key for record in records for key in record)]))
    return [[*columns], *([record.get(column) for column in columns] for record in records)]


def _record(name: str, tag: TagSpec) -> dict[str, Cell]:
    direction = "input" if tag.input else "output" if tag.output else "internal"
    record: dict[str, Cell] = {"name": name, "device": tag.device, "direction": direction}
    own = tag.driver_keys
    if reference := str(own.pop("register", "")):
        record["register"] = reference
        with suppress(ValueError):
            # A spreadsheet would turn 00001 into 1, and bit 40001.10 into 40001.1.
            address = parse_address(reference)
            whole = address._replace(bit=None)
            by_wire = ":" in reference or address.table == COIL
            record["register"] = str(whole) if by_wire else whole.reference
            if address.bit is not None:
                record["bit"] = address.bit
    for key, ends in PAIRS.items():
        record |= zip(ends, getattr(tag, key) or (), strict=False)
    plain = {key: getattr(tag, key) for key in PLAIN_KEYS if key in TagSpec.model_fields}
    for key, value in (plain | own).items():
        if key in own or value != TagSpec.model_fields[key].default:
            if key in ("states", "bit_names"):
                value = BETWEEN_STATES.join(value)
            elif isinstance(value, list | tuple):
                value = value[0] if len(value) == 1 else " ".join(map(repr, value))
            column = RENAMED.get(key, key)
            record[column] = str(value).lower() if isinstance(value, bool) else value
    return record


def tag_lines(tags: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """The `[tags]` table of a project file."""
    yield "[tags]"
    for name, keys in tags.items():
        entries = ", ".join(f"{key} = {_toml(value)}" for key, value in keys.items())
        yield f"{name} = {{ {entries} }}"


def _toml(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if not isinstance(value, str):
        return repr(value).lower()
    plain = value.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in plain) + '"'

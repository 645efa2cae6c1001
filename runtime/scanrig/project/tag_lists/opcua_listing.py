"""Write a server's variables as lines of a project file."""

import keyword
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from asyncua import ua

from scanrig.core.schema.table import MAX_NAME_LENGTH
from scanrig.core.schema.tags import MAX_LENGTH
from scanrig.drivers.opcua import variants
from scanrig.drivers.opcua.addresses import parse_address
from scanrig.drivers.opcua.survey import BrowsedVariable

_TYPE_NAMES = {kind: name for name, kind in variants.WIRE_TYPES.items()}
# Tags have no one-byte type. A write still goes out in the node's own.
_TYPE_NAMES |= {ua.VariantType.SByte: "int16", ua.VariantType.Byte: "uint16"}


def listing(
    device: str, keys: Mapping[str, str], variables: Sequence[BrowsedVariable]
) -> Iterator[str]:
    """A device's table and its tags. All are inputs, so that pasting them moves nothing."""
    yield f"[devices.{device}]"
    yield from (f"{key} = {_quoted(value)}" for key, value in keys.items())
    yield from ("", "[tags]")
    for name, variable in zip(_names(variables), variables, strict=True):
        if reason := _why_unusable(variable):
            yield f"# {name}: {reason}"
        else:
            entries = ", ".join(f"{key} = {value}" for key, value in _keys(device, variable))
            yield f"{name} = {{ {entries} }}  # {_remark(variable)}"


def _why_unusable(variable: BrowsedVariable) -> str | None:
    variant = variable.data.Value
    if variable.kind is None:
        return "holds no number"
    if variant.is_array and variant.Value is not None:
        if len(variant.Dimensions or ()) > 1:
            return "holds a matrix"
        if not 1 <= len(variant.Value) <= MAX_LENGTH:
            return f"holds {len(variant.Value)} values; a vector has 1 to {MAX_LENGTH}"
    with suppress(ValueError):
        if parse_address(str(variable.node)) == variable.node:
            return None
    return "its node id cannot be written down; use its browse path"


def _keys(device: str, variable: BrowsedVariable) -> Iterator[tuple[str, str]]:
    held = variants.content(variable.data)
    is_bool = variable.kind is ua.VariantType.Boolean
    yield "input", _quoted(device)
    yield "node", _quoted(str(variable.node))
    if not (is_bool and isinstance(held, list)):
        yield "type", _quoted(_TYPE_NAMES[variable.kind])
    if isinstance(held, list):
        yield "length", str(len(held))
    if variable.unit:
        yield "unit", _quoted(variable.unit)
    if variable.range and not is_bool:
        yield "range", f"[{variable.range[0]:.15g}, {variable.range[1]:.15g}]"
    if variable.description:
        yield "description", _quoted(variable.description)


def _remark(variable: BrowsedVariable) -> str:
    held, status = variants.content(variable.data), variable.data.StatusCode
    parts = []
    if isinstance(held, int | float):
        parts.append(str(held).lower() if isinstance(held, bool) else f"{held:.7g}")
    if status and not status.is_good():
        parts.append(variants.status_name(status.value))
    return ", ".join([*parts, "writable" if variable.writable else "read-only"])


def _names(variables: Sequence[BrowsedVariable]) -> list[str]:
    """Each variable's own name, with as many of its folders before it as make it unique."""
    names = [_name(variable.path[-1:]) for variable in variables]
    for depth in range(2, max((len(variable.path) for variable in variables), default=0) + 1):
        uses = Counter(names)
        names = [
            name if uses[name] == 1 else _name(variable.path[-depth:])
            for name, variable in zip(names, variables, strict=True)
        ]
    taken, uses = set(names), Counter[str]()
    for place, name in enumerate(names):
        uses[name] += 1
        if uses[name] > 1:
            while (numbered := f"{name}_{uses[name]}") in taken:
                uses[name] += 1
            names[place] = numbered
            taken.add(numbered)
    return names


def _name(steps: Sequence[str]) -> str:
    letters = unicodedata.normalize("NFKD", "_".join(steps))
    letters = "".join(letter for letter in letters if not unicodedata.combining(letter))
    # Leave room for a prefix and a number.
    name = re.sub("[^A-Za-z0-9]+", "_", letters)[10 - MAX_NAME_LENGTH :].strip("_")
    usable = name[:1].isalpha() and not keyword.iskeyword(name)
    return name if usable else f"tag_{name}".rstrip("_")


def _quoted(text: str) -> str:
    """A TOML string. What a server calls its nodes can neither end it nor steer the terminal."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else _escape(c) for c in escaped) + '"'


def _escape(character: str) -> str:
    code = 0xFFFD if unicodedata.category(character) == "Cs" else ord(character)
    return f"\\u{code:04X}" if code <= 0xFFFF else f"\\U{code:08X}"

"""TOML documents: reading them, laying one over another, and knowing where each key came from.

The schema is imported only where it is needed. It takes longer than all the rest of `scanrig set`.
"""

import copy
import re
import tomllib
from collections.abc import Container, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from scanrig.core.errors import InputError, Problem
from scanrig.core.names import join
from scanrig.files.text import read_text
from scanrig.project.secrets import concealed

MAX_NESTING = 20
MAX_TABLES = 250_000
"""Tables, lists and dots in keys, in one file. The parser needs up to a kilobyte for each."""
MAX_VALUES = 1_000_000
MAX_PROBLEMS_SHOWN = 20
_OF_THE_WIRE = {"type", "scale", "offset", "raw_range", "invalid", "ne43"}

# Each kind of string, and a comment. One that is never closed runs on, so no search backtracks.
_TEXT = re.compile(
    r'"""(?:[^"\\]++|\\.?|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.?)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"\.(?:[\w \t-]*+\.){{{MAX_NESTING}}}")
# A dot in a key opens a table. That of a decimal number does not.
_DOTTED_KEY = re.compile(r"(?<![\w .\t-])[\w \t-]*+\.[\w .\t-]*+=|^[ \t]*+\[[\w .\t\[-]*+\]", re.M)

_HINTS = (
    (r"[“”‘’]", 'use straight quotes (")'),
    (r"=\s*-?\d+,\d", "write decimals with a point"),
    (r"=\s*\d[\d.]*\s*(ms|s|min|h|d)\b", 'put a duration in quotes, like "5s"'),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*0\d", 'put a register in quotes, like "00001"'),
    (r"\u00a0", "replace the no-break space with a plain one"),
    (r"=\s*(?!true|false)[A-Za-z]", "put text in quotes"),
)


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file in any common encoding."""
    return parse_toml(read_text(path), str(path))


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    """The document in a text. `origin` is what errors call it."""
    try:
        return _parse(text, origin)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.rpartition("\n")[2]
        hint = next((f"; {fix}" for sign, fix in _HINTS if re.search(sign, line[:1000])), "")
        raise InputError(f"{origin}: not valid TOML: {error}{hint}") from None


def parse_value(written: str) -> Any:
    """A value from the command line: TOML if it reads as that, and plain text otherwise."""
    try:
        parsed = _parse(f"value = {written}", "the value")
    except tomllib.TOMLDecodeError:
        return written
    value = parsed["value"]
    return (
        value
        if len(parsed) == 1 and isinstance(value, int | float | str | list | dict)
        else written
    )


def _parse(text: str, origin: str) -> dict[str, Any]:
    too_deep = InputError(f"{origin}: nested deeper than the limit of {MAX_NESTING}")
    _refuse_excess(text, origin)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError as error:
        raise InputError(f"{origin}: {error}") from None
    level: list[Any] = [document]
    for _ in range(MAX_NESTING):
        nested = [item.values() if isinstance(item, dict) else item for item in level]
        level = [inner for items in nested for inner in items if isinstance(inner, dict | list)]
    if level:
        raise too_deep
    return document


def _refuse_excess(text: str, origin: str) -> None:
    """Judge the size before parsing: the parser's need of memory grows with a key's square."""
    bare, texts = _TEXT.subn("x", text, MAX_VALUES + 1)
    if max(texts, bare.count("="), bare.count(",")) > MAX_VALUES:
        raise InputError(f"{origin}: more than the limit of {MAX_VALUES:,} values or comments")
    if _LONG_KEY.search(bare):
        raise InputError(f"{origin}: a dotted key is nested deeper than the limit of {MAX_NESTING}")
    tables = bare.count("[") + bare.count("{")
    keys = _DOTTED_KEY.finditer(bare)
    while tables <= MAX_TABLES and (key := next(keys, None)):
        tables += key[0].count(".")
    if tables > MAX_TABLES:
        raise InputError(f"{origin}: more than the limit of {MAX_TABLES:,} tables and lists")


class Layers:
    """A document built from a file, overlays and single settings."""

    def __init__(self, origin: str, document: Mapping[str, Any], unit: str = "") -> None:
        """`origin` is what errors call the file, and `unit` the unit whose template it is."""
        self.document: dict[str, Any] = concealed(document)
        self.first = self.document
        """The file alone."""
        self.unit = unit
        self._origin = origin
        self._steps: list[tuple[str, str, Any]] = []
        """Each change: its origin, its dotted key or "" for an overlay, and its value."""
        self._changed: list[tuple[str, str]] = []
        self._templates: Mapping[str, Layers] = {}
        self._sources: Mapping[str, tuple[str, str]] = {}

    def merge(self, origin: str, overlay: Mapping[str, Any]) -> None:
        """Tables merge key by key. Anything else, a list too, replaces what was there."""
        overlay = concealed(overlay)
        self._steps.append((origin, "", overlay))
        if units := self._loaded_units():
            from scanrig.core.schema.project import ProjectSpec
            from scanrig.core.schema.scope import Scope, rewrite_project

            overlay = rewrite_project(ProjectSpec, overlay, Scope(units=units))
        self.document = self._merged(self.document, overlay, origin, "")

    def set(self, key: str, value: Any, origin: str = "--set") -> None:
        """Replace the value at a dotted key. A number in the key picks an item of a list."""
        parts = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
        if not all(parts) or len(parts) > MAX_NESTING:
            raise InputError(f'--set: "{key}" is no dotted key; write it like tasks.control.period')
        value = concealed(value, key)
        self._steps.append((origin, key, value))
        if parts[0] == "units" and parts[2:3] == ["set"] and parts[3:]:
            # Kept as one key, it can pick an item of a list that only the template has.
            parts[3:] = [".".join(parts[3:])]
        self.document = _replaced(self.document, parts, value, key, self._loaded_units())
        self._changed.append((key, origin))

    def on(
        self,
        expanded: Mapping[str, Any],
        templates: Mapping[str, "Layers"],
        sources: Mapping[str, tuple[str, str]],
    ) -> "Layers":
        """The same overlays and settings, on a document that has the units' tables too.

        `templates` are by unit. `sources` has, for each key of a template's that does not show
        its unit, that unit and the key in the template.
        """
        whole = Layers(self._origin, expanded, self.unit)
        whole.first, whole._templates, whole._sources = self.first, templates, sources
        for origin, key, value in self._steps:
            if not key:
                whole.merge(origin, {name: it for name, it in value.items() if name != "units"})
            elif key.partition(".")[0] != "units":
                whole.set(key, value, origin)
        return whole

    def settled(self) -> "Layers":
        """A copy for telling errors, without the overlays themselves, which may be large."""
        settled = copy.copy(self)
        settled._steps = []
        return settled

    def error(self, problems: Iterable[Problem]) -> InputError:
        """One line for each problem, naming the file or flag that its key came from."""
        # A template's mistake is in each of its units, and is told once.
        alike: dict[tuple[str, str, str], tuple[str, list[str]]] = {}
        for key, message in problems:
            origin, unit, key = self.place(key)
            plain = message.replace(f"{unit}.", "") if unit else message
            alike.setdefault((origin, key, plain), (message, []))[1].append(unit)
        lines = [
            ": ".join(filter(None, (origin + _as_units(units), key, message)))
            for (origin, key, _), (message, units) in alike.items()
        ]
        if len(lines) > MAX_PROBLEMS_SHOWN:
            lines[MAX_PROBLEMS_SHOWN:] = [f"and at least {len(lines) - MAX_PROBLEMS_SHOWN} more"]
        return InputError("\n".join(lines))

    def place(self, key: str) -> tuple[str, str, str]:
        """Where a key was written: the file or flag, the unit if any, and its spelling there."""
        for changed, origin in reversed(self._changed):
            is_within = key.startswith((f"{changed}.", f"{changed}["))
            if is_within or f"{changed}.".startswith(f"{key}."):
                return f"{self._origin} with {origin}", self.unit, key
        if found := self._in_a_template(key):
            return self._templates[found[0]].place(found[1])
        return self._origin, self.unit, key

    def _in_a_template(self, key: str) -> tuple[str, str] | None:
        """The unit that a key came from, and the key in its template."""
        for end in (*(found.start() for found in re.finditer(r"[.\[]", key)), len(key)):
            if source := self._sources.get(key[:end]):
                return source[0], source[1] + key[end:]
        parts = key.split(".")
        at = next((at for at, part in enumerate(parts) if part in self._templates), 0)
        if not at or (parts[0] != "units" and has_key(self.first, key)):
            return None
        unit = parts[at]
        if parts[0] == "units" and parts[2:3] in ([], ["bind"]):
            return None
        return unit, ".".join(part for part in parts if part != unit)

    def _loaded_units(self) -> list[str]:
        units = self.document.get("units")
        tables = units.items() if isinstance(units, dict) else ()
        return [name for name, it in tables if isinstance(it, dict) and "loaded" in it]

    def _merged(self, base: Any, overlay: Any, origin: str, key: str) -> Any:
        if not (isinstance(base, dict) and isinstance(overlay, Mapping)):
            self._changed.append((key.lstrip("."), origin))
            return overlay
        if "point" in overlay and key.startswith(".tags."):
            from scanrig.core.schema.tags import TagSpec

            # The tag lies elsewhere now. Its old register or scale would overrule the profile's.
            kept = TagSpec.key_names() - _OF_THE_WIRE
            base = {name: value for name, value in base.items() if name in kept}
        return base | {
            name: self._merged(base.get(name), value, origin, f"{key}.{name}")
            for name, value in overlay.items()
        }


def has_key(table: Any, key: str) -> bool:
    """Whether a dotted key is in a nest of tables."""
    head, _, rest = key.partition(".")
    if not isinstance(table, Mapping):
        return False
    return key in table or (bool(rest) and has_key(table.get(head), rest))


def _as_units(units: Sequence[str]) -> str:
    first, *others = dict.fromkeys(units)
    more = f" and {others[0]}" if len(others) == 1 else f" and {len(others)} more" * bool(others)
    return f", as unit{'s' * bool(others)} {first}{more}" if first else ""


def _replaced(holder: Any, parts: list[str], value: Any, key: str, units: Container[str]) -> Any:
    if not parts:
        return value
    head, *rest = parts
    if isinstance(holder, list):
        if not head.isdecimal() or int(head) >= len(holder):
            raise InputError(f'--set {key}: "{head}" is no index from 0 to {len(holder) - 1}')
        at = int(head)
        return [*holder[:at], _replaced(holder[at], rest, value, key, units), *holder[at + 1 :]]
    if not isinstance(holder, dict):
        raise InputError(f'--set {key}: what stands before "{head}" is a value, not a table')
    while rest and head in units and head not in holder:
        head = join(head, rest.pop(0))
    return holder | {head: _replaced(holder.get(head, {}), rest, value, key, units)}

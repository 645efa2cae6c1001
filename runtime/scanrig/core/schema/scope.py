"""How a template's tables are rewritten to stand under a unit's name.

Each table says which of its values are names, with the types below: `pv: Reference`,
`when: Formula`, `force: dict[Reference, float]`. `rewrite` follows those through any nesting, so a
new table gets units by its annotations alone. What they cannot say, such as a default that depends
on the unit, goes into a static method of the table, `for_unit(table, scope)`. That changes
the table in place, while its names are still the template's.
"""

import keyword
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from posixpath import join as join_path
from posixpath import normpath
from typing import Annotated, Any, TypeAlias, get_args, get_origin

from pydantic import BaseModel

from scanrig.core.names import join, name_in

Rewrite: TypeAlias = Callable[["Scope", Any], Any]

# A comment, a state in quotes or a number, which stay; or else a name that is no function's.
_WORDS = re.compile(
    r"""#[^\n]*|"[^"]*"|'[^']*'|\.?\d[\w.]*|([^\W\d]\w*+(?:\.\w++)*+)(?!\s*\()|\w+"""
)
_BUILT_IN_WORDS = ("true", "false", "pi", "time")


@dataclass(frozen=True)
class Scope:
    """One unit, as its template's tables see it. With no `unit`, every name stays as it is."""

    unit: str = ""
    folder: str = ""
    """The template's folder, from the parent's. Empty if they are the same."""
    bound: Mapping[str, str] = field(default_factory=dict)
    """The parent's name for each of the template's tags and devices that is bound."""
    tasks: Mapping[str, str] = field(default_factory=dict)
    """The parent's name for each of the template's tasks."""
    tags: Collection[str] = ()
    """The template's tags. One that is called `time` or `pi` hides that word."""
    units: Collection[str] = ()
    """The units of the file that is rewritten. TOML reads its key `R1.temp` as a table `R1`."""

    def name(self, name: str) -> str:
        """What the parent calls a tag, block, device, alarm or signal of the template."""
        return name_in(self.unit, name, self.bound)

    def formula(self, text: str) -> str:
        """An expression with each name in it rewritten, and all else as it was written."""

        def rewritten(found: re.Match[str]) -> str:
            word = found[1]
            if not word or keyword.iskeyword(word):
                return found[0]
            return word if word in _BUILT_IN_WORDS and word not in self.tags else self.name(word)

        return _WORDS.sub(rewritten, text) if self.unit else text

    def path(self, path: str) -> str:
        """A path from the template's folder, as one from the parent's."""
        return normpath(join_path(self.folder, path)) if self.folder else path

    def type_name(self, name: str) -> str:
        """A type of the user's, "module:Class", gets the folder in which its file lies."""
        return self.path(name) if ":" in name else name

    def place(self, table: dict[str, Any]) -> None:
        """Give a block's, plant's or device's table the folder at which its paths start."""
        if self.folder and isinstance(folder := table.get("folder", ""), str):
            table["folder"] = self.path(folder)

    def own(self, name: str) -> str:
        """A name under the unit's, which no binding replaces."""
        return join(self.unit, name)


@dataclass(frozen=True)
class InUnit:
    """Marks a type of text, with the way to rewrite it: `Annotated[str, InUnit(Scope.name)]`."""

    rewrite: Callable[[Scope, str], str]


class ParentsOnly:
    """Marks a table of the project that is not taken from a template."""


Reference = Annotated[str, InUnit(Scope.name)]
"""The name of a tag, signal, block, device or alarm, or of a block's member."""
Formula = Annotated[str, InUnit(Scope.formula)]
"""An expression over such names."""
FilePath = Annotated[str, InUnit(Scope.path)]
"""A path from the project's folder."""
TypeName = Annotated[str, InUnit(Scope.type_name)]
"""An installed type, or "module:Class" from a file beside the project."""


def rewrite_project(model: type[BaseModel], document: Mapping[str, Any], scope: Scope) -> Any:
    """Like `rewrite`, for a whole file: the entries of its named tables get the unit's name too."""
    tables = dict(document)
    for key in named_tables(model):
        if isinstance(entries := tables.get(key), Mapping):
            entries = entries if key == "units" else unnest(entries, scope.units)
            tables[key] = {scope.own(name): it for name, it in entries.items()}
    return rewrite(model, tables, scope)


def named_tables(model: type[BaseModel]) -> list[str]:
    """The tables of a file whose entries each have a name, like `[tags.NAME]`."""
    return [key for key, it in model.model_fields.items() if get_origin(it.annotation) is dict]


def rewrite(model: type[BaseModel], table: Any, scope: Scope) -> Any:
    """A table as it was written, with the names in it rewritten.

    It is not validated yet. Whatever has the wrong shape is left as it is, to be refused later.
    """
    if not isinstance(table, Mapping):
        return table
    if scope.unit and (for_unit := getattr(model, "for_unit", None)):
        for_unit(table := dict(table), scope)
    rules = _rules_of(model)
    return {key: rules[key](scope, it) if key in rules else it for key, it in table.items()}


@cache
def _rules_of(model: type[BaseModel]) -> dict[str, Rewrite]:
    rules = {
        it.alias or key: _rule(it.rebuild_annotation()) for key, it in model.model_fields.items()
    }
    return {key: rule for key, rule in rules.items() if rule}


def _rule(annotation: Any) -> Rewrite | None:
    """How values of a type are rewritten, or None if they hold no names."""
    origin, inner = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        if mark := next((it for it in reversed(inner) if isinstance(it, InUnit)), None):
            return lambda scope, it: mark.rewrite(scope, it) if isinstance(it, str) else it
        return _rule(inner[0])
    if origin is None:
        is_table = isinstance(annotation, type) and issubclass(annotation, BaseModel)
        return (lambda scope, it: rewrite(annotation, it, scope)) if is_table else None
    if origin in (dict, Mapping):
        return _rule_for_keys(_rule(inner[0]), _rule(inner[1]))
    rules = [rule for it in dict.fromkeys(inner) if (rule := _rule(it))]
    if not rules:
        return None

    def any_of(scope: Scope, value: Any) -> Any:
        # Of a union's rules, only that for the value's own shape changes it.
        for rule in rules:
            value = rule(scope, value)
        return value

    if origin in (list, tuple, Sequence):
        return lambda scope, it: (
            [any_of(scope, item) for item in it] if isinstance(it, list | tuple) else it
        )
    return any_of


def _rule_for_keys(of_key: Rewrite | None, of_value: Rewrite | None) -> Rewrite | None:
    def each(scope: Scope, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        if of_key:
            table = {of_key(scope, key): it for key, it in unnest(table, scope.units).items()}
        return {key: of_value(scope, it) for key, it in table.items()} if of_value else table

    return each if of_key or of_value else None


def unnest(table: Mapping[str, Any], units: Collection[str], unit: str = "") -> dict[str, Any]:
    """Undo TOML's nesting of the keys that begin with a unit: `R1.temp` is one name."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        name = join(unit, key)
        if name in units and isinstance(value, Mapping):
            flat |= unnest(value, units, name)
        else:
            flat[name] = value
    return flat

"""What every table of a file has in common, and how its errors are worded."""

import re
import typing
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
)

from scanrig.core.durations import Duration
from scanrig.core.errors import Problem, other_format, unknown
from scanrig.core.names import split
from scanrig.core.schema.scope import Reference

MAX_NAME_LENGTH = 64
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
_PLAIN_WORDS = {
    "dict_type": "expected a table, like { key = value }",
    "model_type": "expected a table, like { key = value }",
    "list_type": "expected a list, like [1, 2]",
    "tuple_type": "expected a list, like [1, 2]",
    "string_type": "expected text in quotes",
    "float_parsing": "expected a number, with a decimal point and no quotes",
    "bool_parsing": "expected true or false",
}


class Table(BaseModel):
    """A table of a file. Unknown keys and numbers that are not finite are errors."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )


class OpenTable(Table):
    """The table of a device or a tag, which also holds the keys of its driver.

    Those stay plain data here. A driver declares them in a subclass, and reads them through `of`.
    """

    model_config = ConfigDict(extra="allow")

    @classmethod
    @cache
    def key_names(cls) -> frozenset[str]:
        """The keys that this class declares, as a file spells them."""
        return frozenset(field.alias or name for name, field in cls.model_fields.items())

    @classmethod
    def of(cls, table: "OpenTable") -> Self:
        """The same table with this class's keys read too. Raises pydantic's `ValidationError`."""
        return table if isinstance(table, cls) else cls.model_validate(table._written())

    def without(self, keys: Collection[str]) -> Self:
        """A copy that lacks these of a driver's keys."""
        copy = self.model_copy()
        for key in [key for key in self.model_extra or () if key in keys]:
            del (copy.model_extra or {})[key]
            copy.model_fields_set.discard(key)
        return copy

    def _written(self, but: Collection[str] = ()) -> dict[str, Any]:
        """The keys that were given. TOML has no None, so an overlay removes a driver's with it."""
        fields, given = type(self).model_fields, self.model_fields_set
        keys = {it.alias or k: getattr(self, k) for k, it in fields.items() if k in given}
        keys |= {k: value for k, value in (self.model_extra or {}).items() if value is not None}
        return {key: value for key, value in keys.items() if key not in but}


def check_word(name: str) -> str:
    """Give back a name with no dot in it, or raise ValueError."""
    if not _NAME.fullmatch(name) or len(name) > MAX_NAME_LENGTH:
        raise ValueError(
            "a name starts with a letter, and has only letters, digits and _, "
            f"at most {MAX_NAME_LENGTH} of them"
        )
    return name


def _check_name(name: str, info: ValidationInfo) -> str:
    unit, own = split(name)
    check_word(own if unit and unit in (info.data or {}).get("units", ()) else name)
    return name


def _check_positive(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError("must be longer than zero")
    return seconds


def format_version(known: int) -> AfterValidator:
    """The check of a file's `format` key."""

    def check(version: int) -> int:
        if version != known:
            raise ValueError(other_format(version, known))
        return version

    return AfterValidator(check)


def flatten(table: Any) -> Any:
    """Undo TOML's nesting of dotted keys, so that `a.b = 1` and `"a.b" = 1` mean the same."""
    if not isinstance(table, Mapping):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": item for inner, item in flatten(value).items()}
        else:
            flat[key] = value
    return flat


Name = Annotated[str, AfterValidator(_check_name)]
"""The name of a table's entry: one word, after that of its unit if it has one."""
PositiveDuration = Annotated[Duration, AfterValidator(_check_positive)]
Assignments = Annotated[dict[Reference, Any], BeforeValidator(flatten)]


def explain(error: ValidationError, model: type[BaseModel], prefix: str = "") -> list[Problem]:
    """Pydantic's findings as problems, each with its key and, where there is one, a likely fix."""
    found = error.errors(include_url=False)
    # A misspelt key also leaves the right one missing. One message says it all.
    misspelt = {item["loc"][:-1] for item in found if item["type"] == "extra_forbidden"}
    problems: dict[str, str] = {}
    for item in found:
        path, kind = item["loc"], item["type"]
        if kind == "missing" and path[:-1] in misspelt:
            continue
        if kind == "extra_forbidden":
            message = unknown("key", str(path[-1]), _keys_at(model, path[:-1]))
        elif kind == "missing":
            message = "is missing; add it"
        elif kind == "literal_error" and isinstance(item["input"], str):
            choices = re.findall(r"'([^']*)'", item["ctx"]["expected"])
            message = unknown("choice", item["input"], choices) if choices else item["msg"]
        else:
            message = _PLAIN_WORDS.get(kind) or item["msg"].removeprefix("Value error, ")
            message = message.replace("Input should", "should", 1)
        problems.setdefault(_dotted(prefix, path), message)
    return [Problem(*pair) for pair in problems.items()]


def _dotted(prefix: str, path: Sequence[int | str]) -> str:
    key = prefix
    for part in path:
        if isinstance(part, int):
            key += f"[{part}]"
        # Pydantic adds the branch of a union to the path; it is no key of the file.
        elif "[" not in part and part not in ("bool", "float", "int", "str"):
            key += f".{part}" if key else part
    return key


def _keys_at(model: type[BaseModel], path: Sequence[int | str]) -> list[str]:
    for part in path:
        if isinstance(part, str) and (field := model.model_fields.get(part)):
            model = next(_models_in(field.annotation), model)
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in typing.get_args(annotation):
        yield from _models_in(inner)

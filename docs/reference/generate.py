"""Write the reference pages and the JSON Schema from the models. `make reference` runs it."""

import inspect
import json
import typing
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from scanrig.core.actions import Action, actions_of
from scanrig.core.commands import COMMANDS, BaseCommand
from scanrig.core.component import Component
from scanrig.core.durations import format_duration
from scanrig.core.program import SYSTEM_ALARMS
from scanrig.core.schema.devices import HEALTH_TAGS, DeviceSpec
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.schema.units import UnitSpec
from scanrig.project.catalog import FolderCatalog, installed
from scanrig.project.json_schema import project_schema
from scanrig.testing.schema import TrialSpec

NOTICE = "<!-- Generated from the models by `make reference`. Edit their docstrings. -->"
WORDS = {"string": "text", "boolean": "bool", "integer": "whole number", "object": "table"}
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
FILLED_IN = {(UnitSpec, "loaded")}
"""The keys that scanrig sets as it loads a project, and no user writes."""

PROJECT_INTRODUCTION = """\
Every key of a project file. [Projects](../projects.md) explains how the parts fit together, and
[project.schema.json](project.schema.json) gives the same to an editor."""

TRIAL_INTRODUCTION = "Every key of a test file. [Testing](../testing.md) shows how they are used."


def table(head: list[str], rows: list[list[str]]) -> list[str]:
    lines = [head, ["---"] * len(head), *rows]
    cells = ([" ".join(cell.split()).replace("|", "\\|") for cell in line] for line in lines)
    return [*(f"| {' | '.join(line)} |" for line in cells), ""] if rows else []


def kind_of(schema: dict[str, Any], definitions: dict[str, Any]) -> str:
    if "$ref" in schema:
        return kind_of(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    if options := schema.get("anyOf") or schema.get("oneOf"):
        kinds = [kind_of(it, definitions) for it in options if it.get("type") != "null"]
        return " or ".join(dict.fromkeys(kinds))
    if "enum" in schema or "const" in schema:
        return ", ".join(f"`{json.dumps(it)}`" for it in schema.get("enum", [schema.get("const")]))
    if schema.get("format") == "scanrig-duration":
        return "duration"
    kind = schema.get("type", "any")
    if isinstance(kind, list):
        return " or ".join(WORDS.get(it, it) for it in kind)
    if kind == "array":
        if "prefixItems" in schema:
            return f"[{', '.join(kind_of(it, definitions) for it in schema['prefixItems'])}]"
        return f"[{kind_of(schema.get('items', {}), definitions)}, …]"
    bounds = [f"{sign} {schema[key]:g}" for key, sign in BOUNDS.items() if key in schema]
    return " ".join([WORDS.get(kind, kind), ", ".join(bounds)]).strip()


def default_of(field: FieldInfo, schema: dict[str, Any], kind: str) -> str:
    if field.is_required():
        return "required"
    default = schema.get("default")
    if default in (None, "", [], {}):
        return ""
    if kind == "duration" and not isinstance(default, str):
        default = format_duration(default)
    return f"`{json.dumps(default, ensure_ascii=False)}`"


def nested(annotation: Any, path: str) -> Iterator[tuple[str, type[BaseModel]]]:
    is_model = isinstance(annotation, type) and issubclass(annotation, BaseModel)
    if is_model and not issubclass(annotation, BaseCommand):
        yield path, annotation
    origin = typing.get_origin(annotation)
    step = ".NAME" if origin is dict else "[]" if origin in (tuple, list) else ""
    for inner in typing.get_args(annotation):
        yield from nested(inner, path + step)


def keys_of(model: type[BaseModel], path: str, heading: str, but: Container[str] = ()) -> list[str]:
    """A model's keys, then those of each table inside it."""
    schema, rows, below = model.model_json_schema(), [], []
    # A model's own keys say more about it than those that it inherits, so they come first.
    own = [name for name in vars(model).get("__annotations__", {}) if name in model.model_fields]
    for name in dict.fromkeys([*own, *model.model_fields]):
        field = model.model_fields[name]
        key = field.alias or name
        if name in but or (model, name) in FILLED_IN or key not in schema["properties"]:
            continue
        described = schema["properties"][key]
        kind = kind_of(described, schema.get("$defs", {}))
        inner = dict(nested(field.annotation, f"{path}.{key}".lstrip(".")))
        if field.description or not inner:
            rows.append(
                [f"`{key}`", kind, default_of(field, described, kind), field.description or ""]
            )
        for place, found in inner.items():
            below += [f"{heading} `{place}`", "", inspect.getdoc(found) or "", ""]
            below += keys_of(found, place, heading)
    return table(["Key", "Type", "Default", "Meaning"], rows) + below


def command_row(do: str, command: type[BaseCommand]) -> list[str]:
    fields = [
        f"`{name}`" + " (optional)" * (not field.is_required())
        for name, field in command.model_fields.items()
        if name != "do"
    ]
    depends = command.role_needed is not BaseCommand.role_needed
    role = "as the block declares, or operator" if depends else command.role
    return [f"`{do}`", ", ".join(fields), role, inspect.getdoc(command) or ""]


def action_row(action: Action) -> list[str]:
    arguments = []
    for name, it in action.signature.items():
        kind = " or ".join(f"`{choice}`" for choice in it.choices) or it.kind
        span = it.range and f"{it.range[0]:g} to {it.range[1]:g}"
        default = it.default is not None and f"default `{json.dumps(it.default)}`"
        facts = ", ".join(filter(None, [it.description, kind, span, it.unit, default]))
        arguments.append(f"`{name}`: {facts}")
    arguments += ["as the block is set up"] if action.more_arguments else []
    return [f"`{action.name}`", "; ".join(arguments), action.role, action.description]


def driver_keys() -> Iterator[str]:
    for name in sorted(installed("driver")):
        driver = FolderCatalog(Path()).driver(name)
        yield from (f"## The `{name}` driver", "")
        for model, core, path in (
            (driver.Device, DeviceSpec, "devices.NAME"),
            (driver.Tag, TagSpec, "tags.NAME"),
        ):
            if model is not core:
                yield from (inspect.getdoc(model) or "", "")
                yield from keys_of(model, path, "###", but=core.model_fields)


def project_page() -> list[str]:
    tags = [
        ["`interlock.NAME`", "The interlock is tripped"],
        ["`alarm.NAME`", "The alarm's condition holds"],
        *([f"`device.NAME.{key}`", text] for key, (_, text) in HEALTH_TAGS.items()),
    ]
    alarms = [[f"`{name}`", priority, text] for name, (text, priority) in SYSTEM_ALARMS.items()]
    return [
        *("# The project file", "", NOTICE, "", PROJECT_INTRODUCTION, ""),
        *keys_of(ProjectSpec, "", "##"),
        *driver_keys(),
        *("## Commands", "", "For a scenario's `commands`, `Simulation.command` and HTTP.", ""),
        *table(["`do`", "Keys", "Role", "Meaning"], [command_row(*it) for it in COMMANDS.items()]),
        *("## Built-in tags", "", *table(["Tag", "Meaning"], tags)),
        *("## System alarms", "", *table(["Alarm", "Priority", "Meaning"], alarms)),
    ]


def trial_page() -> list[str]:
    return [
        *("# The test file", "", NOTICE, "", TRIAL_INTRODUCTION, ""),
        *keys_of(TrialSpec, "", "##"),
    ]


def component(name: str, cls: type[Component]) -> list[str]:
    rows, actions = [], actions_of(cls)
    for key, member in cls.members.items():
        role = member.role
        if role == "state" and not member.settable:
            continue
        if role == "input" and not member.required:
            role = "input, optional"
        role = {"state": "setting", "malfunction": "fault"}.get(role, role)
        role += ", set in manual" * member.manipulated
        kind = member.kind or "any"
        rows.append([f"`{key}`", role, kind, member.unit, member.description])
    return [
        *(f"## {name}", "", inspect.getdoc(cls) or "", ""),
        *table(["Name", "Role", "Type", "Unit", "Meaning"], rows),
        *table(["Action", "Arguments", "Role", "Meaning"], list(map(action_row, actions.values()))),
        *keys_of(cls.params_model, "params", "###"),
    ]


def components_page(kind: str) -> list[str]:
    find, names = getattr(FolderCatalog(Path()), kind), sorted(installed(kind))
    return [
        *(f"# {kind.title()}s", "", NOTICE, ""),
        f"Each `type` of {kind}: its ports, then the keys of its `params`.",
        *("", ", ".join(f"[{name}](#{name})" for name in names), ""),
        *(line for name in names for line in component(name, find(name))),
    ]


def pages() -> dict[str, str]:
    """The text of each generated file."""
    return {
        "project.md": "\n".join(project_page()),
        "test-file.md": "\n".join(trial_page()),
        "blocks.md": "\n".join(components_page("block")),
        "plants.md": "\n".join(components_page("plant")),
        "project.schema.json": json.dumps(project_schema(), indent=1, ensure_ascii=False) + "\n",
    }


if __name__ == "__main__":
    for file, text in pages().items():
        Path(__file__).with_name(file).write_text(text, "utf-8")

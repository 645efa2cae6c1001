"""List what users' programs can rely on, as one fact a line.

At a release, keep the list: `python -m tests.released.surface > tests/released/surface-VERSION.txt`
"""

import inspect
from enum import Enum
from pathlib import Path

import typer
from fastapi import FastAPI

import scanrig
import scanrig.drivers
from scanrig.cli.app import build
from scanrig.project.catalog import FolderCatalog, installed
from scanrig.project.json_schema import project_schema
from scanrig.station.web.app import ROUTERS
from scanrig.testing.schema import TrialSpec
from scanrig.training.exercise import Exercise

REQUIRES = " requires "
"""Marks a fact about what a caller must give. Such a fact may go, but none may be added."""


def surface():
    """Every fact, sorted."""
    return sorted({*_python(), *_driver_api(), *_commands(), *_routes(), *_file_keys(), *_types()})


def _python():
    for name in scanrig.__all__:
        yield f"python {name}"
        found = getattr(scanrig, name)
        if inspect.isfunction(found):
            yield from _signature(name, found)
        elif inspect.isclass(found) and found.__module__.startswith("scanrig"):
            yield from _class(name, found)


def _driver_api():
    yield from (f"python drivers.{name}" for name in scanrig.drivers.__all__)


def _class(name, cls):
    if issubclass(cls, Enum):
        yield from (f"python {name}.{it.name} = {it.value!r}" for it in cls)
        return
    for base in cls.__mro__:
        if not base.__module__.startswith("scanrig"):
            continue
        for key, member in list(vars(base).items()):
            is_public = not key.startswith(("_", "model_"))
            function = getattr(member, "__func__", member)
            if inspect.isfunction(function) and (is_public or key in ("__init__", "__getitem__")):
                yield from _signature(f"{name}.{key}", getattr(cls, key))
            elif is_public:
                yield f"python {name}.{key}"


def _signature(name, function):
    yield f"python {name}"
    for place, it in enumerate(inspect.signature(function).parameters.values()):
        if it.kind is it.KEYWORD_ONLY:
            yield f"python {name} takes {it.name}"
        else:
            yield f"python {name} takes {it.name} at {place}"
        if it.default is it.empty and it.kind not in (it.VAR_POSITIONAL, it.VAR_KEYWORD):
            yield f"python {name}{REQUIRES}{it.name}"
        elif isinstance(it.default, bool | int | float | str):
            yield f"python {name} has {it.name} = {it.default!r}"


def _commands(command=None, name="scanrig"):
    command = command or typer.main.get_command(build(""))
    yield f"command {name}"
    arguments = [it for it in command.params if it.param_type_name == "argument"]
    for it in command.params:
        if it in arguments:
            spellings = [f"argument {arguments.index(it)}"]
        else:
            spellings = [*it.opts, *it.secondary_opts]
        yield from (f"command {name} takes {spelling}" for spelling in spellings)
        if it.required:
            yield f"command {name}{REQUIRES}{spellings[0]}"
    for word, inner in getattr(command, "commands", {}).items():
        yield from _commands(inner, f"{name} {word}")


def _routes():
    app = FastAPI()
    for router in ROUTERS:
        app.include_router(router)
        for route in router.routes:
            for method in getattr(route, "methods", None) or ["WEBSOCKET"]:
                yield f"route {method} {route.path}"
    api = app.openapi()
    for path, operations in api["paths"].items():
        for method, operation in operations.items():
            name = f"route {method.upper()} {path}"
            for it in operation.get("parameters", ()):
                yield f"{name} takes {it['name']}"
                if it["required"]:
                    yield f"{name}{REQUIRES}{it['name']}"
            for content in operation.get("requestBody", {}).get("content", {}).values():
                yield from (f"{name} takes {key}" for key in _keys(content["schema"], api, "body"))


def _file_keys():
    schemas = {
        "project": project_schema(),
        "test": TrialSpec.model_json_schema(),
        "exercise": Exercise.model_json_schema(),
    }
    for kind, schema in schemas.items():
        # What a unit keeps of its template is scanrig's own, and may change.
        keys = _keys(schema, schema, kind)
        yield from (f"key {key}" for key in keys if ".units.*.loaded" not in key)


def _types():
    catalog = FolderCatalog(Path())
    for kind, find in (("block", catalog.block), ("plant", catalog.plant)):
        for name in installed(kind):
            cls = find(name)
            yield f"{kind} {name}"
            for key, member in cls.members.items():
                if member.role != "state" or member.settable:
                    yield f"{kind} {name} has {member.role} {key}"
                if member.required:
                    yield f"{kind} {name}{REQUIRES}input {key}"
            schema = cls.params_model.model_json_schema()
            yield from (f"{kind} {name} has {key}" for key in _keys(schema, schema, "params"))
            yield from (f"{kind} {name}{REQUIRES}{key}" for key in schema.get("required", ()))


def _keys(schema, root, prefix, seen=()):
    """The dotted keys of a JSON Schema, and the choices of each key that has some."""
    if not isinstance(schema, dict):
        return
    if (reference := schema.get("$ref")) and reference not in seen:
        target = root
        for part in reference.split("/")[1:]:
            target = target[part]
        yield from _keys(target, root, prefix, (*seen, reference))
    for choice in schema.get("enum", [schema["const"]] if "const" in schema else ()):
        yield f"{prefix} = {choice!r}"
    for key, inner in schema.get("properties", {}).items():
        yield f"{prefix}.{key}"
        yield from _keys(inner, root, f"{prefix}.{key}", seen)
    for inner in (*schema.get("anyOf", ()), *schema.get("oneOf", ())):
        yield from _keys(inner, root, prefix, seen)
    for inner in (schema.get("items"), schema.get("additionalProperties")):
        yield from _keys(inner, root, f"{prefix}.*", seen)


if __name__ == "__main__":
    print(*surface(), sep="\n")

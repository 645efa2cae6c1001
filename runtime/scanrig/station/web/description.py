"""What the pages need to know of a project. It leaves out all that could be a secret."""

from typing import Any, Literal, get_args, get_origin
from urllib.parse import urlsplit

from scanrig.core.expressions import Expression
from scanrig.core.names import device_signal, split
from scanrig.core.program import Program
from scanrig.core.runner import Runner
from scanrig.core.schema.devices import HEALTH_TAGS
from scanrig.core.schema.tags import TagSpec
from scanrig.station.context import Station

_TAG_KEYS = {"description", "unit", "range", "normal", "length", "input", "output", "writable"}
_SCALING = ("scale", "offset", "raw_range")
_INTERLOCK_KEYS = {"description", "when", "reset_when", "force", "latch"}


def describe(station: Station) -> dict[str, Any]:
    """The declarations of the project that runs now."""
    layout, project = station.mirror.layout, station.mirror.project.spec
    plant = project.plant
    return {
        "name": project.name,
        "description": project.description,
        "simulated": station.simulated,
        "tasks": {name: {"period": task.period} for name, task in project.tasks.items()},
        "devices": {
            name: {
                "url": _bare(device.url),
                "signals": {key: device_signal(name, key) for key in HEALTH_TAGS},
            }
            for name, device in project.devices.items()
        },
        "tags": {name: _tag(tag) for name, tag in project.tags.items()},
        "blocks": {name: _block(runner) for name, runner in layout.runners.items()},
        "interlocks": {
            name: spec.model_dump(include=_INTERLOCK_KEYS)
            for name, spec in project.interlocks.items()
        },
        "alarms": {
            name: {
                "description": alarm.description,
                "priority": alarm.priority,
                "tags": _watched(layout, name),
            }
            for name, alarm in layout.alarms.by_name.items()
        },
        "plant": plant and plant.model_dump(include={"type", "inputs", "outputs"}),
    }


def _bare(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def _tag(tag: TagSpec) -> dict[str, Any]:
    whole = "int" in (tag.type or "") and tag.model_fields_set.isdisjoint(_SCALING)
    return {"kind": tag.kind, "whole": whole, **tag.model_dump(include=_TAG_KEYS | {"safe"})}


def _block(runner: Runner) -> dict[str, Any]:
    block = runner.block
    settings: dict[str, dict[str, Any]] = {}
    for key, member in block.members.items():
        if member.settable:
            settings[key] = _setting(member.description, "operator", ())
    for key, field in type(block.params).model_fields.items():
        choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        settings[field.alias or key] = _setting(field.description or "", "engineer", choices)
    return {
        **runner.spec.model_dump(include={"type", "description", "inputs", "outputs"}),
        "modes": block.modes,
        "manipulated": [
            tag for port, tag in runner.spec.outputs.items() if block.members[port].manipulated
        ],
        "settings": settings,
    }


def _setting(description: str, role: str, choices: tuple[Any, ...]) -> dict[str, Any]:
    return {"description": " ".join(description.split()), "role": role, "choices": choices}


def _watched(layout: Program, alarm: str) -> list[str]:
    """The tags that an alarm is about."""
    project = layout.project
    owner, kind = split(alarm)
    if alarm in project.alarms:
        names = list(Expression(project.alarms[alarm].when, layout.image.symbols).reads)
    elif kind == "tripped" and owner in layout.interlocks:
        names = list(layout.interlocks[owner].reads)
    else:
        names = [owner] if kind == "bad" else []
    return [name for name in names if name in project.tags]

"""What the pages need to know of a project. It leaves out all that could be a secret."""

import asyncio
from typing import Any
from urllib.parse import urlsplit

from scanrig.core.commands import Force
from scanrig.core.layout import BlockLayout
from scanrig.core.names import device_signal, is_hidden, join, split
from scanrig.core.schema.devices import HEALTH_TAGS
from scanrig.core.schema.tags import TagSpec
from scanrig.project.loading import Project
from scanrig.project.mimics.binding import Mimic, mimics_of
from scanrig.project.mimics.drawing import Drawing
from scanrig.project.outside import OutsideView
from scanrig.project.pages import pages_of
from scanrig.station.context import Station
from scanrig.station.web.state import encode

_TAG_KEYS = {"description", "unit", "range", "normal", "length", "input", "output", "writable"}
_OPERATING_KEYS = {"safe", "states", "momentary", "manual", "normal_band", "labels", "sample"}
_FOR_A_PLC = {"clock", "inside"}
_SCALING = ("scale", "offset", "raw_range")
_SEQUENCE_KEYS = {"description", "parameters", "steps"}
_INTERLOCK_KEYS = {"description", "when", "reset_when", "force", "latch"}


class Description:
    """The declarations of the project that runs now, as JSON.

    They are made once, and in a thread: for thousands of loops that takes so long that every open
    page would take the station for lost.
    """

    def __init__(self, station: Station) -> None:
        self._station = station
        self._made: tuple[Project, asyncio.Future[bytes]] | None = None

    async def read(self) -> bytes:
        """Wait until they are made."""
        project, simulated = self._station.mirror.project, self._station.simulated
        if not self._made or self._made[0] is not project:
            making = asyncio.to_thread(lambda: encode(_describe(project, simulated)))
            self._made = project, asyncio.ensure_future(making)
        return await asyncio.shield(self._made[1])


def _describe(running: Project, simulated: bool) -> dict[str, Any]:
    layout, project = running.layout, running.spec
    view = running if isinstance(running, OutsideView) else None
    plant, mimics = project.plant, view.mimics() if view else mimics_of(running)
    return {
        "name": project.name,
        "description": project.description,
        "simulated": simulated,
        "outside": view and _outside(view),
        "units": {name: {"description": it.description} for name, it in project.units.items()},
        "tasks": {name: {"period": task.period} for name, task in project.tasks.items()},
        "devices": {
            name: {
                "url": _bare(project.devices[name].url),
                "signals": {key: device_signal(name, key) for key in HEALTH_TAGS},
            }
            for name in project.linked_devices()
        },
        "tags": {name: _tag(tag) for name, tag in project.tags.items()},
        "blocks": {name: _block(block) for name, block in layout.blocks.items()},
        "sequences": {
            name: spec.model_dump(mode="json", include=_SEQUENCE_KEYS)
            for name, spec in project.sequences.items()
        },
        "interlocks": {
            name: spec.model_dump(include=_INTERLOCK_KEYS)
            for name, spec in project.interlocks.items()
        },
        "alarms": {
            name: {
                "description": alarm.description,
                "priority": alarm.priority,
                "tags": alarm.tags,
            }
            for name, alarm in layout.alarms.items()
        },
        "signals": {
            name: _signal(tag, split(name)[0] in project.sequences)
            for name, tag in layout.tags.items()
            if name not in project.tags and not is_hidden(name)
        },
        "pages": [vars(page) for page in (view.pages() if view else pages_of(layout))],
        "mimics": {name: _mimic(mimic) for name, mimic in mimics.items()},
        "drawings": {
            file: _drawing(drawing)
            for file, drawing in {it.file: it.drawing for it in mimics.values()}.items()
            if drawing
        },
        "plant": plant and plant.model_dump(include={"type", "inputs", "outputs"}),
        "sensors": {
            join(unit, port): tag
            for unit, it in project.plants.items()
            for port, tag in it.outputs.items()
        },
    }


def _outside(view: OutsideView) -> dict[str, Any]:
    whole = view.whole.spec
    blind = [
        *whole.alarms,
        *(f"{name}.tripped" for name, it in whole.interlocks.items() if it.priority),
    ]
    forces = [Force(name=name, value=0) for name in view.spec.tags]
    return {
        "forceable": [force.name for force in forces if not view.refusal(force)],
        "blind_alarms": [name for name in blind if name not in view.layout.alarms],
    }


def _bare(url: str) -> str:
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def _tag(tag: TagSpec) -> dict[str, Any]:
    whole = "int" in (tag.type or "") and tag.model_fields_set.isdisjoint(_SCALING)
    keys = tag.model_dump(include=_TAG_KEYS | _OPERATING_KEYS | _FOR_A_PLC)
    return {"kind": tag.kind, "whole": whole or tag.whole, **keys}


def _signal(tag: TagSpec, of_sequence: bool) -> dict[str, Any]:
    # The other built-in numbers are counts and codes.
    whole = tag.whole or not of_sequence
    keys = tag.model_dump(include={"unit", "states", "range"})
    return {"kind": tag.kind, "whole": whole, "description": "", **keys}


def _block(block: BlockLayout) -> dict[str, Any]:
    return {
        **block.spec.model_dump(include={"type", "description", "outputs"}),
        "inputs": block.spec.input_tags,
        "constants": block.spec.constants,
        "modes": block.modes,
        "manipulated": block.manipulated,
        "ports": block.loop_ports,
        "smooths": block.smooths,
        "settings": {key: setting._asdict() for key, setting in block.settings.items()},
        "actions": {key: action._asdict() for key, action in block.actions.items()},
    }


def _mimic(mimic: Mimic) -> dict[str, Any]:
    keys = {key: getattr(mimic, key) for key in ("title", "file", "bindings", "hidden", "implied")}
    return keys | {"problems": [f"{key}: {message}" for key, message in mimic.problems]}


def _drawing(drawing: Drawing) -> dict[str, Any]:
    size = {"width": drawing.width, "height": drawing.height}
    return {"root": drawing.root.plain(), "rules": drawing.rules, **size}

"""All the state of a program, as data that JSON holds exactly.

`named_parts` and `single_parts` list what has state. Snapshots, replay, warm restart and online
change all go by them.
"""

from collections.abc import Mapping
from typing import Any, Protocol

from scanrig.core.operating import tune
from scanrig.core.program import Program

_NAMED = {"blocks": "runners", "interlocks": "interlocks", "valve_groups": "valve_groups"}
"""Each table of the project file whose entries have state, and where a program keeps them."""

SCANNED_TABLES = ("tasks", "tags", *_NAMED, "sequences", "alarms")
"""The tables of the project file that say what the scan does."""


class Stateful(Protocol):
    """A part of a program that remembers something from one scan to the next."""

    def snapshot(self) -> dict[str, Any]: ...

    def restore(self, snapshot: Mapping[str, Any]) -> None: ...


def named_parts(program: Program) -> dict[str, Mapping[str, Stateful]]:
    """The parts of which a project has any number, by their table and their name."""
    return {table: getattr(program, attribute) for table, attribute in _NAMED.items()}


def single_parts(program: Program) -> dict[str, Stateful]:
    """The parts of which a program has one. They are restored last, and in this order."""
    return {"alarms": program.alarms, "image": program.image, "outputs": program.outputs}


def take(program: Program) -> dict[str, Any]:
    """The state between two scans."""
    snapshot: dict[str, Any] = {
        "now": program.now,
        "running": program.running,
        "tasks": {name: task.last_scan for name, task in program.tasks.items()},
    }
    if program.stopped_units:
        snapshot["stopped_units"] = sorted(program.stopped_units)
    for table, parts in named_parts(program).items():
        snapshot[table] = {name: part.snapshot() for name, part in parts.items()}
    if program.calibrations.instruments or program.alarms.quieted:
        snapshot["calibrations"] = program.calibrations.snapshot()
    if program.separate:
        snapshot["separate"] = {name: task.snapshot() for name, task in program.separate.items()}
    if program.image.own_manual:
        snapshot["manual"] = program.manual.snapshot()
    return snapshot | {key: part.snapshot() for key, part in single_parts(program).items()}


def restore(program: Program, snapshot: Mapping[str, Any]) -> None:
    """Put a snapshot into a program that has not scanned yet. It then goes on bit for bit."""
    program.now, program.running = snapshot["now"], snapshot["running"]
    program.stop_units(snapshot.get("stopped_units", ()))
    for name, last_scan in snapshot["tasks"].items():
        program.tasks[name].last_scan = last_scan
    for name, saved in snapshot["blocks"].items():
        if saved["tuned"]:
            tune(program, program.runners[name], saved["tuned"])
    for table, parts in named_parts(program).items():
        for name, saved in snapshot[table].items():
            parts[name].restore(saved)
    for name, saved in snapshot.get("separate", {}).items():
        program.separate[name].restore(saved)
    program.manual.restore(snapshot.get("manual", {}))
    for key, part in single_parts(program).items():
        part.restore(snapshot[key])
    program.calibrations.restore(snapshot.get("calibrations", {}))

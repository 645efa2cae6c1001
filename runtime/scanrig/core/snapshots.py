"""All the state of a program, as data that JSON holds exactly."""

from collections.abc import Mapping
from typing import Any

from scanrig.core.operating import tune
from scanrig.core.program import Program


def take(program: Program) -> dict[str, Any]:
    """The state between two scans."""
    return {
        "now": program.now,
        "running": program.running,
        "tasks": {name: task.last_scan for name, task in program.tasks.items()},
        "image": program.image.snapshot(),
        "outputs": program.outputs.snapshot(),
        "blocks": {name: runner.snapshot() for name, runner in program.runners.items()},
        "interlocks": {name: lock.snapshot() for name, lock in program.interlocks.items()},
        "valve_groups": {name: group.snapshot() for name, group in program.valve_groups.items()},
        "alarms": program.alarms.snapshot(),
    }


def restore(program: Program, snapshot: Mapping[str, Any]) -> None:
    """Put a snapshot into a program that has not scanned yet. It then goes on bit for bit."""
    program.now, program.running = snapshot["now"], snapshot["running"]
    for name, last_scan in snapshot["tasks"].items():
        program.tasks[name].last_scan = last_scan
    for name, saved in snapshot["blocks"].items():
        if saved["tuned"]:
            tune(program, program.runners[name], saved["tuned"])
        program.runners[name].restore(saved)
    for name, saved in snapshot["interlocks"].items():
        program.interlocks[name].restore(saved)
    for name, saved in snapshot["valve_groups"].items():
        program.valve_groups[name].restore(saved)
    program.alarms.restore(snapshot["alarms"])
    program.image.restore(snapshot["image"])
    program.outputs.restore(snapshot["outputs"])

"""scanrig: a soft PLC for process control. What this file exports is the public API."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scanrig.core.actions import Argument, action
    from scanrig.core.block import Block, Limit, NoResult
    from scanrig.core.component import Parameters, Wire
    from scanrig.core.declarations import alarm, input_port, malfunction, output_port, state
    from scanrig.core.durations import TOLERANCE, Duration, format_duration
    from scanrig.core.errors import InputError, PlantEnded, RunError, unknown
    from scanrig.core.expressions import Expression, Symbol
    from scanrig.core.plant import Model, Plant
    from scanrig.core.schema.table import Assignments, Name, PositiveDuration
    from scanrig.core.values import Vector
    from scanrig.drivers.driver import Driver
    from scanrig.project.loading import Project, load
    from scanrig.simulation.api import Simulation
    from scanrig.simulation.trace import Trace
    from scanrig.testing.driver_contract import check_driver

__all__ = [
    "TOLERANCE",
    "Argument",
    "Assignments",
    "Block",
    "Driver",
    "Duration",
    "Expression",
    "InputError",
    "Limit",
    "Model",
    "Name",
    "NoResult",
    "Parameters",
    "Plant",
    "PlantEnded",
    "PositiveDuration",
    "Project",
    "RunError",
    "Simulation",
    "Symbol",
    "Trace",
    "Vector",
    "Wire",
    "action",
    "alarm",
    "check_driver",
    "format_duration",
    "input_port",
    "load",
    "malfunction",
    "output_port",
    "state",
    "unknown",
]

# Each name is imported on first use, so that a process pays only for what it needs.
_HOMES = {
    "core.actions": ("Argument", "action"),
    "core.block": ("Block", "Limit", "NoResult"),
    "core.component": ("Parameters", "Wire"),
    "core.declarations": ("alarm", "input_port", "malfunction", "output_port", "state"),
    "core.durations": ("Duration", "TOLERANCE", "format_duration"),
    "core.errors": ("InputError", "PlantEnded", "RunError", "unknown"),
    "core.expressions": ("Expression", "Symbol"),
    "core.plant": ("Model", "Plant"),
    "core.schema.table": ("Assignments", "Name", "PositiveDuration"),
    "core.values": ("Vector",),
    "drivers.driver": ("Driver",),
    "project.loading": ("Project", "load"),
    "simulation.api": ("Simulation",),
    "simulation.trace": ("Trace",),
    "testing.driver_contract": ("check_driver",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"scanrig.{module}"), name)
        raise AttributeError(f"module 'scanrig' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__

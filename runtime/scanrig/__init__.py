"""scanrig: a soft PLC for process control. What this file exports is the public API."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scanrig.core.actions import Argument, action
    from scanrig.core.block import Block, Limit
    from scanrig.core.component import Parameters
    from scanrig.core.declarations import alarm, input_port, malfunction, output_port, state
    from scanrig.core.durations import Duration
    from scanrig.core.errors import InputError, RunError
    from scanrig.core.plant import Model, Plant
    from scanrig.core.values import Vector
    from scanrig.project.loading import load
    from scanrig.simulation.api import Simulation
    from scanrig.simulation.trace import Trace

__all__ = [
    "Argument",
    "Block",
    "Duration",
    "InputError",
    "Limit",
    "Model",
    "Parameters",
    "Plant",
    "RunError",
    "Simulation",
    "Trace",
    "Vector",
    "action",
    "alarm",
    "input_port",
    "load",
    "malfunction",
    "output_port",
    "state",
]

# Each name is imported on first use, so that a process pays only for what it needs.
_HOMES = {
    "core.actions": ("Argument", "action"),
    "core.block": ("Block", "Limit"),
    "core.component": ("Parameters",),
    "core.declarations": ("alarm", "input_port", "malfunction", "output_port", "state"),
    "core.durations": ("Duration",),
    "core.errors": ("InputError", "RunError"),
    "core.plant": ("Model", "Plant"),
    "core.values": ("Vector",),
    "project.loading": ("load",),
    "simulation.api": ("Simulation",),
    "simulation.trace": ("Trace",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"scanrig.{module}"), name)
        raise AttributeError(f"module 'scanrig' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__

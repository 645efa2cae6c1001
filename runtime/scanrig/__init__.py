"""scanrig: a soft PLC for process control. What this file exports is the public API."""

from scanrig.core.block import Block, Limit
from scanrig.core.component import Parameters
from scanrig.core.declarations import alarm, input_port, malfunction, output_port, state
from scanrig.core.durations import Duration
from scanrig.core.errors import InputError, RunError
from scanrig.core.plant import Model, Plant
from scanrig.core.values import Vector

__all__ = [
    "Block",
    "Duration",
    "InputError",
    "Limit",
    "Model",
    "Parameters",
    "Plant",
    "RunError",
    "Vector",
    "alarm",
    "input_port",
    "malfunction",
    "output_port",
    "state",
]

"""A scenario's commands and a plant's faults in words, for the log and the debrief."""

from typing import Any

from scanrig.core.commands import Command, Outcome
from scanrig.core.durations import format_duration
from scanrig.core.schema.scenario import EventSpec
from scanrig.simulation.faults import IN_SECONDS, Fault
from scanrig.simulation.rig import Rig

_LONGEST_LIST = 8


def command_in_words(command: Command, outcome: Outcome | None = None) -> str:
    """A command, such as "set setpoint from 37 to 20". With no outcome, it is still to come."""
    parts = [command.do, getattr(command, "name", None) or getattr(command, "unit", None)]
    if command.do == "act":
        parts[0] = "give the action"
    if command.do in ("stop", "start") and not parts[1]:
        parts.append("control")
    if command.do in ("set", "force"):
        if outcome:
            parts += ["from", _value(outcome.before)]
        parts += ["to", _value(outcome.after if outcome else getattr(command, "value", None))]
    if args := getattr(command, "args", None):
        parts += ["with", ", ".join(f"{key} = {_value(it)}" for key, it in args.items())]
    if duration := getattr(command, "duration", None):
        parts += ["for", format_duration(duration)]
    return " ".join(filter(None, parts))


def disturbance_in_words(event: EventSpec) -> str:
    """What an event changes in the plant, such as "Disturbance: load = 100, over 30min"."""
    changes = ", ".join(f"{key} = {_value(value)}" for key, value in event.disturb.items())
    return f"Disturbance: {changes}" + (f", over {format_duration(event.ramp)}" * bool(event.ramp))


def fault_title(fault: Fault, rig: Rig) -> str:
    """Which fault it is, such as "drift of Core temperature"."""
    kind, tag = fault.kind.replace("_", " "), rig.project.tags.get(fault.target)
    target = (fault.on_a_tag and tag and tag.description) or fault.target
    return f"{kind} of {target}" if target else kind


def fault_size(fault: Fault, rig: Rig) -> str:
    """How bad a fault is, such as "0.0025 °C/s", or "" if it has no size."""
    if fault.value is None:
        return ""
    if not fault.target and (member := rig.malfunctions.get(fault.kind)):
        value, unit = (100 * fault.value, "%") if member.share else (fault.value, member.unit)
    else:
        tag = rig.project.tags.get(fault.target)
        value, unit = fault.value, size_unit(fault.kind, tag.unit if tag else "")
    return f"{_value(value)} {unit}".rstrip()


def size_unit(kind: str, unit: str) -> str:
    """The unit of the size of a sensor's or an actuator's fault, on a tag of this unit."""
    return "s" if kind in IN_SECONDS else {"worn": "%", "drift": f"{unit}/s"}.get(kind, unit)


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return f"{value:.10g}"
    if isinstance(value, list | tuple):
        return (
            f"{len(value)} values" if len(value) > _LONGEST_LIST else "; ".join(map(_value, value))
        )
    return str(value)

"""What can be found wrong with a device's signals and heartbeat, whatever its protocol."""

import math
from collections.abc import Iterator

from scanrig.core.durations import format_duration
from scanrig.core.errors import Problem, unknown
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.signals import SignalKeys
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import plain
from scanrig.drivers.conditioning import FAILED_HIGH, FAILED_LOW, raw_at, scaling, to_raw
from scanrig.drivers.wire_types import LIMITS, as_stored, fit

_INPUT_KEYS = ("ne43", "stuck_after", "stuck_band")
_OUTPUT_KEYS = ("write", "deadband")
_NUMBER_KEYS = ("scale", "offset", "raw_range", "invalid", "ne43", "stuck_band", "deadband")


def check_signals(project: ProjectSpec) -> Iterator[Problem]:
    """Problems in the conditioning keys of every tag."""
    for name, tag in project.tags.items():
        if not tag.model_fields_set.isdisjoint(SignalKeys.model_fields) or tag.output:
            found = [*_check_keys(tag, project), *_check_scaling(tag)] or _check_raw_values(tag)
            yield from (Problem(f"tags.{name}.{key}", message) for key, message in found)


def _check_keys(tag: TagSpec, project: ProjectSpec) -> Iterator[Problem]:
    for key, field in SignalKeys.model_fields.items():
        if getattr(tag, key) == field.default:
            continue
        if key == "max_age" and not (tag.input or tag.writable):
            yield Problem(key, "acts on inputs and writable tags only; remove it")
        elif key in _INPUT_KEYS and not tag.input:
            yield Problem(key, "acts on inputs only; remove it")
        elif key in _OUTPUT_KEYS and not tag.output:
            yield Problem(key, "acts on outputs only; remove it")
        elif key in _NUMBER_KEYS and tag.kind == "bool":
            yield Problem(key, "acts on numbers only; remove it")
    if tag.stuck_band and not tag.stuck_after:
        yield Problem("stuck_band", 'needs a time; add one, such as stuck_after = "10min"')
    if device := project.devices.get(tag.device or ""):
        if tag.deadband and (tag.write or device.write) != "on_change":
            yield Problem("deadband", 'acts only with write = "on_change"; add that')
        if tag.input and tag.max_age and device.poll and tag.max_age <= device.poll:
            yield Problem("max_age", "must be longer than the device's poll")


def _check_scaling(tag: TagSpec) -> Iterator[Problem]:
    if not tag.raw_range:
        if tag.scale == 0:
            yield Problem("scale", "must not be 0")
        if tag.ne43:
            yield Problem("ne43", "needs the raw values at 4 and 20 mA; add raw_range and range")
    elif not tag.range:
        yield Problem("raw_range", "needs the engineering values at its ends; add range")
    elif (tag.scale, tag.offset) != (1, 0):
        yield Problem("raw_range", "takes the place of scale and offset; keep one or the other")
    elif tag.raw_range[0] == tag.raw_range[1] or not 0 < abs(scaling(tag)[0]) < math.inf:
        yield Problem("raw_range", "needs two different values, like [4000, 20000]")


def _check_raw_values(tag: TagSpec) -> Iterator[Problem]:
    if tag.type is None or tag.type == "bool":
        return
    low, high = LIMITS[tag.type]
    for code in tag.invalid:
        if tag.type[0] != "f" and as_stored(tag.type, code) != code:
            # Manuals print 0x8000 or -1 whatever the sign of the type.
            same_bits = (int(code) - low) % (high - low + 1) + low
            fix = f"; the same bits read as {same_bits}" if code.is_integer() else ""
            if tag.type.startswith("bcd"):
                fix = "; what is not BCD is bad anyway"
            yield Problem("invalid", f"type {tag.type} never reads as {code:.20g}{fix}")
    if tag.output:
        safe = plain(tag.safe_value())
        for value in safe if isinstance(safe, list) else [safe]:
            raw = float(to_raw(tag, value))
            if fit(tag.type, raw)[1]:
                message = f"is {raw:g} on the device, beyond type {tag.type}; check type and scale"
                yield Problem("safe", message)
                return


def blind_loops(project: ProjectSpec) -> Iterator[Problem]:
    """A problem for each NE 43 input whose type cannot show a broken wire.

    Version 0.1 ran such a project, so it still loads: `check` refuses it, and `run` warns.
    """
    for name, tag in project.tags.items():
        if tag.ne43 and not _can_show(tag, FAILED_LOW):
            yield Problem(
                f"tags.{name}.ne43",
                f"a broken wire reads as {raw_at(tag, FAILED_LOW):.0f} or beyond, which type "
                f"{tag.type} cannot hold; check the type's sign, or else remove ne43 and list the "
                'card\'s own code in "invalid"',
            )


def half_blind_loops(project: ProjectSpec) -> Iterator[Problem]:
    """A warning for each NE 43 input whose type shows a broken wire, but not a high failure."""
    for name, tag in project.tags.items():
        if tag.ne43 and not _can_show(tag, FAILED_HIGH):
            yield Problem(
                f"tags.{name}.ne43",
                f"type {tag.type} ends below {FAILED_HIGH:g} mA, so a transmitter that fails high "
                'passes for a measurement; list the card\'s overflow code in "invalid"',
            )


def _can_show(tag: TagSpec, milliamps: float) -> bool:
    low, high = LIMITS.get(tag.type or "", LIMITS["float64"])
    return low <= raw_at(tag, milliamps) <= high


def check_timing(project: ProjectSpec) -> Iterator[Problem]:
    """Problems in the heartbeat, watchdog and age limit of every device."""
    for name, device in project.devices.items():
        if device.watchdog and device.watchdog < 2 * project.period:
            least = format_duration(2 * project.period)
            message = f'would trip between scans; make it at least two periods, "{least}"'
            yield Problem(f"devices.{name}.watchdog", message)
        if device.max_age and device.poll and device.max_age <= device.poll:
            yield Problem(f"devices.{name}.max_age", "must be longer than poll")
        if device.heartbeat is not None:
            if fault := _check_heartbeat(project, name, device.heartbeat):
                yield Problem(f"devices.{name}.heartbeat", fault)
        elif device.watchdog and not any(
            tag.output and (tag.write or device.write) == "always"
            for tag in project.tags_on(name).values()
        ):
            message = "no output is written in every scan, so it would trip; add a heartbeat"
            yield Problem(f"devices.{name}.watchdog", message)


def _check_heartbeat(project: ProjectSpec, device: str, name: str) -> str | None:
    outputs = {key: tag for key, tag in project.tags.items() if tag.output == device}
    if (tag := outputs.get(name)) is None:
        return unknown(f'output of "{device}" named', name, outputs)
    if tag.length or tag.range or scaling(tag) != (1, 0):
        return f'"{name}" must be a bool or a plain number, with no length, range or scaling'
    if tag.states:
        return f'"{name}" counts up, so it cannot have "states"'
    driven = (
        tag.writable
        or any(name in block.outputs.values() for block in project.blocks.values())
        or any(name in interlock.force for interlock in project.interlocks.values())
        or any(name in group.valves for group in project.valve_groups.values())
    )
    return f'the link drives "{name}" itself; let nothing else write it' if driven else None

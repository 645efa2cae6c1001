"""What a scenario may hold, but is unlikely to do what its author meant."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from scanrig.core.commands import Force, Reset, Set, Unforce
from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.errors import InputError, Problem
from scanrig.core.expressions import Symbol, condition
from scanrig.core.names import is_mode, split
from scanrig.core.program import Program
from scanrig.core.schema.scenario import EventSpec, FaultSpec
from scanrig.core.values import GOOD
from scanrig.project.loading import Project
from scanrig.project.warnings import numbers_for_conditions
from scanrig.simulation.checks import row_length
from scanrig.simulation.faults import KINDS, SIZELESS
from scanrig.simulation.rig import Rig
from scanrig.simulation.script import commands_of

_MOST_SCANS_TRIED = 100_000


def doubts_about(project: Project, symbols: Mapping[str, Symbol]) -> list[Problem]:
    """The warnings that a simulation begins with: on the project's conditions, and its events."""
    return [*numbers_for_conditions(project), *doubts_about_scenario(project, symbols)]


def doubts_about_scenario(project: Project, symbols: Mapping[str, Symbol]) -> list[Problem]:
    """A warning for each doubtful event. `symbols` comes from `check_simulation`."""
    spec, events = project.spec, project.spec.scenario.events
    if not events:
        return []
    rig = Rig(spec, project.catalog, 0)
    found = [*_refused(events, project.new_program()), *_without_effect(events, project)]
    for index, event in enumerate(events):
        if event.when is not None:
            doubt = doubt_about_trigger(event.when, symbols, spec.period, spec.scenario.duration)
            found.append((index, ".when", doubt))
        if event.fault:
            found.append((index, ".fault.value", doubt_about_size(event.fault, rig)))
            found.append((index, ".fault.value", _doubt_about_delay(event.fault, project)))
            found.append((index, ".fault", _replacement(index, events)))
    found.sort(key=lambda it: it[0])
    return [Problem(f"scenario.events[{index}]{key}", text) for index, key, text in found if text]


def doubt_about_trigger(
    when: str, symbols: Mapping[str, Symbol], period: float, end: float = math.inf
) -> str:
    """Why an event's `when` is no use in a run of `end` seconds, or ""."""
    trigger = condition(when, symbols)
    if doubt := trigger.doubt():
        return doubt
    size, scans = row_length(symbols), end / period if trigger.reads else 0
    row, quality = [0.0] * size, [GOOD] * size
    # Only a condition on nothing but the clock can be worked out beforehand.
    if set(trigger.reads.values()) - {size - 1} or scans > _MOST_SCANS_TRIED:
        return ""
    for scan in range(round(scans) + 1):
        row[-1] = round(scan * period, 9)
        if trigger.test(row, quality):
            return ""
    return "does not hold at any time of the run, so the event never happens"


def doubt_about_size(fault: FaultSpec, rig: Rig) -> str:
    """Why a fault that the rig takes cannot have its value, or ""."""
    value, kind = fault.value, split(fault.kind)[1]
    if value is None or isinstance(value, str):
        return ""
    if not fault.tag and (member := rig.malfunctions.get(fault.kind)):
        if member.share and not 0 <= value <= 1:
            return f"{kind} is a share from 0 to 1, not {value:g}; write 50 % as 0.5"
        return ""
    if doubt := unused_value(kind):
        return doubt
    if kind == "chatter" and value < (period := rig.project.period) - TOLERANCE:
        return f"scans may miss a chatter that is faster than they; give it {period:g} or more"
    if kind == "leak" and fault.tag:
        tag = rig.project.tags[fault.tag]
        if tag.kind == "bool":
            return f"{fault.tag} is either open or shut, so its leak has no size; leave it out"
        low, high = tag.range or ((0, 100) if tag.unit == "%" else (-math.inf, math.inf))
        if not low < value <= high:
            span = f"above {low:g} and up to {high:g} {tag.unit}".rstrip()
            return f"a leak of {fault.tag} lies {span}, not at {value:g}"
    return ""


def unused_value(kind: str) -> str:
    """What to tell whoever gives a value to this kind of fault, if it has no use for one."""
    if kind not in SIZELESS:
        return ""
    instead = ', or hold the sensor at that value with the kind "stuck"' * (kind == "freeze")
    return f"{kind} has no size; leave the value out{instead}"


def replaces(new: FaultSpec, old: FaultSpec) -> bool:
    """Whether one fault takes the place of another. Under two names, sensors' faults add up."""
    same = (new.kind, new.tag) == (old.kind, old.tag)
    kind = split(new.kind)[1]
    return new.label == old.label or (same and (kind == "stuck" or kind not in KINDS))


def still_stands(first: EventSpec, second: EventSpec, events: Sequence[EventSpec]) -> bool:
    """Whether the fault of the first event may be under way when the second happens."""
    assert first.fault
    enders = [it for it in events if it.end_fault == first.fault.label]
    if first.when is not None or second.when is not None:
        # Their times are not known, so only a fault that nothing ends is sure to be there.
        return not enders and not first.fault.duration
    began, then = first.at or 0.0, second.at or 0.0
    ends = began + (first.fault.duration or math.inf)
    ended = any(it.when is not None or began < (it.at or 0.0) <= then for it in enders)
    return began <= then < ends - TOLERANCE and not ended


def _doubt_about_delay(fault: FaultSpec, project: Project) -> str:
    spec = project.spec
    device = spec.devices.get(fault.device or next(iter(spec.devices), ""))
    if fault.kind != "slow_reply" or not device or not isinstance(fault.value, float):
        return ""
    if fault.value <= spec.period + TOLERANCE and fault.value < device.timeout:
        return "a reply that comes within a scan shows only in real time, not in virtual time"
    return ""


def _replacement(index: int, events: Sequence[EventSpec]) -> str:
    event = events[index]
    assert event.fault
    for place, other in enumerate(events):
        earlier = (_latest(other), place) < (_latest(event), index)
        alike = earlier and other.fault and replaces(event.fault, other.fault)
        if alike and other.fault and still_stands(other, event, events):
            fix = f'if that is meant, add end_fault = "{other.fault.label}" to this event'
            return f"it replaces the fault of scenario.events[{place}]; {fix}"
    return ""


def _latest(event: EventSpec) -> float:
    return (event.at or 0.0) if event.when is None else math.inf


def _refused(events: Sequence[EventSpec], program: Program) -> Iterator[tuple[int, str, str]]:
    """Each `set` that the modes refuse, as the scenario itself leaves them."""
    # A sequence, or an event on a condition, may switch to manual at any time.
    at_will = [name for it in program.project.sequences.values() for name in it.written]
    for event in events:
        if event.when is not None:
            at_will += [it.name for it in _sets(event) if it.value == "manual"]
    for name in filter(is_mode, at_will):
        with suppress(InputError):
            Set(name=name, value="manual").apply(program, 0.0)
    order_is_known = all(event.when is None for event in events)
    for index, event in sorted(enumerate(events), key=lambda it: _latest(it[1])):
        for command in _sets(event):
            if (tag := program.project.tags.get(command.name)) and tag.input:
                continue
            leaves_manual = is_mode(command.name) and command.value != "manual"
            if leaves_manual and (command.name in at_will or not order_is_known):
                continue
            try:
                command.try_out(program)
            except InputError as refusal:
                yield index, "", f"it will be refused: {refusal}"


def _sets(event: EventSpec) -> list[Set]:
    return [command for command in commands_of(event) if isinstance(command, Set)]


def _without_effect(
    events: Sequence[EventSpec], project: Project
) -> Iterator[tuple[int, str, str]]:
    """Each event that undoes what cannot have been done by then."""
    first: dict[Any, float] = {}
    inputs = {name for name, tag in project.spec.tags.items() if tag.input}
    for event in events:
        done = [("force", it.name) for it in commands_of(event) if isinstance(it, Force)]
        done += [("force", it.name) for it in _sets(event) if it.name in inputs]
        for key in done + ([("fault", event.fault.label)] if event.fault else []):
            first[key] = min(first.get(key, math.inf), event.at or 0.0)
    for index, event in enumerate(events):
        if event.end_fault and (begins := first["fault", event.end_fault]) > _latest(event):
            yield index, ".end_fault", f"the fault only begins later, at {format_duration(begins)}"
        for command in commands_of(event):
            match command:
                case Unforce(name=str() as name):
                    if ("force", name) not in first or first["force", name] > _latest(event):
                        yield index, "", f"it will be refused: no event forces {name} before it"
                case Reset(name=str() as name) if name and not project.spec.interlocks[name].latch:
                    yield index, "", f"{name} does not latch, so there is nothing to reset"

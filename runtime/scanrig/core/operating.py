"""What each command does to a program. A refused one raises `InputError` and changes nothing."""

from collections.abc import Mapping
from typing import Any

from scanrig.core import commands
from scanrig.core.commands import Command, Outcome
from scanrig.core.component import Component
from scanrig.core.errors import InputError, unknown
from scanrig.core.image import ActiveForce
from scanrig.core.names import member_of
from scanrig.core.program import Program
from scanrig.core.runner import Runner
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD, Value, plain
from scanrig.core.wiring import retune, validate


def apply(program: Program, command: Command, now: float) -> Outcome:
    """Step 2 of the scan, for one command."""
    alarms = program.alarms
    match command:
        case commands.Set(name=name, value=value):
            if member := member_of(name, program.runners):
                return _set_on_block(program, *member, value)
            return _set_tag(program, name, value, now)
        case commands.Force():
            return _force(program, command, now)
        case commands.Unforce(name=name):
            return _unforce(program, name)
        case commands.Reset(name=name):
            return _reset(program, name)
        case commands.Acknowledge(name=name):
            chosen = [alarms[name]] if name else alarms.by_name.values()
            waiting = [a for a in chosen if a.state in ("unacknowledged", "returned")]
            for alarm in waiting:
                alarm.change(now, acknowledged=True)
            return Outcome(None, [alarm.name for alarm in waiting])
        case commands.Shelve(name=name) | commands.Unshelve(name=name):
            before = alarms[name].state
            until = now + command.duration if isinstance(command, commands.Shelve) else None
            alarms.shelve(now, alarms[name], until)
            return Outcome(before, alarms[name].state)
        case commands.Service(name=name, in_service=in_service):
            before = alarms[name].state
            alarms[name].change(now, in_service=in_service)
            return Outcome(before, alarms[name].state)
        case commands.Signal(name=name, active=active, detail=detail):
            alarms[name].set(now, active, detail)
            return Outcome(None, active)
        case commands.Run(do=do):
            was, program.running = program.running, do == "start"
            return Outcome(*("running" if on else "stopped" for on in (was, program.running)))


def settings_of(runner: Runner) -> dict[str, Any]:
    """All that `set BLOCK.NAME` can change, with its present value."""
    block = runner.block
    found: dict[str, Any] = {"mode": block.mode} if block.modes else {}
    found |= {key: plain(getattr(block, key)) for key, m in block.members.items() if m.settable}
    return found | block.params.model_dump(mode="json", by_alias=True)


def tune(program: Program, runner: Runner, changes: Mapping[str, Any]) -> None:
    """Change some of a block's parameters."""
    merged = runner.spec.params | runner.tuned | dict(changes)
    params = validate(type(runner.block), merged, runner.name, program.catalog)
    try:
        retune(runner.block, params)
    except ValueError as error:
        raise InputError(f"{runner.name}: {error}") from None
    runner.tuned |= changes


def accept_setting(component: Component, key: str, written: Any) -> Value:
    """A value for a settable member, within the range of the port that it is like."""
    member = component.members[key]
    wire = component.wired.get(member.like or "")
    length = len(getattr(component, key)) if member.kind == "vector" else None
    kind = "bool" if member.kind == "bool" else None
    tag = TagSpec.model_validate({"type": kind, "length": length, "range": wire and wire.range})
    return _accept(key, tag, written)


def _accept(name: str, tag: TagSpec, written: Any) -> Value:
    try:
        return tag.accept(written)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def _set_tag(program: Program, name: str, written: Any, now: float) -> Outcome:
    image = program.image
    slot, tag = image.slot(name), image.tags[name]
    if not tag.writable and slot not in image.manual:
        fix = "add writable = true to it, or force it"
        if name not in program.project.tags:
            fix = "scanrig itself sets it"
        elif tag.input:
            fix = "it is an input, so it can only be forced"
        elif writer := program.writers.get(name):
            has_manual = "manual" in program.runners[writer].block.modes
            fix = f"set {writer}.mode to manual first" if has_manual else f"{writer} computes it"
        raise InputError(f"{name} is read-only; {fix}")
    before, value = image.source[slot], _accept(name, tag, written)
    if tag.momentary:
        if not value:
            raise InputError(f"{name} is momentary, and goes back to false by itself; set it true")
        if not program.running or slot in image.forces:
            cause = "it is forced" if program.running else "control is stopped"
            raise InputError(f"{name} is momentary, and no block would see it while {cause}")
    image.put(slot, value, GOOD)
    image.times[slot] = now
    return Outcome(tag.shown(before), tag.shown(value))


def _set_on_block(program: Program, block_name: str, key: str, written: Any) -> Outcome:
    runner = program.runners[block_name]
    block, before = runner.block, settings_of(runner)
    if key not in before:
        raise InputError(f"{block_name}: {unknown('parameter', key, before)}")
    if key == "mode":
        if written not in block.modes:
            raise InputError(f"{block_name}: {unknown('mode', str(written), block.modes)}")
        runner.set_mode(written)
    elif key in block.members and block.members[key].settable:
        setattr(block, key, accept_setting(block, key, written))
    elif isinstance(before[key], dict):
        # A table may name code to import, which is for the project file alone to do.
        raise InputError(f"{block_name}.{key} is a table; change it in the project file")
    else:
        tune(program, runner, {key: written})
    return Outcome(before[key], settings_of(runner)[key])


def _force(program: Program, command: commands.Force, now: float) -> Outcome:
    image, name = program.image, command.name
    if name not in program.project.tags:
        raise InputError(unknown("tag", name, program.project.tags))
    slot, tag = image.slot(name), image.tags[name]
    value = _accept(name, tag, command.value)
    before = image.values[slot]
    image.force(slot, ActiveForce(value, now + command.duration if command.duration else None))
    return Outcome(tag.shown(before), tag.shown(value))


def _unforce(program: Program, name: str | None) -> Outcome:
    image = program.image
    if name and image.slot(name) not in image.forces:
        raise InputError(f"{name} is not forced")
    slots = [image.slot(name)] if name else list(image.forces)
    forced = {image.names[slot]: image.forces[slot].value for slot in slots}
    before = {tag: image.tags[tag].shown(value) for tag, value in forced.items()}
    for slot in slots:
        image.unforce(slot)
    return Outcome(before, None)


def _reset(program: Program, name: str | None) -> Outcome:
    interlocks = program.interlocks
    if name and name not in interlocks:
        raise InputError(unknown("interlock", name, interlocks))
    ready = [lock for lock in interlocks.values() if lock.latched and not lock.cause_stands]
    chosen = [interlocks[name]] if name else ready
    for interlock in chosen:
        interlock.reset()
    return Outcome(None, [interlock.name for interlock in chosen])

"""Setting a tag, and a block's mode, parameters and settable state.

What is refused raises `InputError` and changes nothing.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from scanrig.core.component import Component
from scanrig.core.errors import InputError, unknown
from scanrig.core.runner import Runner
from scanrig.core.schema.tags import TagSpec
from scanrig.core.state import encode, flaw, is_whole
from scanrig.core.values import GOOD, Value, plain
from scanrig.core.wiring import retune, validate

if TYPE_CHECKING:
    from scanrig.core.program import Program


def settings_of(runner: Runner) -> dict[str, Any]:
    """All that `set BLOCK.NAME` can change, with its present value."""
    block = runner.block
    found: dict[str, Any] = {"mode": block.mode} if block.modes else {}
    for key, member in block.members.items():
        if member.settable:
            # Unfit state fails its block within a second. Until then it must not spoil the status.
            value = getattr(block, key)
            found[key] = None if flaw(value, None) or not is_whole(encode(value)) else plain(value)
    return found | block.params.model_dump(mode="json", by_alias=True)


def tune(program: "Program", runner: Runner, changes: Mapping[str, Any]) -> None:
    """Change some of a block's parameters."""
    merged = runner.spec.params | runner.tuned | dict(changes)
    params = validate(
        type(runner.block), merged, runner.name, program.catalog.within(runner.spec.folder)
    )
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
    return accept_value(key, tag, written)


def accept_value(name: str, tag: TagSpec, written: Any) -> Value:
    """What a person wrote, as a value of the tag."""
    try:
        return tag.accept(written)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def set_tag(program: "Program", name: str, written: Any, now: float) -> tuple[Any, Any]:
    """Set a writable tag or an output in manual, and give its value before and after."""
    image = program.image
    slot, tag = image.slot(name), image.tags[name]
    if not tag.writable and slot not in image.manual:
        fix = "add writable = true to it, or force it"
        if name not in program.project.tags:
            fix = "scanrig itself sets it"
        elif tag.input:
            fix = "it is an input, so it can only be forced"
        elif tag.sample:
            fix = "enter a sample for it"
        elif tag.manual:
            fix = f"set {name}.mode to manual first"
        elif writer := program.writers.get(name):
            has_manual = "manual" in program.runners[writer].block.modes
            fix = f"set {writer}.mode to manual first" if has_manual else f"{writer} computes it"
            if tag.output and not has_manual:
                fix += "; to set it by hand, add manual = true to it"
        raise InputError(f"{name} is read-only; {fix}")
    before, value = image.source[slot], accept_value(name, tag, written)
    if tag.momentary:
        if not value:
            # A panel sends false as its button comes up. That must not undo a press in this scan.
            return False, False
        if not program.is_running(name) or slot in image.forces:
            cause = "it is forced" if program.is_running(name) else "control is stopped"
            raise InputError(f"{name} is momentary, and no block would see it while {cause}")
    # A timer that ran on would undo this, so the output stays in manual instead.
    program.manual.runs.pop(name, None)
    image.put(slot, value, GOOD)
    image.times[slot] = now
    return tag.shown(before), tag.shown(value)


def set_on_block(program: "Program", block_name: str, key: str, written: Any) -> tuple[Any, Any]:
    """Set a mode, a parameter or settable state, and give its value before and after."""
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
        _refuse_bools_as_numbers(program, runner, key, written)
        tune(program, runner, {key: written})
    return before[key], settings_of(runner)[key]


def _refuse_bools_as_numbers(program: "Program", runner: Runner, key: str, written: Any) -> None:
    """A parameter's own validation would take true for a gain of 1."""
    if (given := _count_bools(written)) and not program.takes_bools_as_numbers:
        merged = runner.spec.params | runner.tuned | {key: written}
        params = validate(type(runner.block), merged, runner.name, program.catalog)
        if _count_bools(params.model_dump(mode="json", by_alias=True)[key]) < given:
            raise InputError(f"{runner.name}.{key}: expected a number, not true or false")


def _count_bools(value: Any) -> int:
    count, todo = 0, [value]
    while todo:
        item = todo.pop()
        count += isinstance(item, bool)
        todo += item if isinstance(item, list | tuple) else ()
    return count

"""What the start of a batch, and a laboratory sample, do to a program.

What is refused raises `InputError`. Their records are kept outside the scan, in `records`.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from scanrig.core import operating
from scanrig.core.actions import Action, actions_of
from scanrig.core.errors import InputError, unknown
from scanrig.core.names import is_in, join, overlap, split
from scanrig.core.runner import Runner
from scanrig.core.values import GOOD, NO_SAMPLE, Value

if TYPE_CHECKING:
    from scanrig.core.commands import StartBatch
    from scanrig.core.program import Program
    from scanrig.core.schema.project import ProjectSpec


def begin(
    program: "Program", batch: "StartBatch", runner: Runner, start: Action, now: float
) -> None:
    """Clear the unit's totals and samples, and give `start` to the sequence that `runner` runs."""
    sequence, unit = program.sequences[batch.sequence], split(batch.sequence)[0]
    for other in program.sequences.values():
        if other.running_batch and overlap(unit, split(other.name)[0]):
            raise InputError(
                f"the batch {other.batch} is still {other.state}; "
                f"let it end, or give {other.name}.stop"
            )
    if not sequence.refusal("stop"):
        raise InputError(f"{batch.sequence} is {sequence.state}; give {batch.sequence}.stop first")
    if not sequence.control_runs:
        raise InputError("control is stopped; start it first")
    for word, value in batch.args.items():
        sequence.accept_parameter(word, value)
    for word, argument in sequence.arguments.items():
        if argument.default is None and word not in batch.args:
            raise InputError(f"{batch.sequence}: the parameter {word} must be given")
    for block, action in list(_zeroing_actions(program, unit)):
        block.give(action, {}, now)
    for name, tag in program.project.tags.items():
        if tag.sample and is_in(name, unit):
            _clear_sample(program, name)
    if sequence.state != "idle":
        runner.give(actions_of(runner.block)["reset"], {}, now)
    sequence.begin_batch(batch.name, now)
    runner.give(start, batch.args, now)


def accept_sample(project: "ProjectSpec", name: str, written: Any) -> Value:
    """Give back a sample's value as the tag `name` holds it."""
    if name not in project.tags:
        sampled = [name for name, tag in project.tags.items() if tag.sample]
        raise InputError(unknown("tag", name, sampled))
    if not project.tags[name].sample:
        raise InputError(f"{name} takes no samples; declare a tag with sample = true")
    return operating.accept_value(name, project.tags[name], written)


def enter_sample(program: "Program", name: str, value: Value, age: float, now: float) -> None:
    """Put an accepted sample, drawn `age` seconds before the scan time `now`, into its tag."""
    image = program.image
    if any(
        it.batch and is_in(name, split(it.name)[0]) and now - age < it.batch_since
        for it in program.sequences.values()
    ):
        # It is of an earlier batch, and nothing has been drawn since.
        _clear_sample(program, name)
    else:
        image.put(slot := image.slot(name), value, GOOD)
        image.times[slot] = now


def _zeroing_actions(program: "Program", unit: str) -> Iterator[tuple[Runner, Action]]:
    """What zeroes each of a unit's totals. Raises `InputError` if one is refused just now."""
    for name, runner in program.runners.items():
        members = runner.block.members.values() if is_in(name, unit) else ()
        for key in dict.fromkeys(it.zeroed_by for it in members if it.zeroed_by):
            action = actions_of(runner.block)[key]
            if refusal := action.status(runner.block)["refusal"]:
                raise InputError(f"{join(name, key)} cannot zero its total: {refusal}")
            action.check(runner.block, {})
            yield runner, action


def _clear_sample(program: "Program", name: str) -> None:
    image, tag = program.image, program.project.tags[name]
    image.put(image.slot(name), tag.first_value(), NO_SAMPLE if tag.initial is None else GOOD)

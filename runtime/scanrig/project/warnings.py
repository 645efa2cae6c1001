"""What is allowed in a project, but is unlikely to do what its author meant."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from scanrig.core.block import Block
from scanrig.core.errors import Problem
from scanrig.core.expressions import Expression, condition
from scanrig.core.state import is_whole
from scanrig.drivers.checks import half_blind_loops
from scanrig.project.destinations import doubtful_destinations
from scanrig.project.devices import idle_keys
from scanrig.project.loading import Project


def _outputs_that_start_over(project: Project) -> Iterator[Problem]:
    """A controller's outputs for which one bad sample loses what the controller has built up."""
    for name, runner in project.new_program().runners.items():
        block, outputs = runner.block, runner.spec.outputs
        for port, target in outputs.items():
            tag = project.spec.tags[target]
            if tag.kind == "bool":
                # A switch has nothing to lose, unless it is all that a controller acts through.
                steered = bool(block.cascaded) and len(outputs) == 1
            else:
                steered = bool(block.cascaded) or block.members[port].manipulated
            if steered and tag.output and not tag.hold and tag.resume is None:
                yield Problem(
                    f"tags.{target}",
                    f"after one bad sample, {name} starts over from the safe value; add "
                    'hold = "10s" to ride out a short gap, resume = "last" to go on from the last '
                    'good output, or resume = "safe" if this is meant',
                )


def _doubtful_members(project: Project) -> Iterator[Problem]:
    """The ports and state of a user's block that serve only until something rare happens."""
    hooks = {name for name, _ in inspect.getmembers(Block, inspect.isfunction)}
    for name, runner in project.new_program().runners.items():
        for key in sorted(hooks.intersection(runner.block.members)):
            hides = f'"{key}" hides the method of that name, and fails when that is called'
            yield Problem(f"blocks.{name}", f"{hides}; rename it")
        for key, encoded in runner.snapshot()["state"].items():
            if not is_whole(encoded):
                yield Problem(
                    f"blocks.{name}",
                    f'its state "{key}" cannot be stored, so a restart or a reload loses it; '
                    "keep it as numbers, text, arrays, lists or dicts",
                )


def _shared_outputs(project: Project) -> Iterator[Problem]:
    """Writable outputs that several sequences write. Any other output has one writer."""
    writers = defaultdict(list)
    for name, sequence in project.spec.sequences.items():
        for target in sequence.written:
            writers[target].append(name)
    for target, names in writers.items():
        if len(names) > 1 and (tag := project.spec.tags.get(target)) and tag.output:
            both = f"the sequences {' and '.join(names)} write it"
            yield Problem(f"tags.{target}", f"{both}; if they run together, the last write wins")


def numbers_for_conditions(project: Project) -> Iterator[Problem]:
    """The conditions of interlocks, alarms and sequences that have a number for true or false."""
    spec, program = project.spec, project.new_program()
    written: dict[str, str | None] = {}
    for name, interlock in spec.interlocks.items():
        written[f"interlocks.{name}.when"] = interlock.when
        written[f"interlocks.{name}.reset_when"] = interlock.reset_when
    for name, alarm in spec.alarms.items():
        written[f"alarms.{name}.when"] = alarm.when
        written[f"alarms.{name}.suppress_when"] = alarm.suppress_when
    found: list[tuple[str, Expression | None]] = [
        (key, condition(text, program.image.symbols)) for key, text in written.items() if text
    ]
    for name, sequence in program.sequences.items():
        found += [(f"sequences.{name}.hold_when", cause) for cause in sequence.chart.causes]
        for at, step in enumerate(sequence.chart.steps.values()):
            key = f"sequences.{name}.steps[{at}]"
            found.append((f"{key}.until", step.until))
            found += [(f"{key}.next[{n}].when", it) for n, (it, _) in enumerate(step.branches)]
    for key, expression in found:
        if expression and (doubt := expression.doubt()):
            yield Problem(key, doubt)


_FINDERS: tuple[Callable[[Project], Iterable[Problem]], ...] = (
    lambda project: idle_keys(project.spec, project.catalog.driver),
    lambda project: half_blind_loops(project.spec),
    _outputs_that_start_over,
    _doubtful_members,
    _shared_outputs,
    doubtful_destinations,
    numbers_for_conditions,
)


def warnings_about(project: Project) -> list[Problem]:
    """Every warning, each at its key. None of them keeps the project from running."""
    return [warning for find in _FINDERS for warning in find(project)]

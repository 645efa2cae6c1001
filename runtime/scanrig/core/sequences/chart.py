"""Check a sequence's table, and compile it into the steps that the scan runs."""

from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING, Any, TypeVar

from scanrig.core.durations import parse_duration
from scanrig.core.errors import InputError, Problem, ProblemsError, unknown
from scanrig.core.expressions import Expression, Symbol, alternatives, condition
from scanrig.core.names import RESERVED, join, split
from scanrig.core.schema.devices import HEALTH_TAGS
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.sequences import SequenceSpec, StepSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.sequences.writes import Assignment, Call, Term

if TYPE_CHECKING:
    from scanrig.core.program import Program

Made = TypeVar("Made")

STATES = ("idle", "running", "held", "complete", "stopped", "aborted")
NO_STEP = "none"
"""What `SEQUENCE.step` shows unless the sequence is running or held."""
_TAKEN = ("state", "step", "step_time", "mode")


@dataclass(frozen=True)
class ChartStep:
    """One step, with every name resolved. A step to go to is None for the end of the sequence."""

    spec: StepSpec
    writes: list[Assignment]
    calls: list[Call]
    start: Call | None
    follows: list[Assignment]
    wait: Term | None
    until: Expression | None
    timeout: Term | None
    branches: list[tuple[Expression | None, str | None]]
    below: str | None
    tasks: tuple[str, ...]
    """The tasks that compute what its conditions read."""


def signals_of(spec: SequenceSpec) -> dict[str, TagSpec]:
    """A sequence's signals, by the last word of their names."""
    steps = (NO_STEP, *spec.step_names)
    return {
        "state": TagSpec(states=STATES, description="The state of the sequence"),
        # Step names follow the rule for names, which is not quite that for states.
        "step": TagSpec(description="The active step").model_copy(update={"states": steps}),
        "step_time": TagSpec(unit="s", description="How long the active step has run"),
        **{name: variable.signal for name, variable in spec.variables.items()},
    }


def check_names(project: ProjectSpec) -> Iterator[Problem]:
    """What is wrong with the names in the sequences, and with the ways between their steps."""
    for name, spec in project.sequences.items():
        key = f"sequences.{name}"
        if split(name)[1] in RESERVED:
            yield Problem(key, f'"{name}" begins the names of built-in tags; rename the sequence')
        if name in project.blocks:
            yield Problem(key, f'a block is called "{name}" too; rename one of them')
        for parameter in spec.parameters:
            if parameter in _TAKEN:
                message = f"{name}.{parameter} is built in; rename the parameter"
                yield Problem(f"{key}.parameters.{parameter}", message)
        problems = list(_check_steps(project, name, spec))
        yield from problems or _unreachable(key, spec)


def in_order(project: ProjectSpec) -> list[str]:
    """The sequences, each after those that it starts. Raises `ProblemsError` for a circle."""
    started = {
        name: [step.start for step in spec.steps if step.start]
        for name, spec in project.sequences.items()
    }
    try:
        return list(TopologicalSorter(started).static_order())
    except CycleError as error:
        circle = error.args[1][::-1]
        message = f'{" → ".join(circle)} would wait for itself; loop with "next" instead'
        raise ProblemsError(Problem(f"sequences.{circle[0]}.steps", message)) from None


def own_outputs(project: ProjectSpec, writers: Mapping[str, str]) -> dict[str, str]:
    """The outputs that nothing but a sequence writes, each with the first sequence that does."""
    taken = {*writers, *(device.heartbeat for device in project.devices.values())}
    owners: dict[str, str] = {}
    for sequence, spec in project.sequences.items():
        for name in spec.written:
            tag = project.tags.get(name)
            if tag and tag.output and not tag.writable and name not in taken:
                owners.setdefault(name, sequence)
    return owners


class Chart:
    """A sequence's steps and failure monitoring, compiled. Raises `ProblemsError`."""

    def __init__(self, program: "Program", name: str) -> None:
        self._program, self._name = program, name
        self._problems: list[Problem] = []
        spec, image = program.project.sequences[name], program.image
        own = {word: image.symbols[join(name, word)] for word in ("step_time", *spec.variables)}
        self._symbols = ChainMap(own, _symbols_in(program, split(name)[0]))
        self._names = spec.step_names
        self.steps = {step.name: self._step(at, step) for at, step in enumerate(spec.steps)}
        self.causes = [
            # Each side of an "or" is a cause of its own, which bad data on another cannot hide.
            condition(side, self._symbols)
            for text in spec.hold_when
            if self._condition("hold_when", text)
            for side in alternatives(text)
        ]
        held = self._writes("on_hold", spec.on_hold)
        stopped = held if spec.on_stop is None else self._writes("on_stop", spec.on_stop)
        aborted = stopped if spec.on_abort is None else self._writes("on_abort", spec.on_abort)
        self.leaving = {"held": held, "stopped": stopped, "aborted": aborted}
        """What is written on going into each of these states."""
        if self._problems:
            raise ProblemsError(*self._problems)

    def _step(self, at: int, spec: StepSpec) -> ChartStep:
        key, program = f"steps[{at}]", self._program
        writes = self._writes(f"{key}.set", spec.set)
        follows = self._writes(f"{key}.follow", spec.follow)
        for write in follows:
            if not write.tag or write.tag.momentary:
                self._note(f"{key}.follow.{write.name}", 'it cannot be followed; move it to "set"')
        shared_args = {} if spec.start else spec.args
        calls = [self._call(f"{key}.act", it.name, it.args or shared_args) for it in spec.act]
        start = None
        if spec.start:
            start = self._call(f"{key}.args", join(spec.start, "start"), spec.args)
        until = self._condition(f"{key}.until", spec.until)
        branches = [
            (self._condition(f"{key}.next[{n}].when", it.when), _target(it.go, self._names))
            for n, it in enumerate(spec.next)
        ]
        conditions = filter(None, [until, *(when for when, _ in branches)])
        read = [
            program.writers.get(program.image.names[slot], "")
            for it in conditions
            for slot in it.reads.values()
        ]
        blocks = program.project.blocks
        return ChartStep(
            spec=spec,
            writes=writes,
            calls=[call for call in calls if call],
            start=start,
            follows=follows,
            wait=self._time(f"{key}.wait", spec.wait),
            until=until,
            timeout=self._timeout(key, spec),
            branches=branches,
            below=next(iter(self._names[at + 1 :]), None),
            tasks=tuple({program.project.task_of(blocks[it]) for it in read if it in blocks}),
        )

    def _writes(self, key: str, table: Mapping[str, Any]) -> list[Assignment]:
        made = [
            self._try(
                f"{key}.{name}", Assignment, self._program, self._name, name, it, self._symbols
            )
            for name, it in table.items()
        ]
        # Modes go first, since manual opens a controller's output.
        return sorted(filter(None, made), key=lambda write: not write.is_mode)

    def _call(self, key: str, action: str, args: Mapping[str, Any]) -> Call | None:
        if split(action)[0] == self._name:
            self._note(key, 'a sequence cannot command itself; use "next" or "hold_when"')
            return None
        return self._try(key, Call, self._program, action, args, self._symbols)

    def _condition(self, key: str, text: str | None) -> Expression | None:
        return None if text is None else self._try(key, condition, text, self._symbols)

    def _time(self, key: str, written: float | str | None) -> Term | None:
        if written is None:
            return None
        term = self._try(key, Term, written, parse_duration, self._symbols)
        if term and not term.expression:
            term.constant = parse_duration(written)
        elif term and term.expression and (term.expression.length or term.expression.states):
            self._note(key, "must give one number, in seconds")
        return term

    def _timeout(self, key: str, spec: StepSpec) -> Term | None:
        timeout = self._time(f"{key}.timeout", spec.timeout)
        if timeout and not timeout.expression:
            try:
                least = parse_duration(spec.wait)
            except ValueError:
                least = 0.0
            if timeout.constant <= 0 or timeout.constant < least:
                self._note(f"{key}.timeout", "it runs out before the step can end; lengthen it")
        return timeout

    def _try(self, key: str, make: Callable[..., Made], *arguments: Any) -> Made | None:
        try:
            return make(*arguments)
        except (ValueError, InputError) as error:
            self._note(key, str(error))
            return None

    def _note(self, key: str, message: str) -> None:
        self._problems.append(Problem(f"sequences.{self._name}.{key}", message))


def _symbols_in(program: "Program", unit: str) -> dict[str, Symbol]:
    """The signals by the names that a unit's template has for them."""
    symbols, project = program.image.symbols, program.project
    if unit not in project.units:
        return symbols
    prefix = f"{unit}."
    own = {name.removeprefix(prefix): it for name, it in symbols.items() if name.startswith(prefix)}
    words = [f"alarm.{name}" for name in program.alarms.by_name if name.startswith("system.")]
    for name in project.units[unit].bind:
        words += [name, f"alarm.{name}.bad", *(f"device.{name}.{key}" for key in HEALTH_TAGS)]
    named = {word: project.name_in(unit, word) for word in words}
    return own | {word: symbols[name] for word, name in named.items() if name in symbols}


def _target(go: str, steps: tuple[str, ...]) -> str | None:
    return go if go in steps else None


def _check_steps(project: ProjectSpec, name: str, spec: SequenceSpec) -> Iterator[Problem]:
    names = spec.step_names
    for at, step in enumerate(spec.steps):
        key = f"sequences.{name}.steps[{at}]"
        if step.name == NO_STEP:
            yield Problem(f"{key}.name", f'"{NO_STEP}" stands for no step; rename this one')
        if step.name in names[:at]:
            yield Problem(f"{key}.name", f'two steps are called "{step.name}"; rename one')
        if step.start is not None and step.start not in project.sequences:
            yield Problem(f"{key}.start", unknown("sequence", step.start, project.sequences))
        if step.ask and step.ask.name in (*_TAKEN, *spec.parameters):
            yield Problem(f"{key}.ask.name", f'"{step.ask.name}" is taken; choose another name')
        elif step.ask and step.ask.signal != spec.variables[step.ask.name].signal:
            message = f'a later step asks for "{step.ask.name}" too; make the two alike'
            yield Problem(f"{key}.ask", message)
        for n, branch in enumerate(step.next):
            if branch.go not in (*names, "complete"):
                message = unknown("step", branch.go, [*names, "complete"])
                yield Problem(f"{key}.next[{n}].go", message)
            if n and _is_always(step.next[n - 1].when):
                message = "the branch before it is always taken; put that one last"
                yield Problem(f"{key}.next[{n}]", message)


def _unreachable(key: str, spec: SequenceSpec) -> Iterator[Problem]:
    places = {step.name: at for at, step in enumerate(spec.steps)}
    reached, waiting = {0}, [0]
    while waiting:
        step = spec.steps[at := waiting.pop()]
        ways = {places[branch.go] for branch in step.next if branch.go in places}
        if not (step.waits_for_a_branch or any(_is_always(it.when) for it in step.next)):
            ways.add(min(at + 1, len(places) - 1))
        waiting += ways - reached
        reached |= ways
    for name, at in places.items():
        if at not in reached:
            fix = f'add {{ go = "{name}" }} to the "next" of a step, or remove it'
            yield Problem(f"{key}.steps[{at}]", f'the step "{name}" is unreachable; {fix}')


def _is_always(when: str | None) -> bool:
    return when is None or when.strip() in ("true", "True")

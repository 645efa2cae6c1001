"""Build the interlocks and valve groups of a project, check them, and put them in order."""

from collections import defaultdict
from collections.abc import Mapping
from graphlib import TopologicalSorter

from scanrig.core.alarms import Alarms
from scanrig.core.errors import Problem, ProblemsError, unknown
from scanrig.core.expressions import Expression, Symbol, condition
from scanrig.core.image import Image
from scanrig.core.interlocks import FirstOut, Interlock
from scanrig.core.names import interlock_signal
from scanrig.core.schema.logic import InterlockSpec
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.values import Value, plain
from scanrig.core.valve_groups import ValveGroup


def condition_at(key: str, text: str, symbols: Mapping[str, Symbol]) -> Expression:
    """Compile the condition at a key of a file, or raise `ProblemsError`."""
    try:
        return condition(text, symbols)
    except ValueError as error:
        raise ProblemsError(Problem(key, str(error))) from None


def build_interlocks(project: ProjectSpec, image: Image, alarms: Alarms) -> dict[str, Interlock]:
    """Every interlock. Two that could disagree about an output are refused."""
    groups: dict[str, FirstOut] = defaultdict(FirstOut)
    claimed: dict[int, tuple[str, Value]] = {}
    interlocks = {}
    for name, spec in project.interlocks.items():
        key = f"interlocks.{name}"
        when = condition_at(f"{key}.when", spec.when, image.symbols)
        reset_when = None
        if spec.reset_when is not None:
            reset_when = condition_at(f"{key}.reset_when", spec.reset_when, image.symbols)
        forces = _forces(project, image, key, spec)
        for slot, value in forces.items():
            other, theirs = claimed.setdefault(slot, (name, value))
            if plain(theirs) != plain(value):
                held = image.tags[image.names[slot]].shown(theirs)
                message = f'interlock "{other}" holds it at {held}; both cannot win, so agree'
                raise ProblemsError(Problem(f"{key}.force.{image.names[slot]}", message))
        alarm = alarms.by_name.get(f"{name}.tripped")
        group = groups[spec.group]
        interlocks[name] = Interlock(name, spec, image, when, reset_when, forces, group, alarm)
    return interlocks


def build_valve_groups(project: ProjectSpec, image: Image) -> dict[str, ValveGroup]:
    """Every valve group. One whose rules could stop a trip or a safe state is refused."""
    bools = [name for name, tag in project.tags.items() if tag.output and tag.kind == "bool"]
    opened = {name for name in bools if project.tags[name].safe}
    opened |= {tag for lock in project.interlocks.values() for tag, on in lock.force.items() if on}
    grouped: set[str] = set()
    for name, spec in project.valve_groups.items():
        key = f"valve_groups.{name}"
        for valve in spec.valves:
            if valve not in bools:
                raise ProblemsError(Problem(f"{key}.valves", unknown("bool output", valve, bools)))
            if valve in grouped:
                message = f'"{valve}" is listed twice; a valve belongs to one group'
                raise ProblemsError(Problem(f"{key}.valves", message))
            grouped.add(valve)
        if len(both := sorted(opened.intersection(spec.valves))) > 1:
            message = f'"safe" or an interlock opens both {both[0]} and {both[1]}; open only one'
            raise ProblemsError(Problem(f"{key}.valves", message))
        for pair in spec.forbidden:
            for valve in set(pair) - set(spec.valves):
                message = unknown("valve", valve, spec.valves)
                raise ProblemsError(Problem(f"{key}.forbidden", message))
            if pair[1] in opened:
                message = f'"safe" or an interlock opens {pair[1]}, so no rule may keep it shut'
                raise ProblemsError(Problem(f"{key}.forbidden", message))
    return {
        name: ValveGroup(name, spec, image, project.period)
        for name, spec in project.valve_groups.items()
    }


def in_order(
    interlocks: Mapping[str, Interlock], groups: Mapping[str, ValveGroup]
) -> list[Interlock | ValveGroup]:
    """A group follows the interlocks on its valves. An interlock that reads an output, or another
    interlock, follows whatever decides that, unless this would close a circle.
    """
    deciders: dict[int, list[Interlock | ValveGroup]] = defaultdict(list)
    after: dict[Interlock | ValveGroup, list[Interlock | ValveGroup]] = {}
    for interlock in interlocks.values():
        after[interlock] = []
        for slot in interlock.forces:
            deciders[slot].append(interlock)
    for group in groups.values():
        after[group] = [earlier for slot in group.slots.values() for earlier in deciders[slot]]
        for slot in group.slots.values():
            deciders[slot].append(group)

    def follows(late: Interlock | ValveGroup, early: Interlock) -> bool:
        seen, waiting = {late}, [late]
        while waiting:
            found = set(after[waiting.pop()]) - seen
            seen |= found
            waiting += found
        return early in seen

    flags = {interlock_signal(name): [interlock] for name, interlock in interlocks.items()}
    for interlock in interlocks.values():
        for name, slot in interlock.reads.items():
            for earlier in flags.get(name) or deciders[slot]:
                if not follows(earlier, interlock):
                    after[interlock].append(earlier)
    return list(TopologicalSorter(after).static_order())


def _forces(project: ProjectSpec, image: Image, key: str, spec: InterlockSpec) -> dict[int, Value]:
    forces = {}
    for name, written in spec.force.items():
        try:
            if name not in project.tags:
                raise ValueError(unknown("tag", name, project.tags))
            if not project.tags[name].output:
                raise ValueError(f'"{name}" is no output; an interlock acts on outputs only')
            forces[image.slot(name)] = project.tags[name].accept(written)
        except ValueError as error:
            raise ProblemsError(Problem(f"{key}.force.{name}", str(error))) from None
    return forces

"""Find what is wrong with a scenario, its loops and its plot before the run begins."""

from collections.abc import Iterator, Mapping

from scanrig.core.commands import Set
from scanrig.core.errors import InputError, Problem, ProblemsError, unknown
from scanrig.core.expressions import Symbol
from scanrig.core.image import Image
from scanrig.core.names import member_of
from scanrig.core.program import Program
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.scenario import EventSpec
from scanrig.project.loading import Project
from scanrig.simulation.rig import Rig
from scanrig.simulation.script import Script, commands_of


def check_simulation(project: Project) -> dict[str, Symbol]:
    """The names of a simulation's signals, with their places in a row; or `InputError`.

    Every event is tried out, on a plant and a program that are then thrown away.
    """
    spec = project.spec
    with project.naming_the_file():
        rig, program = Rig(spec, project.catalog, 0), project.new_program()
        symbols = _symbols(program.image, rig)
        Script(spec.scenario.events, symbols)
        problems = list(_check_signals(spec, symbols))
        for runner in program.runners.values():
            if "manual" in runner.block.modes:
                runner.set_mode("manual")
        for name, tag in spec.tags.items():
            if tag.manual:
                program.manual.set_mode(name, "manual")
        for index, event in enumerate(spec.scenario.events):
            try:
                _try_out(event, rig, program)
            except InputError as error:
                problems.append(Problem(f"scenario.events[{index}]", str(error)))
        if problems:
            raise ProblemsError(*problems)
    return symbols


def row_length(symbols: Mapping[str, Symbol]) -> int:
    """How many values a row has. A tag named `time` hides the clock, which still has its place."""
    last = max(symbol.slot for symbol in symbols.values())
    return last + 1 + (symbols["time"].slot != last)


def _symbols(image: Image, rig: Rig) -> dict[str, Symbol]:
    """A row is the image's values, then the plant's true values, then the time."""
    added = enumerate((rig.true_lengths() | {"time": None}).items(), len(image.values))
    bools = [name for name, member in rig.outputs().items() if member.kind == "bool"]
    beyond = {name: Symbol(slot, size, number=name not in bools) for slot, (name, size) in added}
    return beyond | image.symbols


def _try_out(event: EventSpec, rig: Rig, program: Program) -> None:
    rig.perform(event)
    for command in commands_of(event):
        command.try_out(program)
        if isinstance(command, Set) and (output := program.manual.owner_of(command.name, "mode")):
            program.manual.set_mode(output, "manual")
        elif isinstance(command, Set):
            block, key = member_of(command.name, program.runners) or ("", "")
            if key == "mode":
                runner = program.runners[block]
                runner.set_mode("manual" if "manual" in runner.block.modes else command.value)
    started = [other.fault.label for other in rig.project.scenario.events if other.fault]
    if event.end_fault and event.end_fault not in started:
        raise InputError(unknown("fault", event.end_fault, started))


def _check_signals(spec: ProjectSpec, symbols: Mapping[str, Symbol]) -> Iterator[Problem]:
    for name, loop in spec.loops.items():
        signals = [("measurement", loop.measurement), ("setpoint", loop.setpoint)]
        signals += [("valves", valve) for valve in loop.valves]
        signals += [("output", loop.output)] if loop.output else []
        for key, signal in signals:
            where = f"loops.{name}.{key}"
            if isinstance(signal, str) and signal not in symbols:
                yield Problem(where, unknown("signal", signal, symbols))
            elif isinstance(signal, str) and symbols[signal].length and key != "output":
                yield Problem(where, f'"{signal}" is a vector; a loop is judged on single numbers')
    for index, panel in enumerate(spec.plot.panels):
        if not panel:
            yield Problem(f"plot.panels[{index}]", "is empty; name a signal, or remove it")
        for signal in panel:
            if signal not in symbols:
                yield Problem(f"plot.panels[{index}]", unknown("signal", signal, symbols))

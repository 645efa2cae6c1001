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
from scanrig.simulation.script import Script, pressed_value


def check_simulation(project: Project) -> dict[str, Symbol]:
    """The names of a simulation's signals, with their places in a row; or `InputError`.

    Every event is tried out, on a plant and a program that are then thrown away.
    """
    spec = project.spec
    with project.naming_the_file():
        rig, program = Rig(spec, project.catalog, 0), project.new_program()
        symbols = _symbols(program.image, rig)
        script = Script(spec.scenario.events, symbols, spec.tags)
        events = {f"scenario.events[{at}]": it for at, it in enumerate(spec.scenario.events)}
        problems = [*_check_signals(spec, symbols), *try_out(events, script, rig, program)]
        if problems:
            raise ProblemsError(*problems)
    return symbols


def try_out(
    events: Mapping[str, EventSpec], script: Script, rig: Rig, program: Program
) -> Iterator[Problem]:
    """What is wrong with these events, by their keys. It spoils the rig and the program."""
    for runner in program.runners.values():
        if "manual" in runner.block.modes:
            runner.set_mode("manual")
    for name, tag in rig.project.tags.items():
        if tag.manual:
            program.manual.set_mode(name, "manual")
    started = [event.fault.label for event in events.values() if event.fault]
    for key, event in events.items():
        try:
            _try_out(event, script, rig, program)
            if event.end_fault and event.end_fault not in started:
                raise InputError(unknown("fault", event.end_fault, started))
        except InputError as error:
            yield Problem(key, str(error))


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


def _try_out(event: EventSpec, script: Script, rig: Rig, program: Program) -> None:
    presses = {name: pressed_value(name, rig.project.tags) for name in event.pulse}
    rig.perform(event)
    for command in script.commands(event.model_copy(update={"set": event.set | presses})):
        command.try_out(program)
        if isinstance(command, Set) and (output := program.manual.owner_of(command.name, "mode")):
            program.manual.set_mode(output, "manual")
        elif isinstance(command, Set):
            block, key = member_of(command.name, program.runners) or ("", "")
            if key == "mode":
                runner = program.runners[block]
                runner.set_mode("manual" if "manual" in runner.block.modes else command.value)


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

"""A test file that has been checked against its project, and is ready to run."""

from collections.abc import Iterable, Iterator

from scanrig.core.errors import Problem, unknown
from scanrig.core.expressions import condition
from scanrig.core.names import is_hidden
from scanrig.core.schema.scenario import LoopSpec
from scanrig.project.documents import Layers
from scanrig.simulation.checks import check_simulation, try_out
from scanrig.simulation.doubts import doubts_about
from scanrig.simulation.rig import Rig
from scanrig.simulation.script import Script
from scanrig.simulation.set_up import ScriptWithSetUp
from scanrig.testing.files import Source
from scanrig.testing.schema import ExpectationSpec


class Trial:
    """Raises `InputError` for a name or an expression that the project does not have."""

    def __init__(self, source: Source, settings: Iterable[str] = (), seed: int | None = None):
        self.source = source
        self.expectations = source.spec.expect
        self.project = source.project(settings)
        self.seed = self.project.spec.scenario.seed if seed is None else seed
        # A trace does not keep the delayed copies that break a circle of blocks.
        self._all_symbols = symbols = check_simulation(self.project)
        self.symbols = {name: it for name, it in symbols.items() if not is_hidden(name)}
        self.reads: dict[str, list[str]] = {name: [] for name in self.expectations}
        """The signals that each expectation needs."""
        self.loops: dict[str, LoopSpec] = {}
        """The loop of each expectation that bounds one."""
        problems = list(self._check_set_up())
        problems += [
            Problem(f"expect.{name}.{key}", message)
            for name, expectation in self.expectations.items()
            for key, message in self._resolve(name, expectation)
        ]
        if problems:
            raise Layers(str(source.path), {}).error(problems)

    @property
    def duration(self) -> float:
        """How long the scenario lasts, in seconds."""
        return self.project.spec.scenario.duration

    def script(self) -> Script:
        """Its set-up steps and its scenario, for one run."""
        spec, steps = self.project.spec, self.source.spec.setup
        if steps:
            return ScriptWithSetUp(steps, spec, self._all_symbols)
        return Script(spec.scenario.events, self._all_symbols, spec.tags)

    def doubts(self) -> list[str]:
        """A note on each condition and event that is unlikely to do what its author meant."""
        found = [
            Problem(f"expect.{name}.{key}", condition(text, self.symbols).doubt())
            for name, expectation in self.expectations.items()
            for key, text in expectation.conditions.items()
        ]
        found += doubts_about(self.project, self._all_symbols)
        return [f"{key}: {message}" for key, message in found if message]

    def _check_set_up(self) -> Iterator[Problem]:
        project, events = self.project, {}
        for index, step in enumerate(self.source.spec.setup):
            if event := step.event(0.0):
                events[f"setup[{index}]"] = event
            try:
                condition("true" if step.until is None else step.until, self.symbols)
            except ValueError as error:
                yield Problem(f"setup[{index}].until", str(error))
        if events:
            script = Script(list(events.values()), self._all_symbols, project.spec.tags)
            rig = Rig(project.spec, project.catalog, 0)
            yield from try_out(events, script, rig, project.new_program())

    def _resolve(self, name: str, expectation: ExpectationSpec) -> Iterator[tuple[str, str]]:
        reads: dict[str, int] = {}
        for key, text in expectation.conditions.items():
            try:
                reads |= condition(text, self.symbols).reads
            except ValueError as error:
                yield key, str(error)
        self.reads[name] = list(reads)
        if expectation.at_most is None:
            return
        loops = self.project.spec.loops
        chosen = expectation.loop or (next(iter(loops)) if len(loops) == 1 else "")
        if not loops:
            yield "at_most", "the project has no [loops.NAME] table to measure; add one"
        elif not chosen:
            yield "loop", f"is missing; choose from {', '.join(loops)}"
        elif chosen not in loops:
            yield "loop", unknown("loop", chosen, loops)
        else:
            loop, bounds = loops[chosen], expectation.at_most.given
            for figure, key in (("switches", "valves"), ("travel", "output")):
                if figure in bounds and not getattr(loop, key):
                    yield f"at_most.{figure}", f'loops.{chosen} has no "{key}"; add it there'
            loop = self.loops[name] = _narrowed(loop, expectation)
            signals = [loop.measurement, loop.setpoint, loop.output, *loop.valves]
            self.reads[name] = [signal for signal in signals if isinstance(signal, str)]


def _narrowed(loop: LoopSpec, expectation: ExpectationSpec) -> LoopSpec:
    """The loop over the expectation's time, without the actuators that it does not bound."""
    assert expectation.at_most
    bounds = expectation.at_most.given
    return loop.model_copy(
        update={
            "start": loop.start if expectation.start is None else expectation.start,
            "output": loop.output if "travel" in bounds else None,
            "valves": loop.valves if "switches" in bounds else (),
        }
    )

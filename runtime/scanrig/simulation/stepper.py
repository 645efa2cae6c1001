"""Steps a controller and its plant together, one scan at a time, in virtual time."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from scanrig.core import snapshots
from scanrig.core.commands import Command, Outcome
from scanrig.core.errors import InputError
from scanrig.core.expressions import Symbol
from scanrig.core.image import Event
from scanrig.core.names import join
from scanrig.core.program import Program
from scanrig.core.scan import Scanned, apply_commands, scan
from scanrig.core.schedule import NANOSECONDS, Schedule
from scanrig.core.schema.scenario import EventSpec, FaultSpec
from scanrig.core.state import decode, encode
from scanrig.core.values import GOOD, Quality, Reading, bad
from scanrig.project.loading import Project
from scanrig.simulation.checks import row_length
from scanrig.simulation.faults import GUIDED
from scanrig.simulation.field import Field
from scanrig.simulation.script import Script
from scanrig.simulation.separate import SimulatedWorkers

_NO_SCAN_YET = bad("no scan yet")


class Stepper:
    """After each `step`, `row` and `quality` hold every signal at the places in `symbols`."""

    def __init__(self, project: Project, symbols: Mapping[str, Symbol], field: Field) -> None:
        """`symbols` comes from `check_simulation`."""
        spec = project.spec
        self.project = project
        self.symbols = symbols
        self.field = field
        self.program = project.new_program()
        self.script = Script(spec.scenario.events, symbols, spec.tags)
        self.schedule = Schedule(spec.tasks)
        has_workers = any(task.runners for task in self.program.separate.values())
        self._workers = SimulatedWorkers(project, field.step_times) if has_workers else None
        size = row_length(symbols)
        self.row: list[Any] = [0.0] * size
        self.quality: list[Quality] = [_NO_SCAN_YET] * size
        self.outcomes: list[Outcome] = []
        """What came of the commands that were handed to the last scan."""
        self.performed: Sequence[EventSpec] = ()
        """The events that acted on the plant in the last step."""
        self.scripted: Sequence[tuple[Command, Outcome]] = ()
        """The commands that the scenario gave in the last step, and what came of each."""
        self._buffers: dict[str, float] = {}
        """What each simulated probe is in for its calibration."""
        self._beyond_the_image = [GOOD] * (size - len(self.program.image.values))
        first = {name: tag.first_value() for name, tag in spec.tags.items() if tag.output}
        self._delayed = deque([first] * spec.scenario.delay_scans)

    @property
    def next_time(self) -> float:
        """When the next scan will be, in seconds."""
        return self.schedule.next_deadline() / NANOSECONDS

    def step(self, given: Sequence[Command] = ()) -> list[Event]:
        """One scan, which applies the given commands and then the scenario's.

        Besides the scan's own events there are the kinds "plant" and "refused".
        """
        deadline = self.schedule.next_deadline()
        now, due = deadline / NANOSECONDS, list(self.schedule.take_due(deadline))
        happening = self.script.take_due(now, self.row, self.quality)
        commands = given
        events = []
        if happening:
            script = self.script
            commands = [*given, *(it for event in happening for it in script.commands(event))]
            happening = list(filter(script.plant_part, happening))
            events = [
                Event(now, "plant", "scenario", "event", script.plant_part(e)) for e in happening
            ]
        if self.program.calibrations.instruments:
            happening = [*happening, *self._move_probes(now)]
        readings, truth = self.field.sample(now, happening)
        with_results = [*commands, *self._workers.take(now)] if self._workers else commands
        outputs, outcomes, scanned = self._scan(self.program, now, due, readings, with_results)
        if self._workers:
            self._workers.hand_out(self.program)
        if self._delayed:
            self._delayed.append(outputs)
            outputs = self._delayed.popleft()
        self.field.actuate(outputs)
        image = self.program.image
        self.row = [*image.values, *truth, now]
        self.quality = image.quality + self._beyond_the_image
        self.outcomes = outcomes[: len(given)]
        self.performed, self.scripted = happening, ()
        if commands is not given:
            self.scripted = list(zip(commands, outcomes, strict=False))[len(given) :]
            refusals = [outcome.refusal for _, outcome in self.scripted if outcome.refusal]
            events += [Event(now, "refused", "scenario", "refused", why) for why in refusals]
        return events + scanned if events else scanned

    def scan_for(self, given: Sequence[Command]) -> list[Event]:
        """A scan with no task at the present time, as `run` makes for commands that cannot wait."""
        program, image = self.program, self.program.image
        assert program.now is not None, "before the first scan every input is bad"
        outputs, self.outcomes, events = self._scan(program, program.now, (), (), given)
        if self._delayed:
            self._delayed[-1] = outputs
        else:
            self.field.actuate(outputs)
        self.row = image.values + self.row[len(image.values) :]
        self.quality = image.quality + self._beyond_the_image
        return events

    def command(self, command: Command) -> Outcome:
        """Give the next scan a command, and have its outcome now. A refusal raises `InputError`."""
        (outcome,) = apply_commands(self.program, self.next_time, [command])
        if outcome.refusal:
            raise InputError(outcome.refusal)
        return outcome

    def snapshot(self) -> dict[str, Any]:
        """Plant, controller, alarms, noise and waiting events, as JSON holds them exactly."""
        return {
            "program": snapshots.take(self.program),
            "field": self.field.snapshot(),
            "script": self.script.snapshot(),
            **({"buffers": dict(self._buffers)} if self._buffers else {}),
            **({"workers": self._workers.snapshot()} if self._workers else {}),
            "next_deadline": self.schedule.next_deadline(),
            "delayed": [{name: encode(v) for name, v in each.items()} for each in self._delayed],
            "beyond_the_image": encode(self.row[len(self.program.image.values) :]),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Go on from a snapshot, bit for bit. `program` is a new object afterwards."""
        self.program = self.project.new_program()
        snapshots.restore(self.program, snapshot["program"])
        self.field.restore(snapshot["field"])
        self.script.restore(snapshot["script"])
        if self._workers:
            self._workers.restore(snapshot["workers"])
        self._buffers = dict(snapshot.get("buffers", {}))
        self.schedule = Schedule(self.project.spec.tasks, snapshot["next_deadline"])
        self._delayed = deque(
            {name: decode(value) for name, value in each.items()} for each in snapshot["delayed"]
        )
        image = self.program.image
        self.row = image.values + decode(snapshot["beyond_the_image"])
        self.quality = image.quality + self._beyond_the_image
        if self.program.now is None:
            self.quality = [_NO_SCAN_YET] * len(self.row)

    def _scan(
        self,
        program: Program,
        now: float,
        due: Sequence[str],
        readings: Iterable[Reading],
        commands: Iterable[Command],
    ) -> Scanned:
        """The controller's part, which another kind of stepper may leave to another controller."""
        return scan(program, now, due, readings, commands)

    def _move_probes(self, now: float) -> Iterator[EventSpec]:
        """Put each probe in the buffer that its calibration names, and afterwards back."""
        before, self._buffers = self._buffers, self.program.calibrations.buffers()
        for tag in sorted(before.keys() - self._buffers.keys()):
            yield EventSpec(at=now, end_fault=join(tag, GUIDED))
        for tag, value in self._buffers.items():
            if before.get(tag) != value:
                fault = FaultSpec(kind="buffer", tag=tag, value=value, name=join(tag, GUIDED))
                yield EventSpec(at=now, fault=fault)

"""Resolve a project's names and wiring, once, into the objects that the scan runs."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain, islice

from scanrig.core import dataflow, guards
from scanrig.core.alarms import Alarms
from scanrig.core.block import Block
from scanrig.core.calibration.calibrations import Calibrations
from scanrig.core.errors import InputError, Problem, ProblemsError, unknown
from scanrig.core.fed_tags import FedTags
from scanrig.core.image import Image
from scanrig.core.inputs import Inputs
from scanrig.core.manual import ManualOutputs
from scanrig.core.momentary import Momentary
from scanrig.core.names import interlock_signal, join, member_of, previous_signal
from scanrig.core.outputs import Outputs
from scanrig.core.runner import CircleCheck, Runner
from scanrig.core.schema.logic import Priority
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.separate import SeparateRunner, SeparateTask
from scanrig.core.sequences import chart
from scanrig.core.sequences.runner import build_sequences
from scanrig.core.sequences.sequence import Sequence
from scanrig.core.values import GOOD, NO_SAMPLE, bad
from scanrig.core.wiring import Catalog, build, with_named_inputs

SYSTEM_ALARMS: dict[str, tuple[str, Priority]] = {
    "system.storage": ("State, audit trail or recording cannot be written", "high"),
    "system.historian": ("History cannot be written", "medium"),
    "system.state_damaged": ("The stored state was damaged", "high"),
    "system.restarted": ("Control was restarted", "high"),
    "system.waiting": ("Control waits to be started", "critical"),
    "system.station": ("The station is down", "medium"),
    "system.overrun": ("Control keeps skipping scans", "high"),
    "system.notify": ("Notifications cannot be sent", "high"),
    "system.heartbeat": ("The heartbeat cannot be sent", "medium"),
    "system.mqtt": ("The MQTT broker takes nothing", "medium"),
}
"""Alarms that the processes around the scan raise."""

# The search for each one's likely fix goes through every name, so thousands would take minutes.
_MOST_WRONG_NAMES = 40
_TRIPPED = TagSpec(type="bool", description="The interlock is tripped")


@dataclass
class Task:
    """The blocks of one task, in dataflow order."""

    period: float
    steps: list[Runner | CircleCheck] = field(default_factory=list)
    """Those that run: all but a stopped unit's."""
    all_steps: list[Runner | CircleCheck] = field(default_factory=list)
    stopped: list[Runner] = field(default_factory=list)
    runners: list[Runner] = field(default_factory=list)
    leaders: list[tuple[Runner, list[Block]]] = field(default_factory=list)
    """Each runner that has followers, with all of them, from the valve up the cascade."""
    delays: list[tuple[int, int]] = field(default_factory=list)
    """Pairs of slots: at the end of a scan the first is copied to the second."""
    last_scan: float | None = None


class Program:
    """A project, ready to scan. Raises `ProblemsError` for one that cannot run."""

    def __init__(self, project: ProjectSpec, catalog: Catalog) -> None:
        blocks = with_named_inputs(project, catalog)
        self._wired = project.model_copy(update={"blocks": blocks})
        wrong_names = chain(dataflow.check_names(self._wired), chart.check_names(project))
        if problems := list(islice(wrong_names, _MOST_WRONG_NAMES)):
            raise ProblemsError(*problems)
        self.project = project
        self.catalog = catalog
        self.period = project.period
        self.running = True
        self.takes_bools_as_numbers = False
        """`set` takes true for a gain of 1, as release 0.1.0 did. It is for replaying that one."""
        self.stopped_units: frozenset[str] = frozenset()
        """The units that were stopped one by one. Change them with `stop_units`."""
        self.now: float | None = None
        """The time of the last scan, in seconds."""
        self.writers = dataflow.writers(project)
        """The block that computes each tag, or the sequence that alone writes an output."""
        self.image = Image()
        self.alarms = Alarms(self.image, project.unit_names)
        self.tasks = {name: Task(task.period) for name, task in project.tasks.items()}
        self._add_tags()
        self.inputs = Inputs(project, self.image, self.alarms)
        self.fed_tags = FedTags(project, self.image, self.alarms)
        self.calibrations = Calibrations(self)
        self.momentary = Momentary(self.image)
        self.sequences = {name: Sequence(self, name) for name in project.sequences}
        self.separate = {
            name: SeparateTask(self, name) for name, it in project.tasks.items() if it.separate
        }
        """The tasks whose blocks the scan does not step itself."""
        self.runners = self._build_blocks()
        self._connect_blocks()
        self._connect_cascades()
        if problems := [it for task in self.separate.values() for it in task.connect()]:
            raise ProblemsError(*problems)
        self.sequence_runners = build_sequences(self)
        """They are among `runners`, but in no task: they run in every scan."""
        self._watch_alarms()
        self.interlocks = guards.build_interlocks(project, self.image, self.alarms)
        self.valve_groups = guards.build_valve_groups(project, self.image)
        in_order = guards.in_order(self.interlocks, self.valve_groups)
        self.outputs = Outputs(self.image, in_order, project.runtime.resume_within)
        runner_of = {tag: self.runners[block] for tag, block in self.writers.items()}
        self.manual = ManualOutputs(self.image, self.outputs, runner_of)

    def is_running(self, name: str) -> bool:
        """Whether control runs for a tag, block, sequence or unit: no stop covers it."""
        stopped = self.stopped_units
        return self.running and not (stopped and member_of(f"{name}.", stopped))

    def stop_units(self, units: Iterable[str]) -> None:
        """Have exactly these units stopped, of those that the project has."""
        self.stopped_units = stopped = frozenset(units).intersection(self.project.units)
        for task in self.tasks.values():
            task.stopped = [it for it in task.runners if member_of(it.name, stopped)]
            resting = set(task.stopped)
            task.steps = [step for step in task.all_steps if step not in resting]
        outputs = [name for name in self.outputs.applied if member_of(name, stopped)]
        self.outputs.stopped = [(name, self.image.slot(name)) for name in outputs]

    def _add_tags(self) -> None:
        project = self.project
        for name, tag in project.tags.items():
            quality = GOOD
            if tag.input:
                quality = bad("not read yet")
            elif tag.sample and tag.initial is None:
                quality = NO_SAMPLE
            elif name in self.writers and tag.initial is None and not tag.output:
                quality = bad("not computed yet")
            self.image.add(name, tag, quality)
        for name, sequence in project.sequences.items():
            for word, signal in chart.signals_of(sequence).items():
                self.image.add(join(name, word), signal)
        for name, interlock in project.interlocks.items():
            self.image.add(interlock_signal(name), _TRIPPED)
            if interlock.priority:
                description = interlock.description or f"Interlock {name} tripped"
                self.alarms.add(f"{name}.tripped", description, interlock.priority)
        for name, alarm in project.alarms.items():
            self.alarms.add(name, alarm.description or alarm.when, alarm.priority)
        for name, (description, priority) in SYSTEM_ALARMS.items():
            self.alarms.add(name, description, priority)

    def _build_blocks(self) -> dict[str, Runner]:
        runners, problems = {}, list[Problem]()
        for name in dataflow.run_order(self._wired):
            try:
                runners[name] = self._build_block(name)
            except ProblemsError as error:
                problems += error.problems
                if len(problems) >= _MOST_WRONG_NAMES:
                    break
        if problems:
            raise ProblemsError(*problems)
        return runners

    def _build_block(self, name: str) -> Runner:
        spec, key = self._wired.blocks[name], f"blocks.{name}"
        try:
            cls = self.catalog.block(spec.type)
        except InputError as error:
            raise ProblemsError(Problem(f"{key}.type", str(error))) from None
        task = self.project.task_of(spec)
        period = self.tasks[task].period
        block = build(cls, spec, key, period, self.image.tags, self.writers, self.catalog)
        if block.modes and name in self.project.tags and self.project.tags[name].manual:
            clash = f'"{name}.mode" would be the mode of this block and of the tag; rename one'
            raise ProblemsError(Problem(key, clash))
        if spec.mode is not None and spec.mode not in block.modes:
            raise ProblemsError(Problem(f"{key}.mode", unknown("mode", spec.mode, block.modes)))
        runner = SeparateRunner if task in self.separate else Runner
        return runner(name, spec, block, self.image, self.alarms)

    def _connect_blocks(self) -> None:
        slots = {name: self._input_slots(runner) for name, runner in self.runners.items()}
        judged = {name: list(ports.items()) for name, ports in slots.items()}
        checks: dict[str, CircleCheck] = {}
        for circle in dataflow.circles(self._wired):
            members = [runner for name, runner in self.runners.items() if name in circle]
            from_outside = [
                ("", slots[member.name][port])
                for member in members
                for port, tag in member.spec.input_tags.items()
                if self.writers.get(tag) not in circle
            ]
            judged |= dict.fromkeys(circle, from_outside)
            last_in_task = {self.project.task_of(member.spec): member.name for member in members}
            if len(last_in_task) > 1 and (apart := self.separate.keys() & last_in_task):
                # A circle is judged as a whole, so its blocks would not see that a result is late.
                message = (
                    f"{', '.join(sorted(circle))} feed each other across tasks; put them all in "
                    "this one, or close the circle through an output"
                )
                raise ProblemsError(Problem(f"tasks.{min(apart)}.separate", message))
            checks |= dict.fromkeys(last_in_task.values(), CircleCheck(members))
        for name, runner in self.runners.items():
            runner.connect(slots[name], judged[name])
            task = self.tasks[self.project.task_of(runner.spec)]
            task.runners.append(runner)
            task.all_steps += [runner, checks[name]] if name in checks else [runner]
            task.steps = task.all_steps

    def _input_slots(self, runner: Runner) -> dict[str, int]:
        image, task = self.image, self.project.task_of(runner.spec)
        slots = {}
        for port, tag in runner.spec.input_tags.items():
            momentary = image.tags[tag].momentary
            slots[port] = slot = (
                self.momentary.slot_for(task, tag) if momentary else image.slot(tag)
            )
            if port in runner.spec.delayed:
                copy = previous_signal(task, tag)
                if copy not in image.tags:
                    spec = image.tags[tag].model_copy(update={"input": None, "output": None})
                    self.tasks[task].delays.append(
                        (slot, image.add(copy, spec, image.quality[slot]))
                    )
                slots[port] = image.slot(copy)
        return slots

    def _connect_cascades(self) -> None:
        """A follower lies on the way from a controller to an output; a display or a sensor's
        filter does not. An output answers for itself, whoever else reads it.
        """
        steered: set[str] = set()
        for runner in self.runners.values():
            relayed = [
                tag for port, tag in runner.spec.input_tags.items() if runner.passes_up(port)
            ]
            listens = not relayed and type(runner.block).track is not Block.track
            if runner.block.modes or listens or not steered.isdisjoint(relayed):
                written = runner.spec.outputs.values()
                steered.update(tag for tag in written if not self.project.tags[tag].output)
        for runner in reversed(self.runners.values()):
            tags = [self.project.tags[tag] for tag in runner.spec.outputs.values()]
            if runner.followers or any(tag.output for tag in tags):
                for port, tag in runner.spec.input_tags.items():
                    if tag in steered and runner.passes_up(port):
                        followers = self.runners[self.writers[tag]].followers
                        followers.setdefault(self.image.slot(tag), []).append((runner.block, port))
                        runner.block.cascaded += (port,)
        for task in self.tasks.values():
            task.leaders = [
                (runner, [block for block, _ in chain(*runner.followers.values())])
                for runner in reversed(task.runners)
                if runner.followers
            ]

    def _watch_alarms(self) -> None:
        for name, spec in self.project.alarms.items():
            key, symbols = f"alarms.{name}", self.image.symbols
            when = guards.condition_at(f"{key}.when", spec.when, symbols)
            suppress = None
            if spec.suppress_when is not None:
                suppress = guards.condition_at(f"{key}.suppress_when", spec.suppress_when, symbols)
            self.alarms.watch(self.alarms[name], spec, when, suppress)

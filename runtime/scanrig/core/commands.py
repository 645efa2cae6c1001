"""The commands that change a running controller: what each takes, who may give it, what it does.

To add one, write its class and list it in `OperatorCommand`. The HTTP API, the local channel,
scenarios, `Simulation.command`, the audit trail and the recording then all carry it.
"""

from collections.abc import Collection, Mapping
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    Literal,
    NamedTuple,
    Self,
    TypeAlias,
    get_args,
)

from pydantic import Field, StrictFloat, StringConstraints, ValidationError, model_validator
from pydantic.json_schema import SkipJsonSchema

from scanrig.core import batches, operating
from scanrig.core.actions import Action, Role, actions_of
from scanrig.core.calibration.procedure import Step
from scanrig.core.errors import InputError, ProblemsError, unknown
from scanrig.core.image import ActiveForce
from scanrig.core.interlocks import Interlock
from scanrig.core.manual import RUN_FOR
from scanrig.core.names import is_in, join, member_of, split
from scanrig.core.runner import Runner
from scanrig.core.schema.calibration import Calibration
from scanrig.core.schema.table import PositiveDuration, Table, explain

if TYPE_CHECKING:
    from scanrig.core.layout import Layout
    from scanrig.core.program import Program
    from scanrig.core.schema.project import ProjectSpec

LONGEST_SHELF = 7 * 86400.0
LONGEST_NOTE = 4000

_Text = Annotated[str, StringConstraints(strip_whitespace=True, max_length=LONGEST_NOTE)]
_UnixTime = Annotated[StrictFloat, Field(ge=0, le=1e11)]


class Outcome(NamedTuple):
    """What a command changed, as JSON holds it, or why it was refused."""

    before: Any = None
    after: Any = None
    refusal: str | None = None


class BaseCommand(Table):
    """What every command has. Operators run the plant, so theirs is the usual `role`."""

    role: ClassVar[Role] = "operator"

    def role_needed(self, layout: "Layout") -> Role:
        """The least role that may give this command."""
        return self.role

    def apply(self, program: "Program", now: float) -> Outcome:
        """Step 2 of the scan at the time `now`. A refusal is `InputError`, and changes nothing."""
        raise NotImplementedError

    def try_out(self, program: "Program") -> None:
        """Raise `InputError` if it could never work. The program is one to throw away.

        A command whose refusal depends on the moment checks less than `apply` does.
        """
        self.apply(program, 0.0)

    def asked(self) -> Any:
        """What the audit trail keeps of it, besides its word and its name."""
        return self.model_dump(exclude={"do", "name"}, exclude_none=True) or None


class UnitCommand(BaseCommand):
    """A command on the whole project, which `unit` can hold to one of its units."""

    unit: str | None = None

    def within(self, program: "Program") -> str:
        """Its unit, or "" for the whole project. Raises `InputError` if there is no such unit."""
        return "" if self.unit is None else unit_among(self.unit, program.project.units)


class Set(BaseCommand):
    """Set a writable tag, an output in manual, a mode, or a block's parameter or setting."""

    do: Literal["set"] = "set"
    name: str
    value: Any

    def role_needed(self, layout: "Layout") -> Role:
        block, key = member_of(self.name, layout.blocks) or ("", "")
        if not block or key == "mode" or block in layout.spec.sequences:
            return self.role
        setting = layout.blocks[block].settings.get(key)
        return setting.role if setting else "engineer"

    def apply(self, program: "Program", now: float) -> Outcome:
        for sequence in program.sequences.values():
            if sequence.follows(self.name) and not program.manual.has(self.name):
                by = f"the step {sequence.active} of {sequence.name}"
                raise InputError(f"{self.name} is written in every scan by {by}; hold that first")
        if output := program.manual.owner_of(self.name, "mode"):
            return Outcome(*program.manual.set_mode(output, self.value))
        if found := member_of(self.name, program.runners):
            block, key = found
            if block in program.sequences:
                return Outcome(*program.sequences[block].set_parameter(key, self.value))
            return Outcome(*operating.set_on_block(program, block, key, self.value))
        return Outcome(*operating.set_tag(program, self.name, self.value, now))

    def try_out(self, program: "Program") -> None:
        if found := member_of(self.name, program.sequences):
            program.sequences[found[0]].accept_parameter(found[1], self.value)
        else:
            super().try_out(program)

    def asked(self) -> Any:
        return self.value


class Act(BaseCommand):
    """Give a block's action, `BLOCK.ACTION`, or an output's `TAG.run_for`, with its arguments."""

    do: Literal["act"] = "act"
    name: str
    args: dict[str, Any] = Field(default_factory=dict)

    def role_needed(self, layout: "Layout") -> Role:
        block, key = member_of(self.name, layout.blocks) or ("", "")
        action = layout.blocks[block].actions.get(key) if block else None
        return action.role if action else self.role

    def apply(self, program: "Program", now: float) -> Outcome:
        if output := program.manual.owner_of(self.name, RUN_FOR):
            return Outcome(
                *program.manual.run_for(output, self.args, now, program.is_running(output))
            )
        runner, action = self.find(program)
        try:
            return Outcome(*runner.give(action, self.args, now))
        except InputError as refusal:
            raise InputError(f"{self.name}: {refusal}") from None

    def try_out(self, program: "Program") -> None:
        if output := program.manual.owner_of(self.name, RUN_FOR):
            program.manual.check_run(output, self.args)
            return
        runner, action = self.find(program)
        try:
            action.check(runner.block, self.args)
        except InputError as refusal:
            raise InputError(f"{self.name}: {refusal}") from None

    def asked(self) -> Any:
        return self.args or None

    def find(self, program: "Program") -> tuple[Runner, Action]:
        """The block and the action that it names, or `InputError`."""
        runners = program.runners
        block, key = member_of(self.name, runners) or split(self.name)
        if block in runners and key in actions_of(runners[block].block):
            return runners[block], actions_of(runners[block].block)[key]
        if key == RUN_FOR and block in program.project.tags:
            if program.project.tags[block].manual:
                raise InputError(f"{self.name} is for people; a sequence has set and wait")
            raise InputError(f"{block} has no manual mode of its own; add manual = true to it")
        if block in runners and not actions_of(runners[block].block):
            raise InputError(f"the block {block} has no actions")
        blocks = [block] if block in runners else runners
        known = [join(name, key) for name in blocks for key in actions_of(runners[name].block)]
        known += [join(name, RUN_FOR) for name, tag in program.project.tags.items() if tag.manual]
        raise InputError(unknown("action", self.name, known))


class Withdraw(BaseCommand):
    """Drop the request that waits on a tag, so that the tag stays as it is; or end a timed run."""

    do: Literal["withdraw"] = "withdraw"
    name: str

    def apply(self, program: "Program", now: float) -> Outcome:
        return Outcome(*program.manual.withdraw(self.name))

    def try_out(self, program: "Program") -> None:
        _slot_of(program, self.name)


class Force(BaseCommand):
    """Override a tag. Limits and interlocks still hold."""

    role = "engineer"

    do: Literal["force"] = "force"
    name: str
    value: Any
    duration: PositiveDuration | None = None

    def apply(self, program: "Program", now: float) -> Outcome:
        image = program.image
        slot, tag = _slot_of(program, self.name), image.tags[self.name]
        before, value = image.values[slot], operating.accept_value(self.name, tag, self.value)
        image.force(slot, ActiveForce(value, now + self.duration if self.duration else None))
        return Outcome(tag.shown(before), tag.shown(value))

    def asked(self) -> Any:
        return super().asked() if self.duration else self.value


class Unforce(UnitCommand):
    """End the force on a tag, or with no name all forces."""

    role = "engineer"

    do: Literal["unforce"] = "unforce"
    name: str | None = None

    def apply(self, program: "Program", now: float) -> Outcome:
        image, unit = program.image, self.within(program)
        if self.name and image.slot(self.name) not in image.forces:
            raise InputError(f"{self.name} is not forced")
        slots = [image.slot(self.name)] if self.name else list(image.forces)
        slots = [slot for slot in slots if is_in(image.names[slot], unit)]
        forced = {image.names[slot]: image.forces[slot].value for slot in slots}
        for slot in slots:
            image.unforce(slot)
        return Outcome({tag: image.tags[tag].shown(value) for tag, value in forced.items()}, None)

    def try_out(self, program: "Program") -> None:
        if self.name is not None:
            _slot_of(program, self.name)


class Acknowledge(UnitCommand):
    """Acknowledge an alarm, or with no name all of them."""

    do: Literal["acknowledge"] = "acknowledge"
    name: str | None = None

    def apply(self, program: "Program", now: float) -> Outcome:
        chosen = [program.alarms[self.name]] if self.name else program.alarms.by_name.values()
        unit, waits = self.within(program), ("unacknowledged", "returned")
        waiting = [alarm for alarm in chosen if alarm.state in waits and is_in(alarm.name, unit)]
        for alarm in waiting:
            alarm.change(now, acknowledged=True)
        return Outcome(None, [alarm.name for alarm in waiting])


class Shelve(BaseCommand):
    """Hide an alarm for a time."""

    do: Literal["shelve"] = "shelve"
    name: str
    duration: PositiveDuration = Field(le=LONGEST_SHELF)

    def apply(self, program: "Program", now: float) -> Outcome:
        return _shelve(program, self.name, now, until=now + self.duration)


class Unshelve(BaseCommand):
    """Bring a shelved alarm back."""

    do: Literal["unshelve"] = "unshelve"
    name: str

    def apply(self, program: "Program", now: float) -> Outcome:
        return _shelve(program, self.name, now, until=None)


class Service(BaseCommand):
    """Take an alarm out of service, or put it back."""

    role = "engineer"

    do: Literal["service"] = "service"
    name: str
    in_service: bool

    def apply(self, program: "Program", now: float) -> Outcome:
        alarm = program.alarms[self.name]
        before = alarm.state
        alarm.change(now, in_service=self.in_service)
        return Outcome(before, alarm.state)


class Reset(UnitCommand):
    """Reset a latched interlock, or with no name all whose cause has gone."""

    do: Literal["reset"] = "reset"
    name: str | None = None

    def apply(self, program: "Program", now: float) -> Outcome:
        chosen = self._chosen(program)
        for interlock in chosen:
            interlock.reset()
        return Outcome(None, [interlock.name for interlock in chosen])

    def try_out(self, program: "Program") -> None:
        self._chosen(program)

    def _chosen(self, program: "Program") -> list[Interlock]:
        unit = self.within(program)
        interlocks = {name: it for name, it in program.interlocks.items() if is_in(name, unit)}
        if not self.name:
            return [lock for lock in interlocks.values() if lock.latched and not lock.cause_stands]
        if self.name not in interlocks:
            raise InputError(unknown("interlock", self.name, interlocks))
        return [interlocks[self.name]]


class Run(UnitCommand):
    """Stop control, with every output safe, or start it.

    A unit's stop is its own: it outlasts a stop and a start of the whole.
    """

    do: Literal["stop", "start"]

    def apply(self, program: "Program", now: float) -> Outcome:
        if unit := self.within(program):
            return self._apply_to(program, unit)
        was, program.running = program.running, self.do == "start"
        return Outcome(*("running" if on else "stopped" for on in (was, program.running)))

    def try_out(self, program: "Program") -> None:
        """It is not applied, since a stop would refuse what is tried out after it."""
        self.within(program)

    def _apply_to(self, program: "Program", unit: str) -> Outcome:
        before = "running" if program.is_running(unit) else "stopped"
        if self.do == "stop":
            program.stop_units(program.stopped_units | {unit})
            return Outcome(before, "stopped")
        if not program.is_running(outer := split(unit)[0]):
            whole = f"the unit {outer}" if program.running else "all of control"
            raise InputError(f"{whole} is stopped, so {unit} cannot run; start that first")
        program.stop_units(program.stopped_units - {unit})
        return Outcome(before, "running")


class StartBatch(BaseCommand):
    """Clear a unit's totals and samples, and start one of its sequences as the batch `name`.

    Only the command path sends this, once the batch's record has begun.
    """

    do: Literal["batch"] = "batch"
    name: str
    sequence: str
    args: dict[str, Any] = Field(default_factory=dict)

    def apply(self, program: "Program", now: float) -> Outcome:
        runner, start = Act(name=join(self.sequence, "start")).find(program)
        batches.begin(program, self, runner, start, now)
        parameters = dict(program.sequences[self.sequence].values)
        return Outcome(None, {"sequence": self.sequence, "parameters": parameters})


class EnterSample(BaseCommand):
    """Enter a laboratory result, drawn at the Unix time `at`; or correct one, with a reason."""

    do: Literal["sample"] = "sample"
    name: str
    value: Any
    at: _UnixTime | None = None
    corrects: int | None = None
    reason: _Text = ""
    age: SkipJsonSchema[float] = 0.0
    """Seconds since it was drawn, from the command path. The scan has no wall clock."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.corrects is None) == bool(self.reason):
            raise ValueError("a correction has both the sample's number and a reason")
        return self

    def accepted(self, project: "ProjectSpec") -> Any:
        """Its value as the tag holds it, or `InputError`."""
        return batches.accept_sample(project, self.name, self.value)

    def apply(self, program: "Program", now: float) -> Outcome:
        """The command path keeps the logbook, and gives the scan only the latest that was drawn."""
        value = self.accepted(program.project)
        batches.enter_sample(program, self.name, value, self.age, now)
        return Outcome(None, value)

    def asked(self) -> Any:
        return self.model_dump(exclude={"do", "name", "age"}, exclude_defaults=True)


class AddNote(UnitCommand):
    """Add free text to the logbook, at the Unix time `at`. It changes nothing in the scan."""

    do: Literal["note"] = "note"
    text: _Text = Field(min_length=1)
    at: _UnixTime | None = None

    @property
    def name(self) -> str:
        """What the records file it under."""
        return self.unit or ""

    def apply(self, program: "Program", now: float) -> Outcome:
        self.within(program)
        return Outcome(None, {"text": self.text})


class Calibrate(BaseCommand):
    """Give one step of a probe's or a pump's calibration."""

    do: Literal["calibrate"] = "calibrate"
    name: str
    step: Step
    value: StrictFloat | None = None
    duration: PositiveDuration | None = None
    temperature: StrictFloat | None = None
    density: Annotated[StrictFloat, Field(ge=1e-6, le=1e6)] | None = None
    by: SkipJsonSchema[_Text] = ""
    """Who gives it. The command path overwrites this and `time`, so nobody signs for another."""
    time: SkipJsonSchema[_UnixTime | None] = None

    def apply(self, program: "Program", now: float) -> Outcome:
        return Outcome(*program.calibrations.give(self, now))

    def try_out(self, program: "Program") -> None:
        program.calibrations[self.name]

    def asked(self) -> Any:
        return self.model_dump(exclude={"do", "name", "by", "time"}, exclude_none=True)


class RecallCalibration(BaseCommand):
    """Tell a control that starts what the logbook has in force. Only the supervisor sends this."""

    do: Literal["recall"] = "recall"
    name: str
    kept: Calibration | None
    changed: float
    age: float | None

    def apply(self, program: "Program", now: float) -> Outcome:
        program.calibrations.recall(self.name, self.kept, self.changed, self.age, now)
        return Outcome()


class Signal(BaseCommand):
    """Raise or clear a `system.` alarm. Only scanrig's own processes send this."""

    do: Literal["signal"] = "signal"
    name: str
    active: bool
    detail: str = ""

    def apply(self, program: "Program", now: float) -> Outcome:
        program.alarms[self.name].set(now, self.active, self.detail)
        return Outcome(None, self.active)


class TaskResult(BaseCommand):
    """What came of a separate task's job. Only the host of the scan sends this."""

    do: Literal["result"] = "result"
    name: str
    blocks: dict[str, Any] = Field(default_factory=dict)
    sealed: dict[str, str] = Field(default_factory=dict)
    """The blocks' states that no scan reads. They are left out of the recording."""
    took: float = 0.0
    """In seconds."""
    missing: str = ""
    """Why there is no result, if there is none."""
    is_down: bool = False
    """That is a fault, and not merely a start."""

    def apply(self, program: "Program", now: float) -> Outcome:
        if task := program.separate.get(self.name):
            task.take(now, self)
        return Outcome()

    def as_recorded(self) -> "TaskResult":
        """The same, without what a replay does not need."""
        return self.model_copy(update={"sealed": {}}) if self.sealed else self


OperatorCommand: TypeAlias = (
    Set
    | Act
    | Withdraw
    | Force
    | Unforce
    | Acknowledge
    | Shelve
    | Unshelve
    | Service
    | Reset
    | Run
    | EnterSample
    | AddNote
    | Calibrate
)
Command: TypeAlias = Annotated[
    OperatorCommand | StartBatch | Signal | RecallCalibration | TaskResult,
    Field(discriminator="do"),
]

COMMANDS: dict[str, type[OperatorCommand]] = {
    do: command
    for command in get_args(OperatorCommand)
    for do in get_args(command.model_fields["do"].annotation)
}
"""The commands that people may give, by their word."""


def parse(written: Any) -> OperatorCommand:
    """The command in a table such as `{ do = "stop" }`, or `InputError`."""
    if not isinstance(written, Mapping) or "do" not in written:
        raise InputError('that is no command; write it like { do = "stop" }')
    if (command := COMMANDS.get(do := str(written["do"]))) is None:
        raise InputError(unknown("command", do, COMMANDS))
    try:
        return command.model_validate(written)
    except ValidationError as error:
        raise ProblemsError(*explain(error, command)) from None


def unit_among(unit: str, units: Collection[str]) -> str:
    """Give back the name of one of `units`, or raise `InputError`."""
    if unit not in units:
        raise InputError(unknown("unit", unit, units) + "; this project has none" * (not units))
    return unit


def _slot_of(program: "Program", tag: str) -> int:
    """Only the project's own tags can be forced."""
    if tag not in program.project.tags:
        raise InputError(unknown("tag", tag, program.project.tags))
    return program.image.slot(tag)


def _shelve(program: "Program", name: str, now: float, until: float | None) -> Outcome:
    alarm = program.alarms[name]
    before = alarm.state
    program.alarms.shelve(now, alarm, until)
    return Outcome(before, alarm.state)

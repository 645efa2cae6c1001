"""The tables that only a simulation reads: plant, scenario, loops and plot."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeFloat, model_validator

from scanrig.core.commands import OperatorCommand, parse
from scanrig.core.durations import Duration
from scanrig.core.errors import InputError
from scanrig.core.names import RESERVED
from scanrig.core.schema.logic import Wiring
from scanrig.core.schema.scope import Formula, InUnit, Reference, Scope, TypeName
from scanrig.core.schema.table import Assignments, PositiveDuration, Table, check_word, flatten
from scanrig.core.schema.tags import Written

MAX_PARTS = 1000


def _command(written: Any) -> OperatorCommand:
    try:
        return parse(written)
    except InputError as error:
        raise ValueError("; ".join(str(error).splitlines())) from None


def _part_name(name: str) -> str:
    if check_word(name) in (*RESERVED, "previous"):
        raise ValueError(f'"{name}" begins the names of built-in tags; rename the part')
    return name


class PartSpec(Wiring):
    """One piece of the simulated process. It can be any type of plant."""

    inputs: dict[str, Annotated[Written, InUnit(Scope.name)]] = Field(default_factory=dict)
    """What is on each input port: an output tag, "PART.OUTPUT", or a constant."""
    noise: dict[Reference, NonNegativeFloat] = Field(default_factory=dict)
    """The standard deviation of the sensor noise on each input tag."""
    delayed: tuple[str, ...] = ()
    """Input ports that read their part's output as it was a step ago, to break a loop."""


class PlantSpec(PartSpec):
    """The simulated process. Its inputs are the controller's outputs, and the other way round."""

    type: TypeName = ""
    """An installed type, or "my_module:MyClass" from a file beside the project."""
    parts: dict[Annotated[str, AfterValidator(_part_name)], PartSpec] = Field(
        default_factory=dict, max_length=MAX_PARTS
    )
    """In place of a `type`: the plants of which it is built, by name."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.type or self.parts):
            raise ValueError('"type" is missing; add it, or build the plant from [plant.parts]')
        for key in ("type", "inputs", "outputs", "params", "noise", "delayed"):
            if self.parts and getattr(self, key):
                raise ValueError(f'a plant of parts has no "{key}"; move it to [plant.parts.NAME]')
        return self


class FaultSpec(Table):
    """A malfunction of a sensor, an actuator, a link or the process."""

    kind: str
    """bias, drift, freeze, noise, wire_break, stuck, invert, chatter, leak, slow, link_loss,
    slow_reply, task_late, task_dead, or the plant's own. A unit's plant has its own under the
    unit's name."""
    tag: Reference | None = None
    """The sensor or actuator that fails."""
    device: Reference | None = None
    """The device whose link is lost or slow. May be left out when there is only one."""
    task: str | None = None
    """The separate task that is late or dead. May be left out when there is only one."""
    value: float | str | None = Field(None, union_mode="left_to_right")
    """How bad it is; the unit depends on the kind. A tag may be stuck in a state by name."""
    duration: PositiveDuration | None = None
    """Ends by itself after this long."""
    name: Annotated[str, InUnit(Scope.own)] | None = None
    """What `end_fault` calls it. Default: `KIND`, or `TAG.KIND` where it has a tag or device."""

    @staticmethod
    def for_unit(table: dict[str, Any], scope: Scope) -> None:
        """With no tag or device, only the kind can say which unit fails."""
        kind, target = table.get("kind"), table.get("tag") or table.get("device")
        if isinstance(task := table.get("task"), str):
            table["task"] = scope.tasks.get(task) or scope.own(task)
        elif not target and isinstance(kind, str):
            table["kind"] = scope.own(kind)
        elif str(target) in scope.bound:
            table.setdefault("name", f"{target}.{kind}")

    @property
    def label(self) -> str:
        """The name that ends it."""
        target = self.tag or self.device or self.task
        return self.name or (f"{target}.{self.kind}" if target else self.kind)


class EventSpec(Table):
    """Something that happens once, at a time or when a condition first holds."""

    at: Duration | None = None
    """When it happens. With `when`, the earliest time."""
    when: Formula | None = None
    """The condition, over tags, `plant.NAME` and `time`."""
    set: Assignments = Field(default_factory=dict)
    """As an operator would: a tag, `BLOCK.mode` or `BLOCK.PARAMETER`. An input is set at the
    plant, like a switch; if the plant drives it, `unforce` gives it back."""
    pulse: Annotated[dict[Reference, PositiveDuration], BeforeValidator(flatten)] = Field(
        default_factory=dict
    )
    """Buttons to press, each for this long: bool inputs that no plant drives, or writable bools.
    A pressed button reads the opposite of its `initial`."""
    force: Assignments = Field(default_factory=dict)
    """Tags to force."""
    unforce: tuple[Reference, ...] = ()
    """Tags to release."""
    reset: tuple[Reference, ...] = ()
    """Latched interlocks to reset."""
    acknowledge: tuple[Reference, ...] = ()
    """Alarms to acknowledge."""
    act: Reference | None = None
    """An action to give: `BLOCK.ACTION`."""
    args: dict[str, Any] = Field(default_factory=dict)
    """The arguments of `act`, by name."""
    commands: tuple[Annotated[OperatorCommand, BeforeValidator(_command)], ...] = ()
    """Any commands, as the HTTP API takes them: `[{ do = "stop" }]`. They go last, in order."""
    disturb: Assignments = Field(default_factory=dict)
    """New values for the plant's unwired inputs, settings and parameters."""
    ramp: Duration = 0.0
    """Move the numbers in `disturb` to their new values linearly, over this long."""
    fault: FaultSpec | None = None
    """A fault to start."""
    end_fault: Annotated[str, InUnit(Scope.own)] | None = None
    """The name of a fault to end."""

    @staticmethod
    def for_unit(table: dict[str, Any], scope: Scope) -> None:
        """A template's command that names nothing, such as a stop, is for its unit alone."""

        def scoped(command: Any) -> Any:
            if not isinstance(command, dict):
                return command
            if isinstance(name := command.get("name"), str) and name:
                return command | {"name": scope.name(name)}
            return command | {"unit": scope.own(str(command.get("unit") or ""))}

        if isinstance(commands := table.get("commands"), list):
            table["commands"] = list(map(scoped, commands))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.at is None and self.when is None:
            raise ValueError('an event needs a time or a condition; add "at" or "when"')
        if not self.model_fields_set - {"at", "when", "ramp"}:
            raise ValueError('the event does nothing; add "set", "disturb" or "fault"')
        if "args" in self.model_fields_set and self.act is None:
            raise ValueError('"args" are the arguments of an action; add act = "BLOCK.ACTION"')
        if self.ramp and not self.disturb:
            raise ValueError('"ramp" acts on "disturb" only; ramp a tag with a profile block')
        return self


class ScenarioSpec(Table):
    """What happens in a simulated run."""

    duration: PositiveDuration = 60.0
    """How long it lasts."""
    seed: int = Field(0, ge=0)
    """Seeds the sensor noise."""
    delay_scans: int = Field(0, ge=0, le=1000)
    """Scans between the controller's decision and its effect on the plant."""
    events: tuple[EventSpec, ...] = ()
    """What happens along the way."""
    gives_way: bool = False
    """In a demo, once a person has set something, the events no longer `set` it."""


class LoopSpec(Table):
    """The signals by which a control loop is judged."""

    measurement: Reference
    """The controlled value: a tag, or the plant's true value `plant.NAME`."""
    setpoint: Reference | float
    """What it should be: a tag or a number."""
    output: Reference | None = None
    """The actuator whose travel is counted."""
    valves: tuple[Reference, ...] = ()
    """On/off valves; each change from one to another counts as a switch."""
    band: float | None = Field(None, gt=0)
    """Settled means within this of the setpoint. Default: 2 % of each step."""
    start: Duration = Field(0.0, alias="from")
    """Judge from this time on."""


class PlotSpec(Table):
    """What `--plot` draws."""

    panels: tuple[tuple[Reference, ...], ...] = ()
    """The signals of each panel. A vector is drawn over space and time. Default: all, by unit."""

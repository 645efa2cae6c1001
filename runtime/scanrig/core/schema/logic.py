"""The tables that say what the controller does: tasks, blocks, interlocks and alarms."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BeforeValidator, Field, field_validator, model_validator

from scanrig.core.durations import Duration
from scanrig.core.schema.scope import Formula, InUnit, Reference, Scope, TypeName
from scanrig.core.schema.table import PositiveDuration, Table, flatten
from scanrig.core.schema.tags import Written

SHORTEST_PERIOD = 1e-4

Priority: TypeAlias = Literal["low", "medium", "high", "critical"]


class TaskSpec(Table):
    """Blocks that are scanned together at one period."""

    period: Duration
    """The time from one scan to the next."""
    separate: bool = False
    """Run its blocks in a process of their own, so that they cannot delay the other tasks."""
    timeout: PositiveDuration | None = None
    """A separate task's outputs are bad once a step has taken this long. Default: the period."""
    simulated_delay: PositiveDuration | None = None
    """How long its step takes in a simulation. Default: the period, or `timeout` if less."""
    restart_after: PositiveDuration | None = None
    """A step this long gets its process replaced. Default: 5 timeouts, and at least 10 s."""

    @property
    def patience(self) -> float:
        """`timeout` with its default, in seconds."""
        return self.timeout or self.period

    @property
    def usual_delay(self) -> float:
        """`simulated_delay` with its default, in seconds."""
        return self.simulated_delay or min(self.period, self.patience)

    @property
    def longest_step(self) -> float:
        """`restart_after` with its default, in seconds."""
        return self.restart_after or max(5 * self.patience, 10.0)

    @model_validator(mode="after")
    def _check_separate(self) -> Self:
        for key in ("timeout", "simulated_delay", "restart_after"):
            if getattr(self, key) and not self.separate:
                raise ValueError(f'"{key}" is for a separate task; add separate = true')
        if self.usual_delay > self.patience:
            raise ValueError(
                'every result would be late; set "timeout" to "simulated_delay" or more'
            )
        if self.longest_step < self.patience:
            raise ValueError('"restart_after" must not be shorter than "timeout"')
        return self

    @field_validator("period")
    @classmethod
    def _check_period(cls, period: float) -> float:
        if period < SHORTEST_PERIOD:
            raise ValueError('the shortest period is "0.1ms"')
        return period


class Wiring(Table):
    """A block or a plant: its type, its parameters and the tags on its ports."""

    type: TypeName
    """An installed type, or "my_module:MyClass" from a file beside the project."""
    description: str = ""
    """What it does here, for display."""
    inputs: Mapping[str, Annotated[Written, InUnit(Scope.name)]] = Field(default_factory=dict)
    """The tag on each input port, or a constant: a number, true or false, or a list of numbers."""
    outputs: dict[str, Reference] = Field(default_factory=dict)
    """The tag on each output port."""
    params: dict[str, Any] = Field(default_factory=dict)
    """The type's parameters."""
    folder: str = ""
    """Where the files that its parameters name lie, from the project's folder."""

    @staticmethod
    def for_unit(table: dict[str, Any], scope: Scope) -> None:
        """Its parameters stay as they are, and their files are still found."""
        scope.place(table)

    @property
    def input_tags(self) -> dict[str, str]:
        """The input ports that have a tag on them, each with its tag."""
        return {port: it for port, it in self.inputs.items() if isinstance(it, str)}

    @property
    def constants(self) -> dict[str, float | bool | list[float]]:
        """The input ports that have a constant on them, each with its value."""
        return {port: it for port, it in self.inputs.items() if not isinstance(it, str)}

    @field_validator("inputs", mode="before")
    @classmethod
    def _check_inputs(cls, inputs: Any) -> Any:
        for port, written in inputs.items() if isinstance(inputs, dict) else ():
            if isinstance(written, dict) or written == []:
                raise ValueError(f'"{port}" takes a tag in quotes, or a constant such as 7.0')
        return inputs


class BlockSpec(Wiring):
    """One use of a control block."""

    task: str | None = None
    """Its task. May be left out when there is only one."""
    delayed: tuple[str, ...] = ()
    """Input ports that read the previous scan's value. Every loop of blocks needs one."""
    mode: str | None = None
    """The mode that a controller starts in. Default: cascade where it can be, else auto."""

    @staticmethod
    def for_unit(table: dict[str, Any], scope: Scope) -> None:
        """A template's only task need not be the project's only one."""
        scope.place(table)
        task = table.get("task") or (next(iter(scope.tasks)) if len(scope.tasks) == 1 else None)
        if isinstance(task, str):
            table["task"] = scope.tasks.get(task) or scope.own(task)


class InterlockSpec(Table):
    """Holds outputs at fixed values while a condition lasts, whatever else asks for them."""

    when: Formula
    """Trips when this is true, or reads a bad tag. An output that it reads is as other interlocks
    and valve groups have made it in the same scan."""
    reset_when: Formula | None = None
    """Stays tripped until this is true as well."""
    force: Annotated[dict[Reference, Written], BeforeValidator(flatten)] = Field(min_length=1)
    """The value of each output while tripped."""
    delay: Duration = 0.0
    """How long `when` must last before it trips. Bad data trips at once."""
    latch: bool = False
    """Stays tripped until an operator resets it."""
    group: str = ""
    """Of the interlocks in one group, the first to trip is marked first-out. Those with no group
    form one."""
    priority: Priority | None = None
    """Raise the alarm `NAME.tripped`, at this priority, while it is tripped."""
    description: str = ""
    """Why it is there, for display."""

    @staticmethod
    def for_unit(table: dict[str, Any], scope: Scope) -> None:
        """Each unit has its own first-out."""
        if isinstance(group := table.get("group", ""), str):
            table["group"] = scope.own(group)


class ValveGroupSpec(Table):
    """On/off valves of which at most one is open."""

    valves: tuple[Reference, ...] = Field(min_length=2)
    """The bool outputs in the group."""
    gap: Duration = 0.0
    """Break before make: how long all stay shut between two valves. At least one scan."""
    dwell: Duration = 0.0
    """How long after one valve opens before another may. Shutting is never delayed."""
    forbidden: tuple[tuple[Reference, Reference], ...] = ()
    """Pairs [from, to] that may not follow each other, however long the pause."""


class AlarmSpec(Table):
    """A condition that needs an operator."""

    when: Formula
    """Active while this is true. Keeps its state while it reads a bad tag."""
    delay: Duration = 0.0
    """How long `when` must be true before the alarm is raised. Bad data starts it again."""
    off_delay: Duration = 0.0
    """How long it must be false before the alarm clears."""
    deadband: float = Field(0.0, ge=0)
    """How far each comparison in `when` must fall back before the alarm clears."""
    priority: Priority = "medium"
    """How urgent it is."""
    suppress_when: Formula | None = None
    """Suppressed by design while this is true."""
    description: str = ""
    """The message that the operator sees. Default: the condition."""

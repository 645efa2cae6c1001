"""An entry of the `[sequences]` table."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StrictBool, StrictFloat, model_validator

from scanrig.core.actions import Argument, ArgumentKind
from scanrig.core.schema.scope import Reference
from scanrig.core.schema.table import Assignments, Name, Table
from scanrig.core.schema.tags import TagSpec

MAX_STEPS = 500
LONGEST_PROMPT = 1000


def _as_list(written: Any) -> Any:
    return [written] if isinstance(written, str | dict) else written


def _as_actions(written: Any) -> Any:
    listed = _as_list(written)
    if not isinstance(listed, list | tuple):
        return listed
    return [{"name": it} if isinstance(it, str) else it for it in listed]


def _as_time(written: Any) -> Any:
    if isinstance(written, bool) or not isinstance(written, int | float | str | None):
        raise ValueError('expected a duration like "30s", or an expression in seconds')
    return written


StepTime = Annotated[float | str | None, BeforeValidator(_as_time)]


class SequenceParameterSpec(Table):
    """A value that is given when the sequence starts. It is the signal `SEQUENCE.NAME`."""

    default: StrictFloat | StrictBool | str | None = None
    """A number, true or false, a duration like "10min", or one of `states`. Without a default it
    must be given."""
    range: tuple[float, float] | None = None
    """Lowest and highest value; for a duration, in seconds."""
    integer: bool = False
    """It takes whole numbers only."""
    states: tuple[str, ...] = ()
    """It takes one of these names."""
    unit: str = ""
    """The engineering unit, for display."""
    description: str = ""
    """What it is, for display."""

    @property
    def argument(self) -> Argument:
        """How an action takes it."""
        kind: ArgumentKind = "integer" if self.integer else "number"
        if isinstance(self.default, bool | str):
            kind = "bool" if isinstance(self.default, bool) else "duration"
        return Argument(self.description, self.unit, self.range, kind, self.states, self.default)

    @property
    def signal(self) -> TagSpec:
        """How the image holds it."""
        kind = self.argument.kind
        return TagSpec(
            type="bool" if kind == "bool" else None,
            integer=self.integer,
            states=self.states,
            range=self.range,
            unit="s" if kind == "duration" else self.unit,
            description=self.description,
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError('"range" goes from low to high, like [0, 100]')
        if self.range and (self.states or isinstance(self.default, bool)):
            raise ValueError('only a number has a "range"; remove it')
        try:
            if self.default is not None:
                self.signal.accept(self.argument.accept(self.default))
        except ValueError as error:
            raise ValueError(f'"default": {error}') from None
        self.signal.first_value()
        return self


class AskSpec(SequenceParameterSpec):
    """The value that a prompt asks for. `confirm` takes it as `value`."""

    name: Name
    """What expressions call the answer. It is the signal `SEQUENCE.NAME`, and bad until given."""


class StepActionSpec(Table):
    """An action that a step gives."""

    name: Reference
    """`BLOCK.ACTION`."""
    args: dict[str, Any] = Field(default_factory=dict)
    """Its arguments by name. A number may be an expression."""


class BranchSpec(Table):
    """One way on from a step."""

    when: str | None = None
    """Taken if this is true. Without it, always."""
    go: str
    """The step to go to, or "complete" to end the sequence."""


# One entry need not be written as a list. The JSON Schema must allow that too.
_Actions = Annotated[
    tuple[StepActionSpec, ...],
    BeforeValidator(_as_actions, str | StepActionSpec | list[str | StepActionSpec]),
]
_Branches = Annotated[
    tuple[BranchSpec, ...], BeforeValidator(_as_list, BranchSpec | list[BranchSpec])
]
_Conditions = Annotated[tuple[str, ...], BeforeValidator(_as_list, str | list[str])]


class StepSpec(Table):
    """One step. It ends once its `prompt`, `wait`, `until` and `start` are all satisfied.

    Sequences run before the blocks, but a condition on a block's result is judged only once that
    block has run with the step's values. So a total that the step has just zeroed does not end it.
    """

    name: Name
    """What `SEQUENCE.step` shows."""
    description: str = ""
    """What it does, for display."""
    set: Assignments = Field(default_factory=dict)
    """Written once, on entry: a value or an expression for each tag, output, mode or parameter. All
    see the values from before the step, and modes go first. One that reads bad data waits, while
    the others are written. A writable tag keeps the value through a restart."""
    act: _Actions = ()
    """Given once, after `set`: `"BLOCK.ACTION"`, or a list of names or of `{ name, args }`."""
    start: Reference | None = None
    """Another sequence, which the step starts and waits for."""
    args: dict[str, Any] = Field(default_factory=dict)
    """The parameters of `start`, or else the arguments of the only `act`."""
    follow: Assignments = Field(default_factory=dict)
    """Written in every scan: an expression for each tag or output. It is clamped to the tag's
    range, and an operator's `set` of that tag is refused meanwhile."""
    prompt: str | None = Field(None, min_length=1, max_length=LONGEST_PROMPT)
    """Shown to the operator. The step waits for `confirm`."""
    ask: AskSpec | None = None
    """A value that must be given with the confirmation."""
    wait: StepTime = None
    """The least time that the step lasts: a duration, or an expression in seconds."""
    until: str | None = None
    """The step lasts until this is true."""
    timeout: StepTime = None
    """If the step has not ended by then, the sequence raises an alarm and holds. A resume grants
    that time again."""
    next: _Branches = ()
    """Where to go once it ends: the first true branch, or else the step below. A step with nothing
    else to wait for waits until a branch is true."""

    @staticmethod
    def for_unit(table: dict[str, Any], scope: object) -> None:
        """Its actions are spelt out. Its expressions stay, and are compiled in the unit's names."""
        if "act" in table:
            table["act"] = _as_actions(table["act"])

    @property
    def waits_for_a_branch(self) -> bool:
        """Whether only a branch can end it."""
        ends = (self.prompt, self.wait, self.until, self.start)
        return bool(self.next) and all(end is None for end in ends)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.ask and not self.prompt:
            raise ValueError('"ask" goes with a question; add prompt = "…"')
        if self.args and not self.start and (len(self.act) != 1 or self.act[0].args):
            raise ValueError(
                '"args" go with "start", or with one action; for several, write '
                'act = [{ name = "BLOCK.ACTION", args = { … } }, …]'
            )
        if both := [name for name in self.follow if name in self.set]:
            raise ValueError(f'"{both[0]}" is in both "set" and "follow"; remove one')
        return self


class SequenceSpec(Table):
    """Steps that run one after another, under the commands of an operator."""

    description: str = ""
    """What it does, for display."""
    parameters: dict[Name, SequenceParameterSpec] = Field(default_factory=dict)
    steps: tuple[StepSpec, ...] = Field(max_length=MAX_STEPS)
    """It begins with the first."""
    auto_start: bool = False
    """It starts by itself, with its parameters' defaults, whenever it is idle and control runs."""
    hold_when: _Conditions = ()
    """A condition, or a list of them. While one is true the sequence is held. On bad data a
    condition stays as it was. A resume is refused until every cause is seen to be gone."""
    on_hold: Assignments = Field(default_factory=dict)
    """Written when it is held. A resume puts back what was there."""
    on_stop: Assignments | None = None
    """Written when it is stopped. Default: as `on_hold`."""
    on_abort: Assignments | None = None
    """Written when it is aborted. Default: as `on_stop`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.steps:
            raise ValueError('a sequence needs a step; add one to "steps"')
        for name, parameter in self.parameters.items() if self.auto_start else ():
            if parameter.default is None:
                raise ValueError(f'with "auto_start" nobody gives "{name}"; give it a "default"')
        return self

    @property
    def step_names(self) -> tuple[str, ...]:
        """The names of its steps, in order."""
        return tuple(step.name for step in self.steps)

    @property
    def written(self) -> list[str]:
        """The names of all that it sets, each once."""
        tables = [table for step in self.steps for table in (step.set, step.follow)]
        tables += [self.on_hold, self.on_stop or {}, self.on_abort or {}]
        return list(dict.fromkeys(name for table in tables for name in table))

    @property
    def variables(self) -> dict[str, SequenceParameterSpec]:
        """Its parameters, and the values that its prompts ask for."""
        return self.parameters | {step.ask.name: step.ask for step in self.steps if step.ask}

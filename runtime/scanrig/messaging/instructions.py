"""What an instructor may ask of a simulation. Times are on the simulation's clock."""

from typing import Annotated, Literal, Self, TypeAlias

from pydantic import AfterValidator, Field, model_validator

from scanrig.core.durations import Duration
from scanrig.core.schema.scenario import FaultSpec
from scanrig.core.schema.table import Table

SLOWEST, FASTEST = 0.1, 1000.0
LONGEST_LABEL = 64


def _check_label(text: str) -> str:
    text = text.strip()
    if not (0 < len(text) <= LONGEST_LABEL and text.isprintable()):
        raise ValueError(f"a name has 1 to {LONGEST_LABEL} printable characters")
    return text


Label = Annotated[str, AfterValidator(_check_label)]
Speed = Annotated[float, Field(ge=SLOWEST, le=FASTEST, strict=True)]


class Pace(Table):
    """Run or freeze plant and controller, or change their speed. What is left out stays."""

    do: Literal["pace"] = "pace"
    frozen: bool | None = None
    speed: Speed | None = None


class Step(Table):
    """Freeze, and do one scan."""

    do: Literal["step"] = "step"


class Backtrack(Table):
    """Go back to the last scan at or before a time, and freeze."""

    do: Literal["backtrack"] = "backtrack"
    to: Duration


class Snapshot(Table):
    """Save the present under a name; restore such a snapshot, and freeze; or delete one."""

    do: Literal["save", "restore", "delete"]
    name: Label
    trainee: Label | None = None
    """Who goes on with the exercise in a restored snapshot. Default: whoever acts."""


class Inject(Table):
    """Start a fault: now, `at` a time or `after` a delay, and with `when` once that holds."""

    do: Literal["inject"] = "inject"
    fault: FaultSpec
    at: Duration | None = None
    after: Duration | None = None
    when: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.at is not None and self.after is not None:
            raise ValueError('give "at" or "after", not both')
        if self.fault.name is not None:
            _check_label(self.fault.name)
        return self


class Clear(Table):
    """End a fault that is under way."""

    do: Literal["clear"] = "clear"
    name: str = Field(max_length=1000)


class Cancel(Table):
    """Drop an event that is still to come, by its `id` in the status."""

    do: Literal["cancel"] = "cancel"
    id: str = Field(max_length=LONGEST_LABEL)


class Start(Table):
    """Begin anew, frozen: with an exercise, or with none the project's own scenario."""

    do: Literal["start"] = "start"
    exercise: str | None = Field(None, max_length=255)
    trainee: Label | None = None


class Finish(Table):
    """End the exercise before its time is up, and write its debrief."""

    do: Literal["finish"] = "finish"


Request: TypeAlias = Pace | Step | Backtrack | Snapshot | Inject | Clear | Cancel | Start | Finish

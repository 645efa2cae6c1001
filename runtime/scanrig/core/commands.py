"""The commands that change a running controller. All of them act at a scan boundary."""

from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

from pydantic import Field

from scanrig.core.schema.table import PositiveDuration, Table

LONGEST_SHELF = 7 * 86400.0


class Set(Table):
    """Set a writable tag, an output in manual, `BLOCK.mode`, or a block's parameter or setting."""

    do: Literal["set"] = "set"
    name: str
    value: Any


class Force(Table):
    """Override a tag. Limits and interlocks still hold."""

    do: Literal["force"] = "force"
    name: str
    value: Any
    duration: PositiveDuration | None = None


class Unforce(Table):
    """End the force on a tag, or with no name all forces."""

    do: Literal["unforce"] = "unforce"
    name: str | None = None


class Acknowledge(Table):
    """Acknowledge an alarm, or with no name all of them."""

    do: Literal["acknowledge"] = "acknowledge"
    name: str | None = None


class Shelve(Table):
    """Hide an alarm for a time."""

    do: Literal["shelve"] = "shelve"
    name: str
    duration: PositiveDuration = Field(le=LONGEST_SHELF)


class Unshelve(Table):
    """Bring a shelved alarm back."""

    do: Literal["unshelve"] = "unshelve"
    name: str


class Service(Table):
    """Take an alarm out of service, or put it back."""

    do: Literal["service"] = "service"
    name: str
    in_service: bool


class Reset(Table):
    """Reset a latched interlock, or with no name all whose cause has gone."""

    do: Literal["reset"] = "reset"
    name: str | None = None


class Run(Table):
    """Stop control, with every output safe, or start it."""

    do: Literal["stop", "start"]


class Signal(Table):
    """Raise or clear a `system.` alarm. Only scanrig's own processes send this."""

    do: Literal["signal"] = "signal"
    name: str
    active: bool
    detail: str = ""


OperatorCommand: TypeAlias = (
    Set | Force | Unforce | Acknowledge | Shelve | Unshelve | Service | Reset | Run
)
Command: TypeAlias = Annotated[OperatorCommand | Signal, Field(discriminator="do")]


class Outcome(NamedTuple):
    """What a command changed, as JSON holds it, or why it was refused."""

    before: Any = None
    after: Any = None
    refusal: str | None = None

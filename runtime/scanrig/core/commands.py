"""The commands that change a running controller. All of them act at a scan boundary."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, TypeAlias, get_args

from pydantic import Field, ValidationError

from scanrig.core.actions import Role
from scanrig.core.errors import InputError, ProblemsError, unknown
from scanrig.core.schema.table import PositiveDuration, Table, explain

LONGEST_SHELF = 7 * 86400.0


class Roles(NamedTuple):
    """The roles that a project's blocks ask for, by `BLOCK.NAME`."""

    to_set: Mapping[str, Role]
    to_act: Mapping[str, Role]


class BaseCommand(Table):
    """What every command has. Operators run the plant, so theirs is the usual `role`."""

    role: ClassVar[Role] = "operator"

    def role_needed(self, roles: Roles) -> Role:
        """The least role that may give this command."""
        return self.role


class Set(BaseCommand):
    """Set a writable tag, an output in manual, `BLOCK.mode`, or a block's parameter or setting."""

    do: Literal["set"] = "set"
    name: str
    value: Any

    def role_needed(self, roles: Roles) -> Role:
        """Tuning needs an engineer."""
        return roles.to_set.get(self.name, self.role)


class Act(BaseCommand):
    """Give a block's action, `BLOCK.ACTION`, with its arguments by name."""

    do: Literal["act"] = "act"
    name: str
    args: dict[str, Any] = Field(default_factory=dict)

    def role_needed(self, roles: Roles) -> Role:
        """Each action declares its own."""
        return roles.to_act.get(self.name, self.role)


class Force(BaseCommand):
    """Override a tag. Limits and interlocks still hold."""

    role = "engineer"

    do: Literal["force"] = "force"
    name: str
    value: Any
    duration: PositiveDuration | None = None


class Unforce(BaseCommand):
    """End the force on a tag, or with no name all forces."""

    role = "engineer"

    do: Literal["unforce"] = "unforce"
    name: str | None = None


class Acknowledge(BaseCommand):
    """Acknowledge an alarm, or with no name all of them."""

    do: Literal["acknowledge"] = "acknowledge"
    name: str | None = None


class Shelve(BaseCommand):
    """Hide an alarm for a time."""

    do: Literal["shelve"] = "shelve"
    name: str
    duration: PositiveDuration = Field(le=LONGEST_SHELF)


class Unshelve(BaseCommand):
    """Bring a shelved alarm back."""

    do: Literal["unshelve"] = "unshelve"
    name: str


class Service(BaseCommand):
    """Take an alarm out of service, or put it back."""

    role = "engineer"

    do: Literal["service"] = "service"
    name: str
    in_service: bool


class Reset(BaseCommand):
    """Reset a latched interlock, or with no name all whose cause has gone."""

    do: Literal["reset"] = "reset"
    name: str | None = None


class Run(BaseCommand):
    """Stop control, with every output safe, or start it."""

    do: Literal["stop", "start"]


class Signal(BaseCommand):
    """Raise or clear a `system.` alarm. Only scanrig's own processes send this."""

    do: Literal["signal"] = "signal"
    name: str
    active: bool
    detail: str = ""


OperatorCommand: TypeAlias = (
    Set | Act | Force | Unforce | Acknowledge | Shelve | Unshelve | Service | Reset | Run
)
Command: TypeAlias = Annotated[OperatorCommand | Signal, Field(discriminator="do")]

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


class Outcome(NamedTuple):
    """What a command changed, as JSON holds it, or why it was refused."""

    before: Any = None
    after: Any = None
    refusal: str | None = None

"""What a running controller tells those who watch it, and what they may ask of it."""

from typing import Any, NamedTuple, TypeAlias

from scanrig.core.actions import Role as Role
from scanrig.core.commands import OperatorCommand
from scanrig.core.image import Event
from scanrig.core.values import Quality
from scanrig.messaging.status import ProgramStatus, Status
from scanrig.project.loading import Project
from scanrig.project.recipes import RecipeFile


class Sample(NamedTuple):
    """The image after one scan, by slot."""

    time: float
    values: list[Any]
    suspect: dict[int, Quality]
    """The slots whose quality is not good."""


class Loaded(NamedTuple):
    """The updates that follow are of this project."""

    project: Project


class Update(NamedTuple):
    """The scans since the last update. With no new scan, only the status is news."""

    epoch: float
    """Added to a time on the scan's clock, it gives Unix time. It moves when the clock is set."""
    samples: list[Sample]
    events: list[Event]
    status: Status


class Progress(NamedTuple):
    """What a program has done since it was last asked. Its host makes an `Update` of it."""

    epoch: float
    samples: list[Sample]
    events: list[Event]
    status: ProgramStatus

    def as_update(self, **hosts_part: Any) -> Update:
        """The update, with these values for the fields that `Status` adds to the program's."""
        status = Status(**vars(self.status), **hosts_part)
        return Update(self.epoch, self.samples, self.events, status)


class Rewound(NamedTuple):
    """A simulation has gone back to this Unix time. What was recorded after it never happened."""

    wall: float


News: TypeAlias = Loaded | Update | Rewound


class Actor(NamedTuple):
    """Who asks. The sender has checked that they are who they say."""

    user: str
    role: Role
    via: str
    """The way in, with the client's address: "cli", "web 10.0.0.7", "opcua 10.0.0.9"."""


class Order(NamedTuple):
    """A command, to be authorised, audited and applied. The answer is its `Outcome`."""

    command: OperatorCommand
    actor: Actor


class BatchOrder(NamedTuple):
    """A request to start a batch. The answer is an `Outcome`, whose `after` is the batch's plan."""

    id: str
    unit: str | None
    recipe: RecipeFile
    parameters: dict[str, Any]
    """Those that are to differ from the recipe."""
    actor: Actor


class Refused(NamedTuple):
    """A request that was turned down before it became an `Order`, for the audit trail."""

    actor: Actor
    action: str
    target: str
    asked: Any
    why: str

    @classmethod
    def of_command(cls, actor: Actor, written: Any, why: str) -> "Refused":
        """The refusal of what was meant to be a command, whatever was `written`."""
        if not isinstance(written, dict):
            return cls(actor, "command", "", written, why)
        rest = dict(written)
        action, target = str(rest.pop("do", "command")), str(rest.pop("name", None) or "")
        return cls(actor, action, target, rest["value"] if set(rest) == {"value"} else rest, why)


class Instruction(NamedTuple):
    """A request to the instructor's side of a simulation. A real plant refuses every one."""

    request: dict[str, Any]
    actor: Actor

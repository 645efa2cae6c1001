"""Which role may give which command."""

from typing import get_args

from scanrig.core import commands
from scanrig.core.commands import OperatorCommand
from scanrig.core.errors import NotPermitted
from scanrig.core.layout import Layout
from scanrig.core.names import member_of
from scanrig.messaging.messages import Actor, Role

ROLES: tuple[Role, ...] = get_args(Role)
"""From the least trusted to the most."""


def owner(user: str) -> Actor:
    """Whoever can open the state folder could also edit the project, so they are an engineer."""
    return Actor(user, "engineer", "cli")


def role_needed(command: OperatorCommand, layout: Layout) -> Role:
    """Operators run the plant. Tuning, forces and taking an alarm out of service need more."""
    if isinstance(command, commands.Force | commands.Unforce | commands.Service):
        return "engineer"
    if isinstance(command, commands.Set) and (found := member_of(command.name, layout.blocks)):
        name, key = found
        if key != "mode":
            setting = layout.blocks[name].settings.get(key)
            return setting.role if setting else "engineer"
    return "operator"


def require(actor: Actor, role: Role) -> None:
    """Raise `NotPermitted` unless the actor has this role or a higher one."""
    if ROLES.index(actor.role) < ROLES.index(role):
        raise NotPermitted(f"this needs the role {role}, and {actor.user} has {actor.role}")

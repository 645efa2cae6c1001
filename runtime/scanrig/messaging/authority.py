"""The roles, and the check that somebody has the one that is needed."""

from typing import get_args

from scanrig.core.errors import NotPermitted
from scanrig.messaging.messages import Actor, Role

ROLES: tuple[Role, ...] = get_args(Role)
"""From the least trusted to the most."""


def owner(user: str) -> Actor:
    """Whoever can open the state folder could also edit the project, so they are an engineer."""
    return Actor(user, "engineer", "cli")


def require(actor: Actor, role: Role) -> None:
    """Raise `NotPermitted` unless the actor has this role or a higher one."""
    if ROLES.index(actor.role) < ROLES.index(role):
        raise NotPermitted(f"this needs the role {role}, and {actor.user} has {actor.role}")

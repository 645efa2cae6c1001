"""Send only what has changed of a status's long tables.

A status goes out five times a second, and most of it is the settings of every block, which seldom
change. Each end of a socket keeps the last status that went through it.
"""

from dataclasses import replace
from typing import Any, TypeVar

from scanrig.messaging.status import ProgramStatus

SHORTEST = 50
"""A table with fewer entries is quicker to send than to compare."""

AnyStatus = TypeVar("AnyStatus", bound=ProgramStatus)


class _Changes(dict[str, Any]):
    """Stands for the same table of the status before, with these entries replaced."""


def abridged(status: AnyStatus, before: ProgramStatus | None) -> AnyStatus:
    """What to send to a process whose last status was `before`."""
    short: dict[str, Any] = {}
    for field, table in vars(status).items():
        if isinstance(table, dict) and len(table) >= SHORTEST:
            earlier = getattr(before, field, None) or {}
            if table is earlier:
                short[field] = _Changes()
            elif list(table) == list(earlier):
                pairs = zip(table.items(), earlier.values(), strict=True)
                short[field] = _Changes(
                    entry for entry, old in pairs if entry[1] is not old and entry[1] != old
                )
    return replace(status, **short) if short else status


def completed(status: AnyStatus, before: ProgramStatus | None) -> AnyStatus:
    """The inverse of `abridged`. A table with no change is the very same one as in `before`."""
    whole: dict[str, Any] = {
        field: {**getattr(before, field), **table} if table else getattr(before, field)
        for field, table in vars(status).items()
        if type(table) is _Changes
    }
    return replace(status, **whole) if whole else status

"""What differs between two projects, key by key."""

from collections.abc import Iterator, Mapping
from typing import Any

from scanrig.core.program import Program
from scanrig.project.loading import Project


def difference(old: Project, new: Project) -> tuple[dict[str, Any], dict[str, Any]]:
    """The dotted keys that differ: with their old values, and with their new ones."""
    before, after = (dict(_flat(project.document)) for project in (old, new))
    return (
        {key: value for key, value in before.items() if key not in after or after[key] != value},
        {key: value for key, value in after.items() if key not in before or before[key] != value},
    )


def edited_blocks(old: Program, new: Program) -> list[str]:
    """The blocks of a user's own type whose file has been edited."""
    return [
        name
        for name, runner in new.runners.items()
        if (was := old.runners.get(name))
        and was.spec.type == runner.spec.type
        and type(was.block) is not type(runner.block)
    ]


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value

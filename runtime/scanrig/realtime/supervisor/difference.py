"""What differs between two projects, key by key."""

from collections.abc import Iterator, Mapping
from typing import Any

from scanrig.core.layout import Layout
from scanrig.project.loading import Project


def difference(old: Project, new: Project) -> tuple[dict[str, Any], dict[str, Any]]:
    """The dotted keys that differ: with their old values, and with their new ones."""
    before, after = (dict(_flat(project.document)) for project in (old, new))
    return (
        {key: value for key, value in before.items() if key not in after or after[key] != value},
        {key: value for key, value in after.items() if key not in before or before[key] != value},
    )


def edited_blocks(old: Layout, new: Layout) -> list[str]:
    """The blocks of a user's own type whose file has been edited."""
    return [
        name
        for name, block in new.blocks.items()
        if (was := old.blocks.get(name))
        and was.spec.type == block.spec.type
        and was.code != block.code
    ]


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value

"""What a segment says of itself, so that it needs neither its neighbours nor the project file."""

import hashlib
import platform
import posixpath
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, TypeAlias

from pydantic import BaseModel

from scanrig.core.names import device_signal
from scanrig.core.schema.devices import HEALTH_TAGS
from scanrig.project.catalog import SHIPPED
from scanrig.project.loading import Project

Cause: TypeAlias = Literal["start", "reload", "gap", "periodic"]
"""Why there is a snapshot. Only a periodic one follows from the scans before it."""


class Head(BaseModel, frozen=True, defer_build=True):
    """The first frame of a segment."""

    path: str
    """Where the project file was."""
    document: dict[str, Any]
    """The project, with its overlays and settings."""
    files: dict[str, str]
    """The SHA-256 of each file beside the project that is its code, or that a block names."""
    sources: dict[str, str] = {}
    """The code as it was loaded, with a character for each byte. Release 0.1 did not keep it."""
    software: dict[str, str]
    inputs: list[str]
    """Scans name an input by its place in this list."""
    outputs: list[str]
    cause: Cause = "start"
    """That of the first snapshot."""
    lost: str = ""
    """Why scans are missing before this segment, if any are."""
    began: float | None = None
    """The Unix time of control's start or reload. A stored state names its recording by this."""

    def kept(self) -> dict[str, bytes]:
        """The source of each of the user's files."""
        return {name: text.encode("latin-1", "replace") for name, text in self.sources.items()}


def head_of(project: Project) -> Head:
    """Call it when control has just loaded the project, since it hashes files that blocks name."""
    spec = project.spec
    code = project.catalog.code
    named = {
        posixpath.join(it.folder, text)
        for it in spec.blocks.values()
        for text in texts_in(it.params)
    }
    health = [device_signal(device, key) for device in spec.devices for key in HEALTH_TAGS]
    return Head(
        path=str(project.path),
        document=project.document,
        files={
            name: found
            for name in sorted(named)
            if "." in name and (found := fingerprint(project.folder / name))
        }
        | code.hashes(),
        sources={name: source.decode("latin-1") for name, source in code.files.items()},
        software=software(),
        inputs=[name for name, tag in spec.tags.items() if tag.input] + health,
        outputs=[name for name, tag in spec.tags.items() if tag.output],
    )


def is_repeatable(project: Project, head: Head) -> bool:
    """Whether a replay is sure to give the state that the run had.

    A user's block may read a clock, a file that a block reads may be edited, and the blocks of a
    separate task are not run again.
    """
    if any(task.separate for task in project.spec.tasks.values()):
        return False
    packages = {block.code.partition(".")[0] for block in project.layout.blocks.values()}
    return packages <= set(SHIPPED) and head.files.keys() <= head.sources.keys()


def fingerprint(path: Path) -> str | None:
    """A file's SHA-256, or None if there is no such file to read."""
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


@cache
def software() -> dict[str, str]:
    """What the last bit of a result may depend on."""
    found = {name: version(name) for name in ("scanrig", "numpy", "scipy")}
    return found | {
        "Python": platform.python_version(),
        "machine": f"{platform.system()} {platform.machine()}",
    }


def texts_in(item: Any) -> Iterator[str]:
    """Every string in a document. Any of them may name a file."""
    if isinstance(item, str):
        yield item
    elif isinstance(item, dict | list):
        for inner in item.values() if isinstance(item, dict) else item:
            yield from texts_in(inner)

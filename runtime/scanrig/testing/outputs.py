"""The files that a test run or a sweep writes."""

import os
from collections.abc import Iterable
from pathlib import Path

from scanrig.core.errors import InputError
from scanrig.testing.files import Source


def check_writable(paths: Iterable[Path | None], sources: Iterable[Source]) -> None:
    """Make their folders, and refuse now what would fail only after a long run."""
    taken = {path.resolve() for it in sources for path in (it.path, it.project_path)}
    for path in filter(None, paths):
        try:
            if path.resolve() in taken or path.suffix == ".toml":
                raise InputError(f"{path}: that would overwrite another file; choose a new name")
            taken.add(path.resolve())
            if path.is_dir():
                raise InputError(f"{path}: this is a folder; name a file")
            path.parent.mkdir(parents=True, exist_ok=True)
            if not os.access(path if path.exists() else path.parent, os.W_OK):
                raise InputError(f"{path}: cannot write it: Permission denied")
        except OSError as error:
            raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def write_text(path: Path, text: str) -> None:
    """Write a report."""
    try:
        path.write_text(text, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None

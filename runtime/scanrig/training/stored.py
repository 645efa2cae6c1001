"""The files that the trainer keeps: JSON with a version and a checksum, written whole or not."""

import json
import os
from hashlib import sha256
from pathlib import Path
from typing import Any

from scanrig.core.errors import InputError, RunError, other_format
from scanrig.records.locking import open_private, sync_folder

LARGEST = 200_000_000
"""Bytes."""


def digest(content: Any) -> str:
    """A checksum that does not depend on the order of keys, or on the spacing."""
    return sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()


def write_stored(path: Path, version: int, content: dict[str, Any]) -> None:
    """Blocks until it is on the disk, or raises `RunError`."""
    text = json.dumps({"format": version, "sha256": digest(content), "content": content})
    if len(text) > LARGEST:
        raise RunError(f"{path.name}: larger than the limit of {LARGEST:,} bytes")
    coming = path.with_suffix(".coming")
    try:
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with open(coming, "w", encoding="ascii", opener=open_private) as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        coming.replace(path)
        sync_folder(path.parent)
    except OSError as error:
        raise RunError(f"cannot write {path.name}: {error.strerror}") from None


def read_stored(path: Path, version: int) -> dict[str, Any]:
    """The content, or `InputError`."""
    try:
        if path.stat().st_size > LARGEST:
            raise InputError(f"{path.name}: larger than the limit of {LARGEST:,} bytes")
        stored = json.loads(path.read_bytes())
        if (found := stored["format"]) != version:
            raise InputError(f"{path.name}: {other_format(found, version)}")
        if stored["sha256"] != digest(stored["content"]):
            raise InputError(f"{path.name}: it is damaged; its checksum is wrong")
        return dict(stored["content"])
    except OSError as error:
        raise InputError(f"{path.name}: cannot read it: {error.strerror}") from None
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path.name}: it is damaged; it is cut short or overwritten") from None

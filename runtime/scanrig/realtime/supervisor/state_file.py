"""The files that hold control's state: their format, and how they are written and read.

The folder holds two generations of the state, each written whole or not at all, and a mark that
says how far the newer one can be trusted. `memory.py` decides when to write them.
"""

import json
import os
import zlib
from base64 import b64decode, b64encode
from contextlib import suppress
from enum import StrEnum
from functools import cache
from hashlib import sha256
from pathlib import Path
from time import strftime
from typing import Any, NamedTuple

import structlog
from pydantic_core import PydanticSerializationError, to_json

from scanrig.core.errors import InputError, other_format
from scanrig.records.locking import open_private, sync_folder

FORMAT = 2
"""Format 1 had the state as plain JSON, and no `recorded`."""
CURRENT, PREVIOUS, _COMING = "state.json", "state.previous.json", "state.coming.json"

_last_outline: tuple[dict[str, Any], bytes] = ({}, b"{}")


class State(NamedTuple):
    """All that a restart needs."""

    project: str
    """The project's name."""
    wall: float
    boot: str
    """Which boot of the machine `uptime` counts from. Empty if that is not known."""
    uptime: float
    clock: float
    reason: str
    """Why control is stopped, if it is."""
    outline: dict[str, Any]
    snapshot: dict[str, Any]
    recorded: float | None = None
    """The `Head.began` of the recording that may hold later scans."""


class Mark(StrEnum):
    """How far the stored state can be trusted, as the name of an empty file beside it.

    Renaming that file takes no room, so it works on a full disk, and it is quicker than a write.
    """

    ENDED = "run.ended"
    """The run has ended in good order."""
    OPEN = "run.open"
    """The run goes on, or was cut short."""
    BEHIND = "run.behind"
    """The stored state lacks a stop or a trip."""


class Found(NamedTuple):
    """What a folder held."""

    state: State | None
    damage: str


def write_state(folder: Path, state: State) -> None:
    """Blocks until it is on the disk, or raises `OSError` and leaves the last one in place."""
    plain = _state_as_json(state)
    if b'"$unstorable"' in plain:
        _warn_of_unstorable()
    # As text, so that a release which reads only format 1 can tell it from damage.
    body = f'"{b64encode(zlib.compress(plain, 1)).decode()}"'
    text = (
        f'{{"format":{FORMAT},"sha256":"{sha256(body.encode()).hexdigest()}","state":\n{body}\n}}\n'
    )
    with open(folder / _COMING, "w", encoding="ascii", opener=open_private) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    with suppress(FileNotFoundError):
        (folder / CURRENT).replace(folder / PREVIOUS)
    (folder / _COMING).replace(folder / CURRENT)
    sync_folder(folder)


def _state_as_json(state: State) -> bytes:
    """The outline takes half of the time, and only a reload replaces it, so its text is kept."""
    global _last_outline
    fields, (known, text) = state._asdict(), _last_outline
    if (outline := fields.pop("outline")) is not known:
        text = _as_json(outline)
        _last_outline = outline, text
    return b'{"outline":%b,%b' % (text, _as_json(fields).removeprefix(b"{"))


def _as_json(table: dict[str, Any]) -> bytes:
    try:
        # Five times as fast as `json`, and a command waits for it.
        return to_json(table, inf_nan_mode="constants")
    except PydanticSerializationError:
        # It refuses text that is no valid Unicode, as a device or a file name may give.
        return json.dumps(table).encode()


@cache
def _warn_of_unstorable() -> None:
    fix = "keep it as numbers, text, arrays, lists or dicts"
    structlog.get_logger().warning("a restart will lose state that cannot be stored", fix=fix)


def read_state(folder: Path) -> Found:
    """The newest state that is whole. A damaged file is set aside, for whoever wants to look."""
    if not (folder / CURRENT).exists():
        # The writer was cut off between its two renames.
        with suppress(OSError, ValueError):
            state = _read_file(folder / _COMING)
            (folder / _COMING).replace(folder / CURRENT)
            return Found(state, "")
        if not (folder / PREVIOUS).exists():
            return Found(None, "")
    damage: list[str] = []
    for path in (folder / CURRENT, folder / PREVIOUS):
        try:
            return Found(_read_file(path), "; ".join(damage))
        except OSError as error:
            damage.append(f"{path.name}: {error.strerror}")
        except ValueError as error:
            damage.append(f"{path.name}: {error}")
        with suppress(OSError):
            path.replace(path.with_suffix(f".damaged-{strftime('%Y%m%d-%H%M%S')}"))
    return Found(None, "; ".join(damage))


def write_mark(folder: Path, mark: Mark) -> None:
    """Blocks until it is on the disk, or raises `OSError`."""
    for other in Mark:
        if other != mark:
            with suppress(FileNotFoundError):
                (folder / other).replace(folder / mark)
    if not (folder / mark).exists():
        os.close(open_private(folder / mark, os.O_WRONLY))
    sync_folder(folder)


def read_mark(folder: Path) -> Mark | None:
    """None for a folder that is new, a backup, or last used by scanrig 0.1.0."""
    return next((mark for mark in reversed(Mark) if (folder / mark).exists()), None)


def _read_file(path: Path) -> State:
    try:
        head, body, *_ = path.read_text("ascii").split("\n")
        label = json.loads(head + "0}")
        version, whole = label["format"], label["sha256"] == sha256(body.encode()).hexdigest()
    except (ValueError, LookupError, TypeError, RecursionError):
        raise ValueError("it is cut short or overwritten") from None
    if not whole:
        raise ValueError("its checksum is wrong")
    if version not in (1, FORMAT):
        raise InputError(f"{path}: {other_format(version, FORMAT)}")
    if (version == FORMAT) != body.startswith('"'):
        raise ValueError("it is not of the format that it names")
    return State(**json.loads(zlib.decompress(b64decode(body)) if version == FORMAT else body))

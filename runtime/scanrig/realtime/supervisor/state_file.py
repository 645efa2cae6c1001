"""The retained state on disk: two generations, each written whole or not at all."""

import json
import os
import time
from contextlib import suppress
from enum import StrEnum
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

from scanrig.core.errors import InputError, other_format
from scanrig.records.locking import open_private, sync_folder

FORMAT = 1
CURRENT, PREVIOUS, _COMING = "state.json", "state.previous.json", "state.coming.json"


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
    body = json.dumps(state._asdict(), separators=(",", ":"))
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


def read_state(folder: Path) -> Found:
    """The newest state that is whole. A damaged file is set aside, for whoever wants to look."""
    if not (folder / CURRENT).exists():
        # The writer was cut off between its two renames.
        with suppress(OSError, ValueError):
            state = _read(folder / _COMING)
            (folder / _COMING).replace(folder / CURRENT)
            return Found(state, "")
        if not (folder / PREVIOUS).exists():
            return Found(None, "")
    damage: list[str] = []
    for path in (folder / CURRENT, folder / PREVIOUS):
        try:
            return Found(_read(path), "; ".join(damage))
        except OSError as error:
            damage.append(f"{path.name}: {error.strerror}")
        except ValueError as error:
            damage.append(f"{path.name}: {error}")
        with suppress(OSError):
            path.replace(path.with_suffix(f".damaged-{time.strftime('%Y%m%d-%H%M%S')}"))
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


def _read(path: Path) -> State:
    try:
        head, body, *_ = path.read_text("ascii").split("\n")
        label = json.loads(head + "0}")
        version, whole = label["format"], label["sha256"] == sha256(body.encode()).hexdigest()
    except (ValueError, LookupError, TypeError, RecursionError):
        raise ValueError("it is cut short or overwritten") from None
    if not whole:
        raise ValueError("its checksum is wrong")
    if version != FORMAT:
        raise InputError(f"{path}: {other_format(version, FORMAT)}")
    return State(**json.loads(body))

"""Let one process at a time change a file, and make a new name outlast a power cut."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from errno import ETIMEDOUT
from pathlib import Path

PATIENCE = 10.0

if sys.platform == "win32":
    import msvcrt

    def _take(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
else:
    import fcntl

    def _take(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def locked(path: Path, patience: float = PATIENCE) -> Iterator[None]:
    """Hold the lock of a file, or raise `OSError`. A process that dies lets go of it."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    path = path.with_suffix(".lock")
    # A lock needs no writing, so one that is there can be taken on a read-only disk too.
    read_only = os.access(path, os.R_OK) and not os.access(path, os.W_OK)
    descriptor = os.open(path, os.O_RDONLY) if read_only else open_private(path, os.O_RDWR)
    try:
        deadline = time.monotonic() + patience
        while True:
            with suppress(BlockingIOError, PermissionError):
                _take(descriptor)
                break
            if time.monotonic() > deadline:
                raise OSError(ETIMEDOUT, f"another process has held it for {patience:g} s")
            time.sleep(0.002)
        yield
    finally:
        os.close(descriptor)


def open_private(path: Path | str, flags: int) -> int:
    """Open a file, and if it is new let only the folder's owner read it."""
    folder, flags = Path(path).parent.stat(), flags | os.O_CREAT
    if sys.platform == "win32" or os.geteuid() != 0 or folder.st_uid == 0:
        return os.open(path, flags, 0o600)
    # After `sudo scanrig users add`, the service must still be able to open its own files. A link
    # in its folder must not lead root to another's.
    descriptor = os.open(path, flags | os.O_NOFOLLOW, 0o600)
    found = os.fstat(descriptor)
    if not found.st_size and found.st_nlink == 1:
        with suppress(OSError):
            os.fchown(descriptor, folder.st_uid, folder.st_gid)
    return descriptor


def replace_file(path: Path, text: str) -> None:
    """Give a private file a new content. A power cut leaves the old one or the new one, whole."""
    coming = path.with_suffix(".coming")
    with open(coming, "w", encoding="utf-8", opener=open_private) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    coming.replace(path)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Put a folder's list of names on the disk."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

"""The files of a recording: append to the newest, and remove the oldest to stay within a size."""

import errno
import os
from collections import deque
from contextlib import suppress
from pathlib import Path

from scanrig.records.locking import open_private, sync_folder
from scanrig.records.recording.frames import segment_name, segments_in

# However small a file is, it takes this much of a disk.
_BLOCK = 4096


class Ring:
    """Each call blocks until the disk has it, or raises `OSError`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._older: deque[tuple[Path, int]] = deque()
        self._held = 0
        self._open: tuple[Path, int] | None = None
        self._size = 0

    def append(self, data: bytes, max_size: int) -> None:
        """Add to the open segment, or begin one. After an error no segment is open."""
        try:
            path, descriptor = self._open or self._begin()
            while self._older and self._held + self._size + len(data) > max_size:
                self._older[0][0].unlink(missing_ok=True)
                self._held -= self._older.popleft()[1]
            left = memoryview(data)
            while left:
                left = left[os.write(descriptor, left) :]
            os.fsync(descriptor)
            if not (path.exists() and os.path.samestat(os.fstat(descriptor), path.stat())):
                raise OSError(errno.ENOENT, f"{path.name} was removed")
            if not self._size:
                sync_folder(self._folder)
            self._size += len(data)
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        """End the open segment. One that was never written whole is removed."""
        if self._open:
            (path, descriptor), self._open = self._open, None
            with suppress(OSError):
                os.close(descriptor)
                if not self._size:
                    path.unlink()

    def _begin(self) -> tuple[Path, int]:
        self._folder.mkdir(mode=0o700, exist_ok=True)
        paths = segments_in(self._folder)
        self._older = deque((path, max(path.stat().st_size, _BLOCK)) for path in paths)
        self._held, self._size = sum(size for _, size in self._older), 0
        path = self._folder / segment_name(int(paths[-1].stem) + 1 if paths else 1)
        flags = os.O_WRONLY | os.O_EXCL | getattr(os, "O_BINARY", 0)
        self._open = path, open_private(path, flags)
        return self._open

"""The history's newest rows, in a file beside the database.

SQLite writes several pages twice for each commit, however small. Here a write costs only its own
pages, and the next block's rows reuse them, so the file system has nothing to note either.

An entry begins on a page of its own, so a torn write cannot harm an earlier one. Its checksum goes
on from the one before, and the first from a seed that names the last row in the database. So once
the database has taken the rows over, nothing in the file counts any more.
"""

import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from scanrig.records.locking import open_private, sync_folder

FILE = "history.tail"

_PAGE = 4096
_CHECKSUM = struct.Struct("<I")
_FIELDS = struct.Struct("<ddIII")
"""`since`, `last`, `rows`, and the sizes of `times` and `cells`, which follow."""
_sync = getattr(os, "fdatasync", os.fsync)


class TailEntry(NamedTuple):
    """A packed strip, which has the columns of the one before it."""

    since: float
    last: float
    rows: int
    times: bytes
    cells: bytes


def read_tail_file(folder: Path) -> bytes:
    """The file's content. Read it before the database, or rows on their way there are missed."""
    with suppress(FileNotFoundError, NotADirectoryError):
        return (folder / FILE).read_bytes()
    return b""


def entries_in(content: bytes, seed: int) -> list[TailEntry]:
    """The entries that are whole, and that go on from the row which `seed` names."""
    return _parse(content, seed)[0]


class TailFile:
    """Adds entries to the file. Its calls raise `OSError`."""

    def __init__(self, folder: Path, content: bytes, seed: int) -> None:
        """Go on after the entries that `entries_in` finds."""
        self.entries, self.size, self._checksum = _parse(content, seed)
        self._path = folder / FILE
        self._file: BinaryIO | None = None

    @property
    def displaced(self) -> bool:
        """Whether the file has been moved away or replaced since it was first written."""
        with suppress(FileNotFoundError):
            return bool(
                self._file
                and not os.path.samestat(os.fstat(self._file.fileno()), self._path.stat())
            )
        return True

    def add(self, entry: TailEntry) -> None:
        """Blocks until the entry is on the disk."""
        if self._file is None:
            self._file = open(self._path, "r+b", buffering=0, opener=open_private)  # noqa: SIM115
            sync_folder(self._path.parent)
        body = _FIELDS.pack(*entry[:3], len(entry.times), len(entry.cells))
        body += entry.times + entry.cells
        checksum = zlib.crc32(body, self._checksum)
        stored = _CHECKSUM.pack(checksum) + body
        left = memoryview(stored.ljust(_whole_pages(len(stored)), b"\0"))
        self._file.seek(self.size)
        while left:
            left = left[self._file.write(left) :]
        _sync(self._file.fileno())
        self.entries.append(entry)
        self.size, self._checksum = self._file.tell(), checksum

    def begin_again(self, seed: int) -> None:
        """Write over the entries from now on. The database must have them on the disk."""
        self.entries, self.size, self._checksum = [], 0, seed

    def take_back(self, size: int) -> None:
        """Remove what was added since the file had this `size`. Only `close` may follow."""
        if self._file:
            with suppress(OSError):
                self._file.truncate(size)

    def close(self, *, remove: bool) -> None:
        """End. The file may be removed once the database has all of its entries."""
        remove = remove and not self.displaced
        file, self._file = self._file, None
        if file:
            file.close()
        if remove:
            with suppress(OSError):
                self._path.unlink()


def _parse(content: bytes, checksum: int) -> tuple[list[TailEntry], int, int]:
    """The entries, where the next would begin, and the last one's checksum."""
    entries, at = [], 0
    while (times_at := at + _CHECKSUM.size + _FIELDS.size) <= len(content):
        since, last, rows, times, cells = _FIELDS.unpack_from(content, at + _CHECKSUM.size)
        cells_at, end = times_at + times, times_at + times + cells
        found = zlib.crc32(content[at + _CHECKSUM.size : end], checksum)
        if not rows or (found,) != _CHECKSUM.unpack_from(content, at):
            break
        packed = content[times_at:cells_at], content[cells_at:end]
        entries.append(TailEntry(since, last, rows, *packed))
        at, checksum = _whole_pages(end), found
    return entries, at, checksum


def _whole_pages(size: int) -> int:
    return size + -size % _PAGE

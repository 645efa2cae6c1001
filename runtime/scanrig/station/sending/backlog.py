"""The MQTT messages that the broker has not taken yet: in memory, and on disk once they wait."""

import json
import os
import sqlite3
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from scanrig.core.errors import InputError, other_format
from scanrig.records.locking import open_private

FILE = "mqtt.sqlite"
FORMAT = 1
STORE_AFTER = 5.0
"""Seconds for which a message waits in memory alone. A broker that is well takes it sooner."""
MOST_IN_MEMORY = 20 * 10**6
"""Characters of topics and payloads, for when the disk fails too."""
AT_ONCE = 500
"""About so many messages are handed to the broker before its answers are awaited."""

_ROW_OVERHEAD = 32
_TABLE = "CREATE TABLE parcels (number INTEGER PRIMARY KEY, count INTEGER, messages BLOB)"

Message = tuple[str, str]
"""A topic below the project's, and its payload."""


class _Parcel(NamedTuple):
    number: int
    since: float
    messages: list[Message]
    size: int


class Backlog:
    """First in, first out, for one thread. All that is on disk is older than what is in memory.

    The file exists only while it holds something. Trouble with it is in `trouble`, never raised.
    """

    def __init__(self, folder: Path, max_size: int) -> None:
        """`max_size` is in bytes."""
        self.waiting = self.lost = 0
        """How many messages it holds, and how many have had to make way."""
        self.trouble = ""
        self._path, self._max_size = folder / FILE, max_size
        self._memory: deque[_Parcel] = deque()
        self._in_memory = self._on_disk = self._stored = self._last_number = self._taken = 0
        self._next_try, self._is_barred = float("-inf"), False
        self._database: sqlite3.Connection | None = None
        if os.path.exists(self._path):  # noqa: PTH110  # It never raises, whatever the folder is.
            with self._disk():
                self._open()
            if not self._database and os.path.exists(self._path):  # noqa: PTH110
                # Its numbers are not known, so anything added might take the place of its own.
                self._is_barred = True

    def add(self, now: float, messages: list[Message]) -> None:
        """Take in messages, at a time in seconds on any steady clock."""
        for start in range(0, len(messages), AT_ONCE):
            part = messages[start : start + AT_ONCE]
            size = sum(len(topic) + len(payload) for topic, payload in part)
            self._last_number += 1
            self._memory.append(_Parcel(self._last_number, now, part, size))
            self._in_memory += size
        while self._in_memory > MOST_IN_MEMORY:
            self.lost += len(self._pop().messages)
        self._count()

    def oldest(self) -> tuple[int, list[Message]]:
        """The next messages to send, and the number to give `taken` once the broker has them."""
        last, found = 0, list[Message]()
        for number, messages in self._in_order():
            last = number
            found += messages
            if len(found) >= AT_ONCE:
                break
        return last, found

    def taken(self, number: int) -> None:
        """Forget the messages up to a number that `oldest` gave."""
        self._taken = number
        while self._memory and self._memory[0].number <= number:
            self._pop()
        if database := self._database:
            with self._disk():
                with database:
                    self._delete(database, number)
                if not self._stored:
                    self.close()
                    self._path.unlink(missing_ok=True)
        elif not self._memory and not self._is_barred:
            self.trouble = ""
        self._count()

    def store(self, now: float | None = None) -> None:
        """Move all of memory to the disk if some of it has waited too long, or with no time now."""
        if not self._memory or self._is_barred:
            return
        if now is not None and now < max(self._memory[0].since + STORE_AFTER, self._next_try):
            return
        self._next_try = (now or 0.0) + STORE_AFTER
        with self._disk():
            database = self._database or self._open()
            rows = [
                (it.number, len(it.messages), zlib.compress(json.dumps(it.messages).encode()))
                for it in self._memory
            ]
            coming = sum(len(row[2]) + _ROW_OVERHEAD for row in rows)
            with database:
                lost = self._make_room(database, coming)
                database.executemany("INSERT OR REPLACE INTO parcels VALUES (?, ?, ?)", rows)
            self.lost += lost
            self._on_disk += coming
            self._stored += sum(row[1] for row in rows)
            self._memory.clear()
            self._in_memory = 0
        self._count()

    def close(self) -> None:
        """Let go of the file."""
        database, self._database = self._database, None
        self._on_disk = self._stored = 0
        if database:
            database.close()

    def _in_order(self) -> Iterator[tuple[int, list[Message]]]:
        rows: list[tuple[int, int]] | None = None if self._stored else []
        if database := self._database:
            with self._disk():
                query = "SELECT number, count FROM parcels WHERE number > ? ORDER BY number LIMIT ?"
                rows = database.execute(query, (self._taken, AT_ONCE)).fetchall()
        for number, count in rows or ():
            try:
                assert database
                query = "SELECT messages FROM parcels WHERE number = ?"
                (packed,) = database.execute(query, (number,)).fetchone()
                messages = [(topic, text) for topic, text in json.loads(zlib.decompress(packed))]
            except (sqlite3.Error, zlib.error, ValueError, TypeError):
                messages, self.lost = [], self.lost + count
            yield number, messages
        # While the file cannot be read, what is in memory must not overtake it.
        if rows == []:
            yield from ((it.number, it.messages) for it in self._memory)

    def _open(self) -> sqlite3.Connection:
        os.close(open_private(self._path, os.O_RDWR))
        database = sqlite3.connect(self._path)
        try:
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if not version:
                database.executescript(f"BEGIN; {_TABLE}; PRAGMA user_version = {FORMAT}; COMMIT")
            elif version != FORMAT:
                raise InputError(other_format(version, FORMAT))
            (last,) = database.execute("SELECT coalesce(max(number), 0) FROM parcels").fetchone()
            self._measure(database)
        except Exception:
            database.close()
            raise
        self._database, self._last_number = database, max(self._last_number, last)
        return database

    def _measure(self, database: sqlite3.Connection, up_to: int | None = None) -> tuple[int, int]:
        """The messages and the bytes up to a number. With none, count the whole file anew."""
        query = "SELECT total(count), total(length(messages) + ?) FROM parcels WHERE number <= ?"
        limit = 2**62 if up_to is None else up_to
        count, size = map(int, database.execute(query, (_ROW_OVERHEAD, limit)).fetchone())
        if up_to is None:
            self._stored, self._on_disk = count, size
            self._count()
        return count, size

    def _delete(self, database: sqlite3.Connection, up_to: int) -> int:
        count, size = self._measure(database, up_to)
        database.execute("DELETE FROM parcels WHERE number <= ?", (up_to,))
        self._stored, self._on_disk = self._stored - count, self._on_disk - size
        return count

    def _make_room(self, database: sqlite3.Connection, size: int) -> int:
        """Returns how many messages had to go. The file's own size counts, with its slack."""
        lost = 0
        while self._stored and _bytes_in_use(database) + 2 * size > self._max_size:
            (first,) = database.execute("SELECT min(number) FROM parcels").fetchone()
            lost += self._delete(database, first)
        return lost

    def _pop(self) -> _Parcel:
        parcel = self._memory.popleft()
        self._in_memory -= parcel.size
        return parcel

    def _count(self) -> None:
        self.waiting = self._stored + sum(len(it.messages) for it in self._memory)

    @contextmanager
    def _disk(self) -> Iterator[None]:
        try:
            yield
        except (OSError, InputError, sqlite3.OperationalError) as error:
            self.trouble = f"cannot use {FILE}: {getattr(error, 'strerror', None) or error}"
            # What was rolled back is still there.
            with suppress(sqlite3.Error):
                if self._database:
                    self._measure(self._database)
        except sqlite3.DatabaseError:
            self.lost += self._stored
            self.trouble = f"{FILE} was damaged, and is kept as mqtt.damaged"
            self.close()
            with suppress(OSError):
                self._path.replace(self._path.with_suffix(".damaged"))
        else:
            self.trouble = ""


def _bytes_in_use(database: sqlite3.Connection) -> int:
    pages, free, size = (
        int(database.execute(f"PRAGMA {it}").fetchone()[0])
        for it in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * size

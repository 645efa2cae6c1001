"""Write strips and events to the historian's file, and keep it within its limits."""

import os
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from scanrig.core.layout import Layout
from scanrig.core.schema.history import HistorySpec
from scanrig.messaging.messages import Rewound, Update
from scanrig.records import database as tables
from scanrig.records import strips
from scanrig.records.database import SERIES_BITS
from scanrig.records.locking import open_private
from scanrig.records.strips import HIGH, LOW, Strip
from scanrig.records.tail import TailEntry, TailFile, read_tail_file

BLOCK_ROWS = 256
BLOCK_CELLS = 2**20
"""With thousands of columns a block has fewer rows, so that it stays small in memory."""
LONGEST_TEXT = 2000

_PAGE = 8192
# Seconds by which two processes may differ about the time of one event.
_SAME_MOMENT = 0.1
_DELETED_AT_ONCE = 20_000


class StoredEvent(NamedTuple):
    """An event at a Unix time."""

    time: float
    kind: str
    name: str
    state: str
    text: str
    priority: str | None = None


Item: TypeAlias = Strip | StoredEvent | Rewound


def stored_events(update: Update, layout: Layout) -> list[StoredEvent]:
    """An update's events, as the log holds them."""
    alarms, events = layout.alarms, []
    for time, kind, name, state, text in update.events:
        priority = alarms[name].priority if kind == "alarm" and name in alarms else None
        events.append(StoredEvent(update.epoch + time, kind, name, state, text, priority))
    return events


class Store:
    """For one thread. Its calls raise what SQLite and the disk raise; close it after an error."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / tables.FILE
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Closing a descriptor of an existing file would drop the locks of this process's readers.
        if not self._path.exists():
            os.close(open_private(self._path, os.O_RDWR))
        self._identity = self._path.stat()
        self._database = database = sqlite3.connect(self._path, isolation_level=None)
        try:
            found = tables.format_of(database, self._path)
            if not found:
                database.executescript(f"PRAGMA page_size = {_PAGE}; PRAGMA auto_vacuum = FULL")
            database.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF;"
                "PRAGMA wal_autocheckpoint = 256; PRAGMA journal_size_limit = 4000000"
            )
            if not found:
                database.executescript(tables.TABLES)
            elif found < tables.FORMAT:
                self._upgrade()
            # A page that is spilled in the midst of a transaction may have to be written again.
            database.execute("PRAGMA cache_spill = OFF")
            self._series = tables.read_series(database)
            self._tail = TailFile(folder, read_tail_file(folder), tables.tail_seed(database))
        except BaseException:
            database.close()
            raise
        self._table_has_changed = False
        """The open transaction has changed the table `tail`, so the file does not go on from it."""
        self._wrote_last = False
        """The last `write` was this store's, and it went well."""

    @property
    def displaced(self) -> bool:
        """Whether a file has been moved away or replaced since it was opened."""
        is_same = self._path.exists() and os.path.samestat(self._identity, self._path.stat())
        return not is_same or self._tail.displaced

    def write(self, items: Sequence[Item], spec: HistorySpec) -> None:
        """Store all of the items or none, and let the oldest history make way."""
        with self._changing_the_tail():
            run: list[Strip] = []
            for item in items:
                if isinstance(item, StoredEvent):
                    self._add_event(item)
                    continue
                if run and not (isinstance(item, Strip) and item.follows(run[-1])):
                    self._append(strips.join(run))
                    run = []
                if isinstance(item, Strip):
                    run.append(item)
                else:
                    self._rewind(item.wall)
            if run:
                self._append(strips.join(run))
            self._prune(spec)

    def add_missing(self, events: Sequence[StoredEvent]) -> None:
        """Store those of the events that are not stored yet."""
        query = """SELECT id FROM events WHERE time BETWEEN ? AND ?
                   AND kind = ? AND name = ? AND state = ? ORDER BY id"""
        matched: set[int] = set()
        missing = []
        for event in events:
            moment = event.time - _SAME_MOMENT, event.time + _SAME_MOMENT
            rows = self._database.execute(query, (*moment, event.kind, event.name, event.state))
            if alike := [number for (number,) in rows if number not in matched]:
                matched.add(alike[0])
            else:
                missing.append(event)
        with self._database:
            self._database.execute("BEGIN IMMEDIATE")
            for event in missing:
                self._add_event(event)

    def close(self) -> None:
        """End. If all went well, the database alone then holds the whole history."""
        with closing(self._database):
            try:
                if self._wrote_last and self._tail.entries:
                    with self._changing_the_tail():
                        for entry in self._tail.entries:
                            self._add_to_table(entry, None)
            finally:
                self._tail.close(remove=self._wrote_last)
            if self.displaced:
                # SQLite would leave the last minutes behind, in the log under the old name.
                self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def _upgrade(self) -> None:
        try:
            self._database.executescript(tables.REORDER_SUMMARIES)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_FULL:
                raise
            # The old order only wears the disk more, which is better than no history.
            self._database.rollback()
            self._database.execute(f"PRAGMA user_version = {tables.FORMAT}")

    @contextmanager
    def _changing_the_tail(self) -> Iterator[None]:
        """A transaction that covers the tail's file too."""
        size, self._wrote_last, self._table_has_changed = self._tail.size, False, False
        try:
            with self._database:
                self._database.execute("BEGIN IMMEDIATE")
                yield
                seed = tables.tail_seed(self._database)
        except BaseException:
            # The same rows will be given again.
            self._tail.take_back(size)
            raise
        if self._table_has_changed:
            self._tail.begin_again(seed)
        self._wrote_last = True

    def _add_event(self, event: StoredEvent) -> None:
        text = event.text[:LONGEST_TEXT].encode(errors="replace").decode()
        self._database.execute(
            "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)",
            (*event._replace(text=text), self._recorded()),
        )

    def _append(self, strip: Strip) -> None:
        execute, names = self._database.execute, tables.pack_names(strip)
        waiting, last = execute("SELECT total(rows), max(last) FROM tail").fetchone()
        for entry in self._tail.entries:
            waiting, last = waiting + entry.rows, entry.last
        if waiting:
            (earlier,) = execute("SELECT names FROM tail ORDER BY id LIMIT 1").fetchone()
            if last != strip.since or zlib.decompress(earlier) != zlib.decompress(names):
                self._seal_tail()
                waiting = 0
        for name in strip.names:
            if name not in self._series:
                added = execute("INSERT INTO series (name) VALUES (?)", (name,))
                self._series[name] = added.lastrowid or 0
        size = min(BLOCK_ROWS, max(8, BLOCK_CELLS // len(strip.names)))
        if waiting + len(strip) >= size:
            if tail := self._take_tail():
                strip, waiting = strips.join([tail, strip]), 0
            while len(strip) >= size:
                self._add_block(strip.cut(0, size))
                strip = strip.cut(size)
        if len(strip):
            times, cells = strips.pack_times(strip), strips.pack_rows(strip.numbers, strip.codes)
            entry = TailEntry(strip.since, float(strip.times[-1]), len(strip), times, cells)
            if waiting and not self._table_has_changed:
                self._tail.add(entry)
            else:
                self._add_to_table(entry, None if waiting else names)

    def _add_to_table(self, entry: TailEntry, names: bytes | None) -> None:
        query = (
            "INSERT INTO tail (since, last, rows, times, cells, names) VALUES (?, ?, ?, ?, ?, ?)"
        )
        self._database.execute(query, (*entry, names))
        self._table_has_changed = True

    def _take_tail(self) -> Strip | None:
        tail = tables.read_tail(self._database, self._tail.entries)
        self._database.execute("DELETE FROM tail")
        self._tail.entries, self._table_has_changed = [], True
        return tail

    def _seal_tail(self) -> None:
        if tail := self._take_tail():
            self._add_block(tail)

    def _add_block(self, strip: Strip) -> None:
        database, numbers, codes = self._database, strip.numbers, strip.codes
        recorded = self._recorded() + strip.times[-1] - strip.since
        head = strip.since, strip.times[0], strip.times[-1], recorded
        block = database.execute("INSERT INTO blocks VALUES (NULL, ?, ?, ?, ?)", head).lastrowid
        keys, base = [self._series[name] for name in strip.names], (block or 0) << SERIES_BITS
        low, high = np.fmin.reduce(numbers[..., LOW]), np.fmax.reduce(numbers[..., HIGH])
        summaries = zip(keys, low.tolist(), high.tolist(), codes.max(axis=0).tolist(), strict=True)
        database.executemany(
            "INSERT INTO summaries VALUES (?, ?, ?, ?, ?)",
            ((key, block, *summary) for key, *summary in summaries),
        )
        level = (numbers == low[:, np.newaxis]).all(axis=(0, 2)) | np.isnan(low)
        varying = np.flatnonzero(~level | (codes != codes[0]).any(axis=0)).tolist()
        pieces = [
            (base + keys[at], strips.pack_cells(numbers[:, at], codes[:, at])) for at in varying
        ]
        pieces.append((base, strips.pack_times(strip)))
        database.executemany("INSERT INTO pieces VALUES (?, ?)", sorted(pieces))

    def _rewind(self, wall: float) -> None:
        # A time comes back as a sum whose last bits may differ.
        wall += 1e-5
        execute = self._database.execute
        self._seal_tail()
        execute("DELETE FROM events WHERE time > ?", (wall,))
        kept = []
        query = "SELECT id, first FROM blocks WHERE last > ? ORDER BY id"
        for block, first in execute(query, (wall,)).fetchall():
            if first <= wall:
                query = """SELECT name, id FROM series WHERE EXISTS
                           (SELECT 1 FROM summaries WHERE series = id AND block = ?) ORDER BY id"""
                series = dict(execute(query, (block,)))
                if strip := tables.read_block(self._database, block, series):
                    kept.append(strip.cut(0, int(strip.times.searchsorted(wall, "right"))))
            self._delete_block(block)
        for strip in kept:
            self._add_block(strip)

    def _prune(self, spec: HistorySpec) -> None:
        """A bounded amount at a time, so that a lowered limit needs no large transaction."""
        execute, horizon = self._database.execute, self._recorded() - spec.retention
        for _ in range(max(4, _DELETED_AT_ONCE // (len(self._series) + 1))):
            too_large = self._size() > spec.max_size
            oldest = execute("SELECT id, recorded FROM blocks ORDER BY id LIMIT 1").fetchone()
            if oldest and (too_large or oldest[1] < horizon):
                self._delete_block(oldest[0])
                execute(
                    """DELETE FROM events WHERE id < coalesce(
                       (SELECT id FROM events WHERE recorded >= ? ORDER BY id LIMIT 1), 1e18)""",
                    (oldest[1],),
                )
            elif too_large:
                execute("DELETE FROM events WHERE id < (SELECT min(id) FROM events) + 100")
            else:
                break

    def _delete_block(self, block: int) -> None:
        execute, ids = self._database.execute, (block << SERIES_BITS, (block + 1) << SERIES_BITS)
        execute("DELETE FROM blocks WHERE id = ?", (block,))
        execute("DELETE FROM pieces WHERE id >= ? AND id < ?", ids)
        query = "DELETE FROM summaries WHERE series IN (SELECT id FROM series) AND block = ?"
        execute(query, (block,))

    def _recorded(self) -> float:
        query = "SELECT recorded FROM blocks ORDER BY id DESC LIMIT 1"
        return float((self._database.execute(query).fetchone() or (0.0,))[0])

    def _size(self) -> int:
        pages, free = (
            self._database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count")
        )
        return int(pages - free) * _PAGE


def set_aside(folder: Path) -> Path:
    """Give a damaged file another name, with its log, so that a new one can begin."""
    places = (folder / f"history-damaged-{number}.sqlite" for number in count(1))
    place = next(place for place in places if not place.exists())
    for ending in ("-wal", "-shm", ""):
        if (file := folder / f"{tables.FILE}{ending}").exists():
            file.rename(f"{place}{ending}")
    return place

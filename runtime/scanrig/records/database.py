"""The historian's SQLite file: its tables, and how strips are read from them.

Rows gather in the tail, which begins in the table `tail` and goes on in the file of `tail.py`.
Every few hundred become a block: one compressed piece for each column that varies, and for every
column a summary, from which long trends are drawn.

Format 1 had no such file, and its summaries were ordered by series. The same queries read both.
"""

import json
import sqlite3
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from scanrig.core.errors import InputError, other_format
from scanrig.records import strips
from scanrig.records.strips import Strip
from scanrig.records.tail import TailEntry, entries_in

FILE = "history.sqlite"
FORMAT = 2
SERIES_BITS = 24
"""A piece's id is its block's above its series'. Series 0 holds the block's times."""
UNREADABLE = (zlib.error, ValueError, TypeError, IndexError, OverflowError)
"""SQLite has no checksums, so what it returns from a damaged page may be of any size and type."""

# Ordered by block, a block's summaries are added in one place and not on a page for each series.
_SUMMARIES = """CREATE TABLE summaries (
    series INTEGER, block INTEGER, low REAL, high REAL, worst INTEGER NOT NULL,
    PRIMARY KEY (block, series)
) WITHOUT ROWID"""

TABLES = f"""
BEGIN IMMEDIATE;
CREATE TABLE series (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE);
-- `recorded` counts the seconds of history up to the block's end, whatever the clock said.
CREATE TABLE blocks (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    since REAL NOT NULL, first REAL NOT NULL, last REAL NOT NULL, recorded REAL NOT NULL
);
CREATE INDEX blocks_by_time ON blocks (last, since, first);
{_SUMMARIES};
CREATE TABLE pieces (id INTEGER PRIMARY KEY, data BLOB NOT NULL);
-- Only the first row has `names`.
CREATE TABLE tail (
    id INTEGER PRIMARY KEY, since REAL NOT NULL, last REAL NOT NULL, rows INTEGER NOT NULL,
    times BLOB NOT NULL, names BLOB, cells BLOB NOT NULL
);
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL, kind TEXT NOT NULL,
    name TEXT NOT NULL, state TEXT NOT NULL, text TEXT NOT NULL, priority TEXT,
    recorded REAL NOT NULL
);
CREATE INDEX events_by_time ON events (time);
PRAGMA user_version = {FORMAT};
COMMIT;
"""

# The joins give the rows in their new order, so that no sorting needs room on the disk.
REORDER_SUMMARIES = f"""
BEGIN IMMEDIATE;
ALTER TABLE summaries RENAME TO by_series;
{_SUMMARIES};
INSERT INTO summaries SELECT by_series.* FROM blocks CROSS JOIN series AS known CROSS JOIN by_series
    WHERE block = blocks.id AND series = known.id ORDER BY blocks.id, known.id;
DROP TABLE by_series;
PRAGMA user_version = {FORMAT};
COMMIT;
"""


def format_of(database: sqlite3.Connection, path: Path) -> int:
    """The file's format, or 0 if it has not been set up. A newer one is refused."""
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > FORMAT:
        raise InputError(f"{path}: {other_format(version, FORMAT)}")
    return int(version)


def is_damage(error: Exception) -> bool:
    """Whether an error comes of what the file holds, and not of the disk's being full or busy."""
    if isinstance(error, UNREADABLE):
        return True
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code == sqlite3.SQLITE_ERROR:
        return str(error).startswith(("no such", "unsupported file format"))
    broken = code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
    return broken or str(error).startswith("Could not decode")


def read_series(database: sqlite3.Connection) -> dict[str, int]:
    """Every column that was ever stored, with its id."""
    found = database.execute("SELECT name, id FROM series ORDER BY id")
    return {str(name): key for name, key in found}


def pack_names(strip: Strip) -> bytes:
    """The names of the tail's columns."""
    return zlib.compress(json.dumps(list(strip.names)).encode())


def tail_seed(database: sqlite3.Connection) -> int:
    """A number that changes with every change of the table `tail`, for the file's checksums."""
    query = """SELECT id, since, last, (SELECT seq FROM sqlite_sequence WHERE name = 'blocks')
               FROM tail ORDER BY id DESC LIMIT 1"""
    return zlib.crc32(json.dumps(database.execute(query).fetchone()).encode())


def later_entries(database: sqlite3.Connection, tail_file: bytes) -> list[TailEntry]:
    """What the tail's file, with this content, adds to the table."""
    return entries_in(tail_file, tail_seed(database))


def read_tail(
    database: sqlite3.Connection, later: Sequence[TailEntry], only: list[str] | None = None
) -> Strip | None:
    """The rows that are in no block yet, with all columns or some. `later` are the file's."""
    found, names, chosen = [], list[str](), list[int]()
    packed = database.execute("SELECT since, times, names, cells FROM tail ORDER BY id").fetchall()
    packed += [(it.since, it.times, None, it.cells) for it in later]
    for since, packed_times, packed_names, cells in packed:
        if packed_names:
            stored = json.loads(zlib.decompress(packed_names))
            wanted = set(stored if only is None else only)
            chosen = [place for place, name in enumerate(stored) if name in wanted] or [0]
            names = [stored[place] for place in chosen]
        times, reasons = strips.unpack_times(packed_times)
        numbers, codes = strips.unpack_cells(cells, len(times))
        found.append(Strip(names, since, times, numbers[:, chosen], codes[:, chosen], reasons))
    if not found:
        return None
    return strips.join(found) if only is None else strips.join(found).only(only)


def read_block(database: sqlite3.Connection, block: int, series: Mapping[str, int]) -> Strip | None:
    """These columns of a block, unless it has been deleted."""
    base = block << SERIES_BITS
    query = "SELECT since, data FROM blocks, pieces WHERE blocks.id = ? AND pieces.id = ?"
    if not (head := database.execute(query, (block, base)).fetchone()):
        return None
    times, reasons = strips.unpack_times(head[1])
    numbers = np.full((len(times), len(series), 3), np.nan)
    codes = np.full(numbers.shape[:2], strips.MISSING << strips.REASON_BITS, np.uint16)
    query = """SELECT low, worst, (SELECT data FROM pieces WHERE id = ?)
               FROM summaries WHERE series = ? AND block = ?"""
    for column, key in enumerate(series.values()):
        if found := database.execute(query, (base + key, key, block)).fetchone():
            low, worst, data = found
            cells = strips.unpack_cells(data, len(times)) if data else (low, worst)
            numbers[:, column : column + 1], codes[:, column : column + 1] = cells
    return Strip(list(series), head[0], times, numbers, codes, reasons)

"""Read what the historian has stored. All times are Unix times."""

import math
import os
import shutil
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from heapq import merge
from itertools import chain
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from scanrig.core.errors import InputError, RunError, unknown
from scanrig.core.names import signal
from scanrig.files.sheets.writing import Cell
from scanrig.records import database as tables
from scanrig.records.grid import SHORTEST_STEP, on_grid
from scanrig.records.search import Search
from scanrig.records.strips import BAD, LEVELS, REASON_BITS, REASON_MASK, VALUE, Strip
from scanrig.records.tail import TailEntry, read_tail_file
from scanrig.records.trends import Trend, listed, read_trend

MOST_POINTS, MOST_CURVES = 10_000, 64
LATEST = 1e11
"""A time beyond any that is stored."""

MOST_GRID_ROWS = 50_000_000

_LONGEST_ROW = 86400.0
"""Seconds. A grid's first and last times need the rows on either side, which lie within this."""
_EVENTS_AT_ONCE = 1000
_LAST_ID = 2**63 - 1


class ListedEvent(TypedDict):
    """An alarm's change of state, a trip, or another event, as JSON holds it."""

    number: int
    time: float
    kind: str
    name: str
    state: str
    text: str
    priority: str | None
    """An alarm's."""


class History:
    """A read-only view, for any thread. Calls block, and see what has been stored by then.

    Bad arguments raise `InputError`, and a file that cannot be read `RunError`.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder.absolute() / tables.FILE

    def names(self) -> list[str]:
        """The tags that have a history. A vector's elements are `name[0]`, `name[1]`, …"""
        with self._reading() as database:
            return list(tables.read_series(database))

    def span(self) -> tuple[float, float] | None:
        """The earliest and the latest time that has values, if any has."""
        query = """SELECT min(first), max(last) FROM
                   (SELECT first, last FROM blocks UNION ALL SELECT since, last FROM tail)"""
        with self._reading_tail() as (database, later):
            first, last = database.execute(query).fetchone()
            if first is None:
                return None
            return float(first), max([float(last), *(entry.last for entry in later)])

    def end(self, *, events: bool = False) -> float | None:
        """The time of the row that was recorded last; with `events`, of the last event if later.

        Once a clock that ran ahead has been set right, this comes before the end of `span`.
        """
        with self._reading_tail() as (database, later):

            def newest(column: str, table: str) -> list[float]:
                query = f"SELECT {column} FROM {table} ORDER BY id DESC LIMIT 1"
                return [float(time) for (time,) in database.execute(query)]

            row = (
                [it.last for it in later[-1:]] or newest("last", "tail") or newest("last", "blocks")
            )
            return max(row + (newest("time", "events") if events else []), default=None)

    def trend(self, names: Sequence[str], start: float, end: float, points: int = 1000) -> Trend:
        """The lowest and highest value and the worst quality, in at most `points` equal buckets.

        A name that has no history is "missing" throughout.
        """
        if not -LATEST <= start <= end - 1e-6 <= LATEST:
            raise InputError("a trend's start and end are Unix times, and the start comes first")
        if not 1 <= points <= MOST_POINTS or len(names) > MOST_CURVES:
            raise InputError(f"a trend has 1 to {MOST_POINTS} points, and up to {MOST_CURVES} tags")
        with self._reading_tail() as (database, later):
            stored = tables.read_series(database)
            for name in names:
                if name not in stored and f"{name}[0]" in stored:
                    raise InputError(f'"{name}" is a vector; name an element, like {name}[0]')
            series = {name: stored.get(name, -1) for name in names}
            return read_trend(database, later, series, start, end, points)

    def events(
        self,
        start: float | None = None,
        end: float | None = None,
        *,
        kinds: Sequence[str] = (),
        limit: int = 200,
        before: int | None = None,
        after: int | None = None,
        search: Search | None = None,
        plant: bool = False,
    ) -> list[ListedEvent]:
        """The last events, newest first. For the next page, give the last number as `before`.

        For the page before, give the first number as `after` instead. A simulation's hidden faults,
        of the kind "plant", are left out unless `plant` is set.
        """
        chosen = limit, start, end, kinds, plant, search
        if after is not None:
            return self._events("id > ?", "ASC", min(max(after, 0), _LAST_ID), *chosen)[::-1]
        newer = _LAST_ID if before is None else min(max(before, 0), _LAST_ID)
        return self._events("id < ?", "DESC", newer, *chosen)

    def event_kinds(self) -> list[str]:
        """The kinds of event that are on record, but for a simulation's hidden faults."""
        query = "SELECT DISTINCT kind FROM events WHERE kind != 'plant' ORDER BY kind"
        with self._reading() as database:
            return [str(kind) for (kind,) in database.execute(query)]

    def event_rows(
        self, start: float | None = None, end: float | None = None, *, plant: bool = False
    ) -> Iterator[list[Cell]]:
        """A header, then every event in the order of recording, for `csv_lines`."""
        return self._event_lines(*_bounds(start, end), plant)

    def rows(
        self,
        names: Sequence[str] = (),
        start: float | None = None,
        end: float | None = None,
        *,
        extremes: bool = False,
        quality: bool = True,
        every: float | None = None,
        origin: float = 0.0,
    ) -> Iterator[list[Cell]]:
        """A header, then the stored rows in the order of recording, for `csv_lines`.

        With no names, the project's own tags. Bad arguments raise at once, before the first row.
        With `every`, in seconds, there is a row for each time `origin + n × every` instead.
        """
        start, end = _bounds(start, end)
        if every is not None:
            self._check_grid(start, end, every)
        margin, order = (_LONGEST_ROW, "first, id") if every else (0.0, "id")
        with self._reading_tail() as (database, later):
            series = _choose(tables.read_series(database), names)
            span = start - margin, end + margin
            stored, newest = self._find(database, later, series, *span, order)

        def lines() -> Iterator[list[Cell]]:
            ends = ["", *[".min", ".max"] * extremes, *[".quality"] * quality]
            yield ["time", *(name + ending for name in series for ending in ends)]
            if every:
                in_order = merge(stored, newest, key=lambda strip: float(strip.times[0]))
                for row in on_grid(in_order, start, end, every, origin):
                    yield from _lines(row, -math.inf, math.inf, extremes, quality)
            else:
                for strip in chain(stored, newest):
                    yield from _lines(strip, start, end, extremes, quality)

        return lines()

    def strips(self, names: Sequence[str], start: float = -math.inf) -> Iterator[Strip]:
        """Some columns as arrays, in the order of recording, from about a time on.

        A name that has no history is missing throughout.
        """
        with self._reading_tail() as (database, later):
            stored = tables.read_series(database)
            series = {name: stored.get(name, -1) for name in names}
            return chain(*self._find(database, later, series, start, math.inf, "id"))

    def _find(
        self,
        database: sqlite3.Connection,
        later: Sequence[TailEntry],
        series: dict[str, int],
        start: float,
        end: float,
        order: str,
    ) -> tuple[Iterator[Strip], list[Strip]]:
        """The blocks that reach into a span, which are read as they are taken, and the tail."""
        query = f"SELECT id FROM blocks WHERE last >= ? AND first <= ? ORDER BY {order}"
        blocks = [block for (block,) in database.execute(query, (start, end))]
        tail = tables.read_tail(database, later, list(series))

        def stored() -> Iterator[Strip]:
            for block in blocks:
                # A slow reader must not hold a transaction, or the writer's log would grow.
                with self._reading() as anew:
                    strip = tables.read_block(anew, block, series)
                if strip:
                    yield strip

        return stored(), [tail] if tail else []

    def _check_grid(self, start: float, end: float, every: float) -> None:
        if every < SHORTEST_STEP:
            raise InputError("a grid's step is 1ms or more")
        first, last = self.span() or (0.0, 0.0)
        if (min(end, last) - max(start, first)) / every > MOST_GRID_ROWS:
            raise InputError(
                f"this grid has over {MOST_GRID_ROWS:,} rows; take a longer step or a shorter time"
            )

    def _event_lines(self, start: float, end: float, plant: bool) -> Iterator[list[Cell]]:
        yield ["time", "kind", "name", "state", "priority", "text"]
        after = 0
        while page := self._events("id > ?", "ASC", after, _EVENTS_AT_ONCE, start, end, (), plant):
            after = page[-1]["number"]
            for it in page:
                when = timestamp(it["time"])
                yield [when, it["kind"], it["name"], it["state"], it["priority"], it["text"]]

    def _events(
        self,
        beyond: str,
        order: str,
        number: int,
        limit: int,
        start: float | None,
        end: float | None,
        kinds: Sequence[str],
        plant: bool,
        search: Search | None = None,
    ) -> list[ListedEvent]:
        # The plus keeps SQLite from sorting all events by way of the index of times.
        time = "+time" if start is None or order == "ASC" else "time"
        # The pages call an alarm that has become unacknowledged "raised".
        said = "kind || ' ' || replace(state, 'unack', 'raised unack') || ' ' || text"
        found = f"AND matches(name, {said})" if search else ""
        query = f"""SELECT id, time, kind, name, state, text, priority FROM events
                    WHERE {beyond} AND {time} BETWEEN ? AND ? AND (? OR kind != 'plant')
                    AND (? OR kind IN ({",".join("?" * len(kinds))})) {found}
                    ORDER BY id {order} LIMIT ?"""
        given = (number, *_bounds(start, end), plant, not kinds, *kinds, min(max(limit, 0), 2**31))
        with self._reading() as database:
            if search:
                database.create_function("matches", 2, search.matches)
            events = [_event(row) for row in database.execute(query, given)]
            # A damaged page can give any number, and paging by it would never end.
            if order == "ASC" and events and events[-1]["number"] <= number:
                raise ValueError("the events are out of order")
            return events

    @contextmanager
    def _reading_tail(self) -> Iterator[tuple[sqlite3.Connection, list[TailEntry]]]:
        """As `_reading`, with the entries that the tail's file adds."""
        try:
            content = read_tail_file(self._path.parent)
        except OSError as error:
            raise RunError(f"{error.filename}: cannot read it: {error.strerror}") from None
        with self._reading() as database:
            yield database, tables.later_entries(database, content)

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection]:
        try:
            if self._path.exists():
                with closing(sqlite3.connect(self._address(), uri=True)) as database:
                    database.execute("BEGIN")
                    if tables.format_of(database, self._path):
                        yield database
                        return
            with closing(sqlite3.connect(":memory:")) as empty:
                empty.executescript(tables.TABLES)
                yield empty
        except (OSError, sqlite3.Error, *tables.UNREADABLE) as error:
            if tables.is_damage(error):
                fix = "restore it from a backup, or move it away to begin a new one"
                raise RunError(f"{self._path}: is damaged ({error}); {fix}") from None
            raise RunError(f"{self._path}: cannot read it: {error}") from None

    def _address(self) -> str:
        """A reader makes files beside the database, which on a read-only or full disk it cannot."""
        at_rest = not self._path.with_name(f"{tables.FILE}-wal").exists()
        folder = self._path.parent
        frozen = at_rest and (
            not os.access(folder, os.W_OK) or shutil.disk_usage(folder).free < 1e5
        )
        return f"{self._path.as_uri()}?{'immutable=1' if frozen else 'mode=ro'}"


def timestamp(wall: float) -> str:
    """A Unix time in ISO 8601, in UTC, to the millisecond."""
    moment = datetime.fromtimestamp(round(wall, 3), UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _event(row: tuple[Any, ...]) -> ListedEvent:
    number, time, kind, name, state, text, priority = row
    if not 0 <= time < LATEST:
        raise ValueError("an event has no valid time")
    return {
        "number": number,
        "time": time,
        "kind": str(kind),
        "name": str(name),
        "state": str(state),
        "text": str(text),
        "priority": str(priority) if priority else None,
    }


def _bounds(start: float | None, end: float | None) -> tuple[float, float]:
    start, end = -math.inf if start is None else start, math.inf if end is None else end
    if not start <= end:
        raise InputError("the start must come before the end")
    return start, end


def _choose(stored: dict[str, int], names: Sequence[str]) -> dict[str, int]:
    by_tag: dict[str, list[str]] = {}
    for column in stored:
        by_tag.setdefault(column.partition("[")[0], []).append(column)
    for name in names:
        if name not in by_tag and name not in stored:
            raise InputError(unknown("history of the tag", name, by_tag))
    wanted = names or [tag for tag in by_tag if signal(tag).kind is None]
    return {column: stored[column] for name in wanted for column in by_tag.get(name, [name])}


def _lines(
    strip: Strip, start: float, end: float, extremes: bool, quality: bool
) -> Iterator[list[Cell]]:
    words = {}
    for code in np.unique(strip.codes).tolist():
        level, reason = LEVELS[code >> REASON_BITS], strip.reasons[code & REASON_MASK]
        words[code] = f"{level}: {reason}" if reason else level
    strip.numbers[strip.codes >> REASON_BITS >= BAD, VALUE] = np.nan
    kinds = 3 if extremes else 1
    step = kinds + quality
    for time, numbers, codes in zip(strip.times.tolist(), strip.numbers, strip.codes, strict=True):
        if start <= time <= end:
            line: list[Cell] = [timestamp(time), *[None] * (step * len(codes))]
            for kind in range(kinds):
                line[1 + kind :: step] = listed(numbers[:, kind])
            if quality:
                line[step::step] = [words[code] for code in codes.tolist()]
            yield line

"""A batch's values and events as the rows of a table, with the batch's age beside each."""

from bisect import bisect_right
from collections.abc import Iterator
from datetime import datetime

from scanrig.files.sheets.writing import Cell
from scanrig.records.batches.record import BatchRecord
from scanrig.records.history import timestamp

# The rows' times are rounded to the millisecond.
_ROUNDING = 0.00051


def with_age_and_step(record: BatchRecord, rows: Iterator[list[Cell]]) -> Iterator[list[Cell]]:
    """Put `age`, in seconds, and `step` after the time of each of `History.rows`."""
    time, *columns = next(rows)
    yield [time, *(f"batch.{it}" if it in columns else it for it in ("age", "step")), *columns]
    start, steps = round(record.span()[0], 3), record.steps()
    beginnings = [began - _ROUNDING for _, began, _ in steps]
    for time, *cells in rows:
        wall = datetime.fromisoformat(str(time)).timestamp()
        begun = bisect_right(beginnings, wall)
        yield [time, round(wall - start, 3) + 0.0, steps[begun - 1][0] if begun else None, *cells]


def event_rows(record: BatchRecord, start: float | None, end: float | None) -> Iterator[list[Cell]]:
    """A header, then the batch's events between two Unix times, like the history's."""
    keys = ("kind", "name", "state", "priority", "text")
    yield ["time", *keys]
    for it in record.events():
        if (start is None or it["time"] >= start) and (end is None or it["time"] <= end):
            yield [timestamp(it["time"]), *map(it.get, keys)]

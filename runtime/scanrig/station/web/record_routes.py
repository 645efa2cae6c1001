"""The past: trends, events and the audit trail."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from fastapi.responses import StreamingResponse

from scanrig.core.commands import COMMANDS
from scanrig.core.errors import unknown
from scanrig.files.sheets.writing import csv_lines
from scanrig.records.audit import Entry, read_audit
from scanrig.records.history import LATEST, MOST_CURVES, MOST_POINTS, History
from scanrig.station.web.access import TheStation, Viewer
from scanrig.station.web.state import answer

MOST_ENTRIES = 1000

_T = TypeVar("_T")
_LINES_AT_ONCE = 1000
# Threads of their own, and few: many trends at once must not starve the feed or a login.
_READERS = ThreadPoolExecutor(2, "records")

router = APIRouter(prefix="/api", tags=["Records"])

_Tags = Annotated[
    list[str], Query(max_length=MOST_CURVES, description="A tag, or NAME[3]. May be repeated.")
]
_Limit = Annotated[int, Query(ge=1, le=MOST_ENTRIES, description="How many; 200 by default.")]
_Before = Annotated[int | None, Query(description="The last number of the page before.")]


async def _period(
    station: TheStation,
    start: Annotated[
        float | None,
        Query(ge=0, le=LATEST, description="Unix time. Default: an hour before the end."),
    ] = None,
    end: Annotated[
        float | None, Query(ge=0, le=LATEST, description="Unix time. Default: the last scan.")
    ] = None,
) -> tuple[float, float]:
    end = station.mirror.wall if end is None else end
    return end - 3600 if start is None else start, end


_Period = Annotated[tuple[float, float], Depends(_period)]


@router.get("/trend", response_model=dict[str, Any])
async def read_trend(
    station: TheStation,
    actor: Viewer,
    tag: _Tags,
    period: _Period,
    points: Annotated[int, Query(ge=1, le=MOST_POINTS, description="At most so many.")] = 1000,
) -> Response:
    """The lowest and highest value and the worst quality of each tag, in equal buckets of time."""
    history, present = History(station.folder), station.mirror.layout.tags

    def read() -> Response:
        for name in tag:
            # A tag that a reload took away still has its history.
            if name.partition("[")[0] not in present and name not in history.names():
                raise HTTPException(404, unknown("tag", name, present))
        return answer(history.trend(tag, *period, points))

    return await _in_thread(read)


@router.get("/trend.csv", response_class=StreamingResponse)
async def download_trend(
    station: TheStation, actor: Viewer, tag: _Tags, period: _Period
) -> Response:
    """Every stored row of these tags, as CSV that is safe to open in a spreadsheet."""
    rows = await _in_thread(lambda: History(station.folder).rows(tag, *period))
    headers = {"Content-Disposition": 'attachment; filename="trend.csv"'}
    return StreamingResponse(_chunks(csv_lines(rows)), headers=headers, media_type="text/csv")


@router.get("/events", response_model=list[dict[str, Any]])
async def read_events(
    station: TheStation,
    actor: Viewer,
    kind: Annotated[
        list[str] | None, Query(max_length=20, description='Only these, such as "alarm".')
    ] = None,
    limit: _Limit = 200,
    before: _Before = None,
) -> Response:
    """Alarms' changes of state, trips and other events, newest first."""
    events = History(station.folder).events
    return answer(await _in_thread(lambda: events(kinds=kind or (), limit=limit, before=before)))


@router.get("/audit", response_model=list[dict[str, Any]])
async def read_audit_trail(
    station: TheStation, actor: Viewer, limit: _Limit = 200, before: _Before = None
) -> Response:
    """Who changed what, when, from what and to what, newest first."""

    def entries() -> Iterator[Entry]:
        last = before
        while page := read_audit(station.folder, limit, last):
            yield from page
            last = page[-1]["number"]

    def may_see(entry: Entry) -> bool:
        """What an instructor has done would give the hidden faults away."""
        return not station.simulated or actor.role == "engineer" or entry["action"] in COMMANDS

    return answer(await _in_thread(lambda: list(islice(filter(may_see, entries()), limit))))


async def _in_thread(read: Callable[[], _T]) -> _T:
    return await asyncio.get_running_loop().run_in_executor(_READERS, read)


async def _chunks(lines: Iterator[str]) -> AsyncIterator[bytes]:
    # The byte-order mark is how Excel knows UTF-8.
    yield "\ufeff".encode()
    while chunk := await _in_thread(lambda: "".join(islice(lines, _LINES_AT_ONCE))):
        yield chunk.encode(errors="replace")

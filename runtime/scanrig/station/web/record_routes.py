"""The past: trends, events and the audit trail."""

import asyncio
import json
import math
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice, takewhile
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Depends, HTTPException, Query, Response
from fastapi.responses import StreamingResponse

from scanrig.core.commands import COMMANDS
from scanrig.core.errors import unknown
from scanrig.files.sheets.writing import csv_lines
from scanrig.messaging.messages import Actor
from scanrig.records.audit import Entry, audit_entries
from scanrig.records.history import LATEST, MOST_CURVES, MOST_POINTS, History
from scanrig.records.logbook import read_logbook
from scanrig.records.search import Search
from scanrig.station.context import Station
from scanrig.station.web.access import TheStation, Viewer
from scanrig.station.web.state import answer

MOST_ENTRIES = 1000

_T = TypeVar("_T")
_LINES_AT_ONCE = 1000
_GOING_BACK = ("instructor.backtrack", "instructor.restore")
# Seconds by which two sums for one Unix time may differ.
_AN_INSTANT = 1e-4
# Threads of their own, and few: many trends at once must not starve the feed or a login.
_READERS = ThreadPoolExecutor(2, "records")

router = APIRouter(prefix="/api", tags=["Records"])

_Tags = Annotated[
    list[str], Query(max_length=MOST_CURVES, description="A tag, or NAME[3]. May be repeated.")
]
_Limit = Annotated[int, Query(ge=1, le=MOST_ENTRIES, description="How many; 200 by default.")]
_Before = Annotated[int | None, Query(description="The last number of the page before.")]
_After = Annotated[
    int | None, Query(description="In place of `before`: the first number of the page after.")
]
_End = Annotated[
    float | None, Query(ge=0, le=LATEST, description="Unix time. Nothing later is given.")
]
_Kinds = Annotated[
    list[str] | None,
    Query(max_length=20, description='Only these, such as the event "alarm" or the action "set".'),
]


async def _search(
    station: TheStation,
    search: Annotated[str, Query(max_length=200, description="Words that must all occur.")] = "",
    tag: Annotated[
        str, Query(max_length=200, description="Only what is about this tag, block or device.")
    ] = "",
) -> Search:
    return Search.of(station.mirror.layout, search, tag.strip())


_Search = Annotated[Search, Depends(_search)]


async def _period(
    station: TheStation,
    actor: Viewer,
    start: Annotated[
        float | None,
        Query(ge=0, le=LATEST, description="Unix time. Default: an hour before the end."),
    ] = None,
    end: Annotated[
        float | None, Query(ge=0, le=LATEST, description="Unix time. Default: the last scan.")
    ] = None,
) -> tuple[float, float]:
    end = station.mirror.wall if end is None else end
    start = end - 3600 if start is None else start
    if start < end and (earliest := _earliest_visible(station, actor)):
        return max(start, earliest), max(end, earliest + _AN_INSTANT)
    return start, end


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

    return await in_thread(read)


@router.get("/trend/stored", response_model=list[str])
async def read_stored(station: TheStation, actor: Viewer, tag: _Tags) -> Response:
    """Those of these tags that have a history, and so can be downloaded."""
    stored = set(await in_thread(History(station.folder).names))
    return answer([name for name in tag if name in stored or f"{name}[0]" in stored])


@router.get("/trend.csv", response_class=StreamingResponse)
async def download_trend(
    station: TheStation, actor: Viewer, tag: _Tags, period: _Period
) -> Response:
    """Every stored row of these tags, as CSV that is safe to open in a spreadsheet."""
    rows = await in_thread(lambda: History(station.folder).rows(tag, *period))
    headers = {"Content-Disposition": 'attachment; filename="trend.csv"'}
    return StreamingResponse(csv_chunks(csv_lines(rows)), headers=headers, media_type="text/csv")


@router.get("/events", response_model=list[dict[str, Any]])
async def read_events(
    station: TheStation,
    actor: Viewer,
    search: _Search,
    kind: _Kinds = None,
    limit: _Limit = 200,
    before: _Before = None,
    after: _After = None,
    end: _End = None,
) -> Response:
    """Alarms' changes of state, trips and other events, newest first."""

    def read() -> Response:
        events = History(station.folder).events
        kinds, start = kind or (), _earliest_visible(station, actor)
        if start and end is not None and end < start:
            return answer([])
        return answer(
            events(start, end, kinds=kinds, limit=limit, before=before, after=after, search=search)
        )

    return await in_thread(read)


@router.get("/audit", response_model=list[dict[str, Any]])
async def read_audit_trail(
    station: TheStation,
    actor: Viewer,
    search: _Search,
    kind: _Kinds = None,
    user: Annotated[str, Query(max_length=200, description="Only this user's.")] = "",
    limit: _Limit = 200,
    before: _Before = None,
    after: _After = None,
    end: _End = None,
) -> Response:
    """Who changed what, when, from what and to what, newest first."""

    def is_wanted(entry: Entry) -> bool:
        return (
            (after is not None or before is None or entry["number"] < before)
            and (end is None or entry["time"] <= end)
            and (not kind or entry["action"] in kind)
            and (not user or entry["user"] == user)
            and (not search or search.matches(entry["target"], _said(entry)))
        )

    def read() -> list[Entry]:
        entries = _visible_entries(station, actor)
        if after is None:
            return list(islice(filter(is_wanted, entries), limit))
        newer = takewhile(lambda entry: entry["number"] > after, entries)
        return list(deque(filter(is_wanted, newer), maxlen=limit))

    return answer(await in_thread(read))


@router.get("/logbook", response_model=list[dict[str, Any]])
async def read_entries(
    station: TheStation,
    actor: Viewer,
    tag: Annotated[
        list[str] | None, Query(max_length=MOST_CURVES, description="Only these.")
    ] = None,
    unit: Annotated[str, Query(max_length=200, description="Only this unit's.")] = "",
    limit: _Limit = 200,
    end: _End = None,
) -> Response:
    """Samples, notes and calibrations, latest first."""
    entries = reversed(await in_thread(lambda: read_logbook(station.folder, unit)))
    wanted = (
        it for it in entries if (not tag or it["name"] in tag) and (end is None or it["at"] <= end)
    )
    return answer(list(islice(wanted, limit)))


@router.get("/log/filters", response_model=dict[str, list[str]])
async def read_filters(station: TheStation, actor: Viewer) -> Response:
    """The kinds of `events`, and the audit trail's `actions` and `users`, that are on record."""

    def read() -> dict[str, list[str]]:
        done = {(it["action"], it["user"]) for it in _visible_entries(station, actor)}
        return {
            "events": History(station.folder).event_kinds(),
            "actions": sorted({action for action, _ in done}),
            "users": sorted({user for _, user in done}),
        }

    return answer(await in_thread(read))


def _visible_entries(station: Station, actor: Actor) -> Iterator[Entry]:
    """The audit trail, newest first.

    What an instructor has done would give a trainee the hidden faults away, and what others did in
    earlier runs, or in a future that was taken back, the answer.
    """
    if not station.simulated or actor.role == "engineer":
        yield from audit_entries(station.folder)
        return
    began, taken_back_from = _run_began(station), math.inf
    for entry in audit_entries(station.folder):
        if entry["action"] in (*COMMANDS, "batch"):
            if entry["user"] == actor.user or began <= entry["time"] < taken_back_from:
                yield entry
        elif entry["action"] in _GOING_BACK and entry["outcome"] == "done":
            arrived = entry["time"] - (entry["before"] - entry["after"])
            taken_back_from = min(taken_back_from, arrived - _AN_INSTANT)


def _run_began(station: Station) -> float:
    """The Unix time at which a simulation's present run began."""
    public = (station.mirror.status.trainer or {}).get("public", {})
    return float(station.mirror.epoch + public.get("began", 0.0)) - _AN_INSTANT


def _earliest_visible(station: Station, actor: Actor) -> float | None:
    """During an exercise, a trainee's history begins with it: earlier runs show the answer."""
    public = (station.mirror.status.trainer or {}).get("public", {})
    return _run_began(station) if public.get("exercise") and actor.role != "engineer" else None


def _said(entry: Entry) -> str:
    """The text of an entry that a search looks through."""
    values = [entry["asked"], entry["before"], entry["after"], entry["refusal"]]
    shown = json.dumps([it for it in values if it is not None], ensure_ascii=False)
    return f"{entry['user']} {entry['via']} {entry['action']} {entry['outcome']} {shown}"


async def in_thread(read: Callable[[], _T]) -> _T:
    """Read records without holding up the event loop."""
    return await asyncio.get_running_loop().run_in_executor(_READERS, read)


async def csv_chunks(lines: Iterator[str]) -> AsyncIterator[bytes]:
    """The body of a CSV download, which is read as it is sent."""
    # The byte-order mark is how Excel knows UTF-8.
    yield "\ufeff".encode()
    while chunk := await in_thread(lambda: "".join(islice(lines, _LINES_AT_ONCE))):
        yield chunk.encode(errors="replace")

"""The controller as it is now, and the commands to it."""

import asyncio
from contextlib import suppress
from typing import Annotated, Any

from fastapi import APIRouter, Body, Request, Response, WebSocket, WebSocketDisconnect
from pydantic import BaseModel, ConfigDict
from starlette.exceptions import HTTPException

from scanrig.core.commands import OperatorCommand, Set
from scanrig.core.errors import unknown
from scanrig.core.values import Level
from scanrig.messaging.messages import Actor, Refused
from scanrig.station.context import Station
from scanrig.station.web.access import TheSessions, TheStation, Viewer
from scanrig.station.web.feed import Feed
from scanrig.station.web.sessions import Sessions
from scanrig.station.web.state import answer, status_of, tags_of

MAX_PAGES = 100
STALL = 10.0
"""Seconds for which a client may leave a frame unread before it is dropped."""
LOG_IN, TRY_LATER = 4401, 1013
"""Close codes of the WebSocket."""

router = APIRouter(prefix="/api", tags=["Live"])


class Tag(BaseModel):
    """A tag's state. A bad tag has no value, and `reason` says why."""

    value: float | bool | list[float] | None
    quality: Level
    reason: str
    state: str | None = None
    """Only for a tag with states: the name of the one whose index is `value`."""


class Write(BaseModel):
    """A number, a bool, the name of a state, or for a vector a list of numbers."""

    model_config = ConfigDict(extra="forbid")

    value: Any


class Change(BaseModel):
    """What a command changed."""

    before: Any
    after: Any


@router.get("/tags", response_model=dict[str, Tag])
async def read_tags(station: TheStation, actor: Viewer) -> Response:
    """Every tag by name, with its value and quality."""
    return answer(tags_of(station.mirror))


@router.get("/tags/{name}", response_model=Tag)
async def read_tag(name: str, station: TheStation, actor: Viewer) -> Response:
    """One tag."""
    _check_exists(station, name)
    return answer(station.mirror.tag(name))


@router.put("/tags/{name}")
async def write_tag(name: str, write: Write, station: TheStation, actor: Viewer) -> Change:
    """Set a writable tag, or an output whose block is in manual. Needs an operator."""
    try:
        _check_exists(station, name)
    except HTTPException as refusal:
        station.audit_refusal(Refused(actor, "set", name, write.value, refusal.detail))
        raise
    return await _order(station, Set(name=name, value=write.value), actor)


@router.post("/commands")
async def give_command(
    command: Annotated[OperatorCommand, Body(discriminator="do")],
    station: TheStation,
    actor: Viewer,
) -> Change:
    """Give a command. The answer comes once it is applied, audited and stored."""
    return await _order(station, command, actor)


@router.get("/status", response_model=dict[str, Any])
async def read_status(station: TheStation, actor: Viewer) -> Response:
    """The clock, modes and parameters, alarms, interlocks, forces, holds and scan timing."""
    return answer(status_of(station.mirror, actor.role))


@router.get("/project", response_model=dict[str, Any])
async def read_project(request: Request, actor: Viewer) -> Response:
    """What the project declares: tags, blocks, interlocks, alarms, devices and tasks."""
    return Response(await request.app.state.description.read(), media_type="application/json")


@router.websocket("/live")
async def follow(socket: WebSocket, sessions: TheSessions) -> None:
    """Send the tags and the status whenever they change."""
    feed: Feed = socket.app.state.feed
    await socket.accept()
    if feed.clients >= MAX_PAGES:
        await socket.close(TRY_LATER, f"{MAX_PAGES} pages are open already")
        return
    feed.clients += 1
    # A client has nothing to say, so its first message, or its leaving, ends the stream.
    tasks = [asyncio.create_task(it) for it in (_send(socket, feed, sessions), socket.receive())]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        feed.clients -= 1
        for task in tasks:
            task.cancel()


async def _send(socket: WebSocket, feed: Feed, sessions: Sessions) -> None:
    with suppress(TimeoutError, WebSocketDisconnect):
        async for _ in feed.ticks():
            async with asyncio.timeout(STALL):
                try:
                    # Asked for each frame, so that a user who is removed sees no more.
                    actor = await sessions.identify(socket)
                except HTTPException:
                    await socket.close(LOG_IN, "log in")
                    return
                await socket.send_text(feed.frame(actor.role))


def _check_exists(station: Station, name: str) -> None:
    mirror = station.mirror
    if name not in mirror.layout.tags:
        raise HTTPException(404, unknown("tag", name, mirror.names))


async def _order(station: Station, command: OperatorCommand, actor: Actor) -> Change:
    outcome = await station.order(command, actor)
    return Change(before=outcome.before, after=outcome.after)

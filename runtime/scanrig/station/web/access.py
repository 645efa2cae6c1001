"""What a route asks for in its signature: the station, and a visitor of some role.

@router.post("/api/example")
async def example(station: TheStation, actor: Engineer) -> None: ...
"""

from typing import Annotated

from fastapi import Depends
from starlette.requests import HTTPConnection

from scanrig.messaging.authority import require
from scanrig.messaging.messages import Actor
from scanrig.station.context import Station
from scanrig.station.web.sessions import Sessions


async def _station(connection: HTTPConnection) -> Station:
    station: Station = connection.app.state.station
    return station


async def _sessions(connection: HTTPConnection) -> Sessions:
    sessions: Sessions = connection.app.state.sessions
    return sessions


TheStation = Annotated[Station, Depends(_station)]
TheSessions = Annotated[Sessions, Depends(_sessions)]


async def _viewer(connection: HTTPConnection, sessions: TheSessions) -> Actor:
    return await sessions.identify(connection)


Viewer = Annotated[Actor, Depends(_viewer)]
"""Anyone who may look. A command needs no more here: `Station.order` judges and audits it."""


async def _operator(actor: Viewer) -> Actor:
    require(actor, "operator")
    return actor


async def _engineer(actor: Viewer) -> Actor:
    require(actor, "engineer")
    return actor


Operator = Annotated[Actor, Depends(_operator)]
Engineer = Annotated[Actor, Depends(_engineer)]

"""Logging in and out."""

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from scanrig.messaging.messages import Role
from scanrig.records.users import LONGEST_PASSWORD
from scanrig.station.web.access import TheSessions, Viewer
from scanrig.station.web.sessions import cookie_name

router = APIRouter(prefix="/api/session", tags=["Session"])


class Login(BaseModel):
    """A user's name and password."""

    model_config = ConfigDict(extra="forbid")

    user: str = Field(max_length=200)
    password: str = Field(max_length=LONGEST_PASSWORD)


class Visitor(BaseModel):
    """Who the station takes you for. `login` is false where no user is defined."""

    user: str
    role: Role
    login: bool


@router.get("")
async def read_session(actor: Viewer, sessions: TheSessions) -> Visitor:
    """Who you are."""
    return Visitor(user=actor.user, role=actor.role, login=sessions.needs_login)


@router.post("")
async def log_in(
    login: Login, request: Request, response: Response, sessions: TheSessions
) -> Visitor:
    """Log in, and get a cookie. A script may use HTTP Basic authentication instead."""
    actor, token = await sessions.log_in(request, login.user, login.password)
    # Behind a proxy, only the page's origin tells that the browser speaks TLS.
    secure = "https" in (request.url.scheme, request.headers.get("origin", "").partition(":")[0])
    response.set_cookie(
        cookie_name(request), token, secure=secure, httponly=True, samesite="strict"
    )
    return Visitor(user=actor.user, role=actor.role, login=True)


@router.delete("", status_code=204)
async def log_out(request: Request, response: Response, sessions: TheSessions) -> None:
    """Log out."""
    sessions.log_out(request)
    response.delete_cookie(cookie_name(request))

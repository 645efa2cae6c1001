"""Who a request comes from: a login's cookie, a script's password, or the local visitor."""

import asyncio
import hmac
import math
import secrets
from base64 import b64decode
from collections import OrderedDict, deque
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import structlog
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection

from scanrig.messaging.messages import Actor
from scanrig.records.users import Users

IDLE = 12 * 3600.0
"""Seconds after which an unused session ends. An open page keeps its session in use."""
MAX_SESSIONS = 1000
WINDOW = 60.0
FAILURES_BY_BOTH, FAILURES_BY_NAME, FAILURES_BY_ADDRESS = 5, 20, 30
"""Wrong passwords within `WINDOW`, for one name from one address and for either alone. So one
address cannot lock a user out elsewhere, nor one user the others at the same console."""


class _Session(NamedTuple):
    user: str
    stamp: str | None
    used: float


class _Failure(NamedTuple):
    time: float
    address: str
    user: str


class Sessions:
    """Sessions live in memory. One ends when its user's password or role changes."""

    def __init__(
        self, folder: Path, *, open_to_local: bool, clock: Callable[[], float] = monotonic
    ) -> None:
        self.users = Users(folder)
        self._open_to_local = open_to_local
        self._clock = clock
        self._key = secrets.token_bytes(32)
        self._sessions: OrderedDict[bytes, _Session] = OrderedDict()
        self._failures: deque[_Failure] = deque()
        self._one_at_a_time = asyncio.Lock()

    @property
    def needs_login(self) -> bool:
        """False only on loopback, while no user is defined."""
        return not self._open_to_local or self.users.any()

    async def identify(self, connection: HTTPConnection) -> Actor:
        """The visitor, or `HTTPException` 401."""
        if not self.needs_login:
            return Actor("local", "engineer", _via(connection))
        scheme, _, credentials = connection.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "basic":
            return await self._check(connection, *_split(credentials), self._id("b", credentials))
        if actor := self._resume(connection, self._id_of_cookie(connection)):
            return actor
        raise HTTPException(401, "log in first")

    async def log_in(
        self, connection: HTTPConnection, user: str, password: str
    ) -> tuple[Actor, str]:
        """The visitor and their new cookie's value, or `HTTPException` 401 or 429."""
        token = secrets.token_urlsafe(32)
        actor = await self._check(connection, user, password, self._id("c", token))
        self.log_out(connection)
        return actor, token

    def log_out(self, connection: HTTPConnection) -> None:
        """End the session that the request's cookie names."""
        self._sessions.pop(self._id_of_cookie(connection), None)

    def _id(self, kind: str, secret: str) -> bytes:
        return hmac.digest(self._key, f"{kind}{secret}".encode(), "sha256")

    def _id_of_cookie(self, connection: HTTPConnection) -> bytes:
        return self._id("c", connection.cookies.get(cookie_name(connection), ""))

    def _resume(self, connection: HTTPConnection, key: bytes) -> Actor | None:
        session, now = self._sessions.pop(key, None), self._clock()
        if session is None or now - session.used > IDLE:
            return None
        role = self.users.role_of(session.user)
        if role is None or self.users.stamp(session.user) != session.stamp:
            return None
        self._sessions[key] = session._replace(used=now)
        return Actor(session.user, role, _via(connection))

    async def _check(
        self, connection: HTTPConnection, user: str, password: str, key: bytes
    ) -> Actor:
        """A script sends its password with every request; it is hashed only the first time."""
        address = _address(connection)
        # Before the look-up, or a known password could be guessed at full speed.
        self._limit_rate(address, user)
        if actor := self._resume(connection, key):
            return actor
        async with self._one_at_a_time:
            self._limit_rate(address, user)
            if actor := self._resume(connection, key):
                return actor
            stamp = self.users.stamp(user)
            role = await asyncio.to_thread(self.users.login, user, password)
            if role is None:
                self._failures.append(_Failure(self._clock(), address, user))
                # A name that nobody has may be a password in the wrong field.
                structlog.get_logger().warning("login failed", user=stamp and user, at=address)
                raise HTTPException(401, "wrong name or password")
        structlog.get_logger().info("logged in", user=user, at=address)
        self._sessions[key] = _Session(user, stamp, self._clock())
        if len(self._sessions) > MAX_SESSIONS:
            self._sessions.popitem(last=False)
        return Actor(user, role, _via(connection))

    def _limit_rate(self, address: str, user: str) -> None:
        now, failures = self._clock(), self._failures
        while failures and now - failures[0].time >= WINDOW:
            failures.popleft()
        from_here = [it for it in failures if it.address == address]
        for times, limit in (
            ([it.time for it in from_here if it.user == user], FAILURES_BY_BOTH),
            ([it.time for it in from_here], FAILURES_BY_ADDRESS),
            ([it.time for it in failures if it.user == user], FAILURES_BY_NAME),
        ):
            if len(times) >= limit:
                wait = math.ceil(times[-limit] + WINDOW - now)
                why = f"too many wrong passwords; try again in {wait} s"
                raise HTTPException(429, why, {"Retry-After": str(wait)})


def cookie_name(connection: HTTPConnection) -> str:
    """A browser sends a host's cookies to all its ports, and a host may run several stations."""
    return f"scanrig-{connection.scope['server'][1]}"


def _address(connection: HTTPConnection) -> str:
    return connection.client.host if connection.client else "unknown"


def _via(connection: HTTPConnection) -> str:
    return f"web {_address(connection)}"


def _split(credentials: str) -> tuple[str, str]:
    try:
        user, _, password = b64decode(credentials, validate=True).decode().partition(":")
    except ValueError:
        raise HTTPException(
            401, "the Authorization header is not NAME:PASSWORD in base64"
        ) from None
    return user, password

"""What every request passes first: its Host, its Origin and the size and form of its body."""

import asyncio
import json
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

from pydantic import BaseModel
from pydantic_core import from_json
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from scanrig.core.schema.station import is_loopback

MAX_BODY = 256 * 1024
"""Bytes: room for the longest vector."""
MAX_NESTING = 8
BODY_TIMEOUT = 10.0

_HOST = re.compile(r"(?:\[([^\]]+)\]|([^:\[\]]+))(?::[0-9]+)?")
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Refusal(BaseModel):
    """The body of every answer that is not a success."""

    detail: str


def refuse(status: int, reason: str, headers: Mapping[str, str] | None = None) -> Response:
    """An answer that gives the reason."""
    return Response(json.dumps({"detail": reason}), status, headers, "application/json")


class RequestGuard:
    """ASGI middleware. It also puts the security headers on every answer."""

    def __init__(self, app: ASGIApp, hosts: Collection[str]) -> None:
        self._app = app
        self._hosts = hosts

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                # A batch's report brings its own policy, under which nothing runs or loads.
                headers.update({key: it for key, it in _HEADERS.items() if key not in headers})
                is_file = scope["path"].startswith(("/static/", "/uplot/"))
                headers["Cache-Control"] = "no-cache" if is_file else "no-store"
            await send(message)

        headers = Headers(scope=scope)
        try:
            self._check_source(headers, scope["server"][0])
            if scope["type"] == "http":
                receive = _replay(await _read_body(headers, receive), receive)
        except HTTPException as refusal:
            if scope["type"] == "http":
                answer = refuse(refusal.status_code, refusal.detail, {"Connection": "close"})
                await answer(scope, receive, send_with_headers)
            else:
                await send({"type": "websocket.close"})
            return
        await self._app(scope, receive, send_with_headers)

    def _check_source(self, headers: Headers, reached: str) -> None:
        """Another site's page can reach us under its own name (Host) or under ours (Origin)."""
        written = headers.get("host", "").lower()
        found = _HOST.fullmatch(written)
        host = (found[1] or found[2]) if found else ""
        if not (host in self._hosts or host == reached or is_loopback(host)):
            why = f'the station is not "{written:.80}"; if it is, add that name to station.hosts'
            raise HTTPException(400, why)
        origin = headers.get("origin")
        if origin is not None and origin.lower() not in (f"http://{written}", f"https://{written}"):
            raise HTTPException(403, f"pages from {origin:.80} may not use this station")


async def _read_body(headers: Headers, receive: Receive) -> bytes:
    too_large = HTTPException(413, f"the body is larger than {MAX_BODY // 1024} KiB")
    if int(headers.get("content-length", 0)) > MAX_BODY:
        raise too_large
    body, more = bytearray(), True
    try:
        async with asyncio.timeout(BODY_TIMEOUT):
            while more:
                message = await receive()
                if message["type"] != "http.request":
                    raise HTTPException(400, "the request was cut short")
                body += message.get("body", b"")
                more = message.get("more_body", False)
                if len(body) > MAX_BODY:
                    raise too_large
    except TimeoutError:
        raise HTTPException(408, f"the body took longer than {BODY_TIMEOUT:g} s") from None
    if body:
        if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            raise HTTPException(415, 'send JSON, with the header "Content-Type: application/json"')
        try:
            _check_json(from_json(body), MAX_NESTING)
        except ValueError as error:
            raise HTTPException(400, f"the body is not valid JSON: {error}") from None
    return bytes(body)


def _check_json(item: Any, levels: int) -> None:
    """What passes here can be pickled, audited and quoted in an answer."""
    if isinstance(item, dict | list):
        if not levels:
            raise HTTPException(400, f"the body is nested deeper than {MAX_NESTING} levels")
        for inner in item.values() if isinstance(item, dict) else item:
            _check_json(inner, levels - 1)
    elif isinstance(item, int | float) and (abs(item) > 1e308 or math.isnan(item)):
        raise HTTPException(422, "expected a finite number")


def _replay(body: bytes, receive: Receive) -> Receive:
    waiting = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay

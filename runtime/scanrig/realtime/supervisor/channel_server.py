"""The running instance's end of the local channel, which `channel.py` describes."""

import asyncio
import json
import socket
import struct
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import structlog

from scanrig.core.errors import InputError, RunError
from scanrig.messaging.accounts import account_name
from scanrig.realtime.supervisor.channel import FILE, LONGEST_REQUEST, PROTOCOL, address_in
from scanrig.realtime.supervisor.instance import scratch_folder

_PATIENCE = 10.0
_LOOK = 1.0

Answerer = Callable[[dict[str, Any], str], Awaitable[Any]]
"""Takes a request, and the name of the user who sent it."""


@asynccontextmanager
async def serving(folder: Path, answerer: Answerer) -> AsyncIterator[None]:
    """Answer requests meanwhile. The caller must be the folder's sole instance."""
    if not hasattr(socket, "AF_UNIX"):
        yield
        return

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            user = _user_of(writer.get_extra_info("socket"))
            writer.write(json.dumps(await _answer(reader, answerer, user), default=str).encode())
            writer.write(b"\n")
        writer.close()

    servers: list[asyncio.Server] = []
    places = [*filter(None, [scratch_folder(folder)]), folder]

    async def listen(place: Path) -> None:
        listener = _bind(place)
        servers.append(await asyncio.start_unix_server(serve, sock=listener, limit=LONGEST_REQUEST))

    async def keep_listening() -> None:
        """A socket that was moved away with its folder goes on answering there."""
        while True:
            await asyncio.sleep(_LOOK)
            for place in places:
                with suppress(OSError):
                    if not (place / FILE).exists():
                        await listen(place)

    for place in places:
        try:
            await listen(place)
        except OSError as error:
            if place == folder and not servers:
                why = error.strerror or error
                raise RunError(f"{folder / FILE}: cannot open the local channel: {why}") from None
    keeping = asyncio.create_task(keep_listening())
    try:
        yield
    finally:
        keeping.cancel()
        for server in servers:
            server.close()
        for place in places:
            with suppress(OSError):
                (place / FILE).unlink()


def _bind(folder: Path) -> socket.socket:
    path, listener = folder / FILE, socket.socket(socket.AF_UNIX)
    try:
        path.unlink(missing_ok=True)
        with address_in(folder) as address:
            listener.bind(address)
        # Nobody can connect before it listens.
        path.chmod(0o600)
    except OSError:
        listener.close()
        raise
    return listener


async def _answer(reader: asyncio.StreamReader, answerer: Answerer, user: str) -> dict[str, Any]:
    try:
        try:
            request = json.loads(await asyncio.wait_for(reader.readline(), _PATIENCE))
            protocol = request["protocol"]
        except (ValueError, LookupError, TypeError, RecursionError, TimeoutError):
            raise InputError("that is no request") from None
        if protocol != PROTOCOL:
            raise RunError("the running instance is of another version of scanrig; restart it")
        return {"result": await answerer(request, user)}
    except (InputError, RunError) as error:
        return {"error": str(error), "refused": isinstance(error, InputError)}
    except Exception as error:
        structlog.get_logger().error("request failed", exc_info=True)
        return {"error": f"{type(error).__name__}: {error}", "refused": False}


def _user_of(connection: socket.socket) -> str:
    if not hasattr(socket, "SO_PEERCRED"):
        return account_name()
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return account_name(struct.unpack("iII", credentials)[1])

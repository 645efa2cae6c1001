"""The local channel: a Unix socket in the state folder that only its owner can open.

A real run has a second one in its scratch folder, for a state folder that is read-only or gone.
A request is a line of JSON, and so is its answer.
"""

import asyncio
import json
import os
import socket
import struct
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any

import structlog

from scanrig.core.errors import InputError, RunError
from scanrig.messaging.accounts import account_name
from scanrig.realtime.supervisor.instance import scratch_folder

FILE = "control.sock"
PROTOCOL = 1
LONGEST_REQUEST = 2**20
_LONGEST_ADDRESS = 100
_PATIENCE = 10.0
_LOOK = 1.0

Answerer = Callable[[dict[str, Any], str], Awaitable[Any]]
"""Takes a request, and the name of the user who sent it."""


def ask(folder: Path, request: dict[str, Any], patience: float = 20.0) -> Any:
    """The running instance's answer. Raises what it raised, or `RunError` if there is none."""
    line = json.dumps({"protocol": PROTOCOL, **request}).encode() + b"\n"
    if len(line) > LONGEST_REQUEST:
        raise InputError(f"a request may have {LONGEST_REQUEST} bytes at most")
    if not hasattr(socket, "AF_UNIX"):
        raise RunError("this system has no local channel; use the station's pages")
    try:
        with socket.socket(socket.AF_UNIX) as channel:
            channel.settimeout(patience)
            _connect(channel, folder)
            channel.sendall(line)
            with channel.makefile("rb") as answers:
                answer = json.loads(answers.readline())
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        raise RunError(
            f"nothing is running on the state folder {folder}; "
            "start it with `scanrig run`, or give the --state that it runs with"
        ) from None
    except PermissionError:
        raise RunError(f"{folder}: only the user that scanrig runs as may talk to it") from None
    except (OSError, ValueError) as error:
        what = "does not answer" if isinstance(error, TimeoutError) else "ended before it answered"
        raise RunError(f"the instance {what}; a command may or may not have been applied") from None
    if "error" in answer:
        raise (InputError if answer["refused"] else RunError)(answer["error"])
    return answer["result"]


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
        with _address(folder) as address:
            listener.bind(address)
        # Nobody can connect before it listens.
        path.chmod(0o600)
    except OSError:
        listener.close()
        raise
    return listener


def _connect(channel: socket.socket, folder: Path) -> None:
    try:
        with _address(folder) as address:
            channel.connect(address)
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        if not (scratch := scratch_folder(folder)):
            raise
        channel.connect(str(scratch / FILE))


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


@contextmanager
def _address(folder: Path) -> Iterator[str]:
    """A socket's address is short. On Linux a descriptor can stand in for a long folder."""
    if len(bytes(folder / FILE)) <= _LONGEST_ADDRESS or not hasattr(os, "O_PATH"):
        yield str(folder / FILE)
        return
    descriptor = os.open(folder, os.O_PATH)
    try:
        yield f"/proc/self/fd/{descriptor}/{FILE}"
    finally:
        os.close(descriptor)


def _user_of(connection: socket.socket) -> str:
    if not hasattr(socket, "SO_PEERCRED"):
        return account_name()
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return account_name(struct.unpack("iII", credentials)[1])

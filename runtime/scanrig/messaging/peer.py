"""One end of a socket between two of scanrig's own processes.

Messages are pickled, so only a parent and its child, which share a private socket pair, use this.
"""

import asyncio
import pickle
import socket
import struct
from collections.abc import Callable, Coroutine
from inspect import iscoroutine
from itertools import count
from time import monotonic
from typing import Any, TypeAlias

import structlog

from scanrig.core.errors import InputError, RunError

MAX_BACKLOG = 16 * 2**20
"""Bytes that may wait for a peer that does not read. Past this, `tell` drops its message."""

Handler: TypeAlias = Callable[[Any], Any]
"""Takes a message, and returns the answer or a coroutine that gives it."""

_HEADER = struct.Struct("!IBQ")
_TELL, _ASK, _ANSWER, _FAILURE = range(4)


class PeerLost(RunError):
    """The other process ended before it answered."""


class Peer(asyncio.Protocol):
    """Messages arrive in order, and sending never blocks."""

    def __init__(self, name: str, handler: Handler) -> None:
        self.name = name
        self.handler = handler
        self.closed = asyncio.Event()
        self.heard = monotonic()
        """When the last bytes arrived."""
        self._buffer = bytearray()
        self._numbers = count(1)
        self._waiting: dict[int, asyncio.Future[Any]] = {}
        self._working: set[asyncio.Task[None]] = set()

    @classmethod
    async def over(cls, connection: socket.socket, name: str, handler: Handler) -> "Peer":
        """Talk over a connected socket. `name` is what errors call the other side."""
        peer = cls(name, handler)
        await asyncio.get_running_loop().create_connection(lambda: peer, sock=connection)
        return peer

    def backlog(self) -> int:
        """How many bytes of earlier messages the socket has not taken yet."""
        return self._transport.get_write_buffer_size()

    def tell(self, message: object, *, droppable: bool = True) -> bool:
        """Send a message that needs no answer. False if it was dropped."""
        if droppable and self.backlog() > MAX_BACKLOG:
            return False
        return self._send(_TELL, 0, message)

    def ask(self, message: object) -> "asyncio.Future[Any]":
        """Send a message. The future gives the handler's answer, or raises what it raised."""
        number, answer = next(self._numbers), asyncio.get_running_loop().create_future()
        if self._send(_ASK, number, message):
            self._waiting[number] = answer
        else:
            answer.set_exception(PeerLost(f"the {self.name} has ended"))
        return answer

    def close(self) -> None:
        """Send what is waiting, then hang up."""
        self._transport.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()
        while self._waiting:
            if not (answer := self._waiting.popitem()[1]).done():
                answer.set_exception(PeerLost(f"the {self.name} has ended"))

    def data_received(self, data: bytes) -> None:
        self.heard = monotonic()
        buffer = self._buffer
        buffer += data
        while len(buffer) >= _HEADER.size:
            size, kind, number = _HEADER.unpack_from(buffer)
            end = _HEADER.size + size
            if len(buffer) < end:
                return
            payload = buffer[_HEADER.size : end]
            del buffer[:end]
            if kind in (_TELL, _ASK):
                self._handle(number, payload)
            elif not (answer := self._waiting.pop(number)).done():
                settle = answer.set_result if kind == _ANSWER else answer.set_exception
                settle(pickle.loads(payload))

    def _send(self, kind: int, number: int, message: object) -> bool:
        if self._transport.is_closing():
            return False
        payload = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self._transport.write(_HEADER.pack(len(payload), kind, number) + payload)
        return True

    def _handle(self, number: int, payload: bytearray) -> None:
        try:
            result = self.handler(pickle.loads(payload))
        except Exception as error:
            self._fail(number, error)
            return
        if iscoroutine(result):
            task = asyncio.create_task(self._finish(number, result))
            self._working.add(task)
            task.add_done_callback(self._working.discard)
        elif number:
            self._send(_ANSWER, number, result)

    async def _finish(self, number: int, work: Coroutine[Any, Any, Any]) -> None:
        try:
            result = await work
        except Exception as error:
            self._fail(number, error)
        else:
            if number:
                self._send(_ANSWER, number, result)

    def _fail(self, number: int, error: Exception) -> None:
        expected = isinstance(error, InputError | RunError)
        if not expected:
            structlog.get_logger().error("message not handled", sender=self.name, exc_info=error)
        elif not number:
            structlog.get_logger().warning("message refused", sender=self.name, reason=str(error))
        if number:
            failure = error if expected else RunError(f"{type(error).__name__}: {error}")
            self._send(_FAILURE, number, failure)

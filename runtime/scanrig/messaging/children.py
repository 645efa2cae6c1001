"""Start a module as a child process, and be such a child."""

import asyncio
import socket
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

from scanrig.core.errors import RunError
from scanrig.logs import log_in_background
from scanrig.messaging.launching import Process, launch
from scanrig.messaging.peer import Handler, Peer

_POLL, _LOOK = 0.01, 1.0


class Child:
    """A process that ends by itself when its parent does, since their socket then closes."""

    def __init__(self, process: Process, peer: Peer) -> None:
        self.process = process
        self.peer = peer
        self._waited = 0.0

    @classmethod
    async def start(cls, module: str, name: str, handler: Handler) -> "Child":
        """Run a module that calls `run_as_child`."""
        try:
            process, ours = launch(module)
        except OSError as error:
            raise RunError(f"cannot start the {name}: {error.strerror}") from None
        return cls(process, await Peer.over(ours, name, handler))

    async def ask_within(self, seconds: float, message: object) -> Any:
        """Its answer, or `TimeoutError` once it has had so many seconds to work on it.

        Time in which it waits for a processor does not count. On a crowded machine a new child
        would get no further than this one.
        """
        answer, began = self.peer.ask(message), self._own_time()
        try:
            while not (await asyncio.wait([answer], timeout=min(seconds, _LOOK)))[0]:
                if self._own_time() - began >= seconds:
                    raise TimeoutError
            return answer.result()
        finally:
            answer.cancel()

    async def end(self, patience: float) -> int:
        """Hang up, kill it if it is still there after so many seconds, and give its exit status."""
        self.peer.close()
        if not await self._ends_within(patience):
            self.process.kill()
            # A process that is stuck in a dead disk's driver outlasts even a kill.
            await self._ends_within(2.0)
        return -1 if (status := self.process.poll()) is None else status

    def _own_time(self) -> float:
        """A clock in seconds that stands still while it is ready to run, where Linux tells that."""
        with suppress(OSError, ValueError):
            _, waited, _ = Path(f"/proc/{self.process.pid}/schedstat").read_bytes().split()
            self._waited = int(waited) / 1e9
        return monotonic() - self._waited

    async def _ends_within(self, seconds: float) -> bool:
        # In a task that is being cancelled, `asyncio.timeout` of early Python 3.11 cancels again.
        until = monotonic() + seconds
        while self.process.poll() is None and monotonic() < until:  # noqa: ASYNC110
            await asyncio.sleep(_POLL)
        return self.process.poll() is not None


def run_as_child(main: Callable[[socket.socket], Awaitable[None]]) -> None:
    """Run `main` with the socket to the parent. It is to return once that socket has closed."""
    if sys.platform == "win32":
        connection = socket.fromshare(sys.stdin.buffer.read())
    else:
        connection = socket.socket(fileno=int(sys.argv[1]))
        connection.set_inheritable(False)

    async def run() -> None:
        await main(connection)

    with log_in_background():
        asyncio.run(run())

"""Start a module as a child process, and be such a child."""

import asyncio
import os
import socket
import subprocess
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress

from scanrig.core.errors import RunError
from scanrig.logs import log_in_background
from scanrig.messaging.peer import Handler, Peer

_POLL = 0.01


class Child:
    """A process that ends by itself when its parent does, since their socket then closes."""

    def __init__(self, process: "subprocess.Popen[bytes]", peer: Peer) -> None:
        self.process = process
        self.peer = peer

    @classmethod
    async def start(cls, module: str, name: str, handler: Handler) -> "Child":
        """Run a module that calls `run_as_child`."""
        ours, theirs = socket.socketpair()
        try:
            with theirs:
                process = _launch(module, theirs)
        except OSError as error:
            ours.close()
            raise RunError(f"cannot start the {name}: {error.strerror}") from None
        return cls(process, await Peer.over(ours, name, handler))

    async def end(self, patience: float) -> int:
        """Hang up, kill it if it is still there after so many seconds, and give its exit status."""
        self.peer.close()
        if not await self._ends_within(patience):
            self.process.kill()
            # A process that is stuck in a dead disk's driver outlasts even a kill.
            await self._ends_within(2.0)
        return -1 if self.process.returncode is None else self.process.returncode

    async def _ends_within(self, seconds: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self.process.poll() is None:  # noqa: ASYNC110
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


def _launch(module: str, connection: socket.socket) -> "subprocess.Popen[bytes]":
    """In a session of its own: Ctrl-C is for the parent, which ends its children in order."""
    command = [sys.executable, "-P", "-m", module]
    environment = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"} | dict(os.environ)
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    environment.pop("NOTIFY_SOCKET", None)
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=2, env=environment, creationflags=flags
        )
        assert process.stdin
        with process.stdin:
            process.stdin.write(connection.share(process.pid))
        return process
    return subprocess.Popen(
        [*command, str(connection.fileno())],
        stdin=subprocess.DEVNULL,
        # What a user's block prints must not mix with the command's results.
        stdout=2,
        env=environment,
        pass_fds=[connection.fileno()],
        start_new_session=True,
    )

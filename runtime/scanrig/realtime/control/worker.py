"""The worker: the process that does the jobs of one separate task, for control."""

import ctypes
import os
import pickle
import signal
import socket
import sys
import threading
import time
from typing import Any

from scanrig.core.program import Program
from scanrig.core.separate import Job
from scanrig.messaging.children import run_as_child
from scanrig.messaging.peer import Peer

_PR_SET_PDEATHSIG = 1


class _Jobs:
    """A message is a pickled project, to load, or a job of the project that came last."""

    _program: Program

    def handle(self, message: bytes | Job) -> dict[str, Any] | None:
        if isinstance(message, Job):
            return self._program.separate[message.task].work(message)
        self._program = pickle.loads(message).new_program()
        return None


def _end_with_parent() -> None:
    """A block that hangs would never see the socket close."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        return

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(1.0)
        os._exit(1)

    threading.Thread(target=watch, args=[os.getppid()], daemon=True).start()


async def _main(connection: socket.socket) -> None:
    _end_with_parent()
    peer = await Peer.over(connection, "control process", _Jobs().handle)
    await peer.closed.wait()


if __name__ == "__main__":
    run_as_child(_main)

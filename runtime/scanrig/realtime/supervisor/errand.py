"""Call one function in a child process that ends afterwards, within a time limit.

All work of the supervisor's that needs a user's code is done so. Whatever that code does, such as
`sys.exit`, a crash or an endless loop, the supervisor gets an answer or a reason.
"""

import asyncio
import faulthandler
import os
import pickle
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from inspect import iscoroutine
from types import FrameType
from typing import Any

from scanrig.core.durations import format_duration
from scanrig.core.errors import RunError
from scanrig.messaging.children import Child, run_as_child
from scanrig.messaging.peer import Peer, PeerLost
from scanrig.project.user_code import place_of

GRACE = 15.0
"""Seconds on top of the limit: for the child to start, and before one that is deaf is killed."""

_LOOK = 0.2


class ErrandFailed(RunError):
    """The child hung or ended. The message says which, and where."""


class ErrandHung(ErrandFailed):
    """The child passed its time limit."""


class _TimeIsUp(BaseException):
    """No `except Exception` in a user's retry loop catches it."""


async def run_errand(work: Callable[[], Any], limit: float) -> Any:
    """Give what `work` returns or, for a coroutine, ends with. It and its result are pickled.

    `limit` is in seconds. A failure names the last line of a user's file that ran.
    """
    pickled = await asyncio.to_thread(pickle.dumps, work)
    child = await Child.start(__name__, "child process", lambda message: None)
    try:
        async with asyncio.timeout(limit + GRACE):
            return await child.peer.ask((pickled, limit))
    except TimeoutError:
        raise ErrandHung(f"it took more than {format_duration(limit)}") from None
    except PeerLost:
        status = await child.end(1.0)
        known = -status in set(signal.Signals)
        how = signal.Signals(-status).name if known else f"exit status {status}"
        raise ErrandFailed(f"it ended its process with {how}") from None
    finally:
        await child.end(0.0)


async def _do(pickled: bytes, limit: float) -> Any:
    work = pickle.loads(pickled)
    signal.signal(signal.SIGALRM, _time_is_up)
    signal.setitimer(signal.ITIMER_REAL, limit)
    # This needs no turn of the interpreter, so it also ends an orphan that hangs in compiled code.
    faulthandler.dump_traceback_later(limit + 2 * GRACE, exit=True)
    try:
        result = work()
        return await result if iscoroutine(result) else result
    except _TimeIsUp as error:
        raise ErrandHung(f"it took more than {format_duration(limit)}{_at(error)}") from None
    except (SystemExit, KeyboardInterrupt) as error:
        raise ErrandFailed(f"it tried to end its process{_at(error)}") from None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        # The parent kills this process once it has the answer.
        with suppress(OSError, ValueError):
            sys.stdout.flush()


def _time_is_up(number: int, frame: FrameType | None) -> None:
    raise _TimeIsUp


def _at(error: BaseException) -> str:
    return f", at {place}" if (place := place_of(error)) else ""


def _end_with_parent(parent: int) -> None:
    """The event loop cannot notice a closed socket while a user's code holds it up."""
    while os.getppid() == parent:
        time.sleep(_LOOK)
    os._exit(1)


async def _main(connection: socket.socket) -> None:
    threading.Thread(target=_end_with_parent, args=[os.getppid()], daemon=True).start()
    peer = await Peer.over(connection, "supervisor", lambda message: _do(*message))
    await peer.closed.wait()
    # A thread that a user's code has started must not keep the process alive.
    os._exit(0)


if __name__ == "__main__":
    # By its real name, so that the parent can unpickle the errors that are defined here.
    from scanrig.realtime.supervisor import errand

    run_as_child(errand._main)

"""Work on the disk, away from the event loop. A slow or full disk is an alarm, and no more."""

import asyncio
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from scanrig.core.errors import RunError

Result = TypeVar("Result")

SLOW = 3.0
"""Seconds after which a write counts as failed, though it may yet succeed."""
MOST_WAITING = 1000


class Disk:
    """One thread that does its jobs in order. Stuck in a dead disk, it does not hold up an exit."""

    def __init__(self, name: str, on_trouble: Callable[[str, str], None]) -> None:
        """`on_trouble` gets the name, and after each job what went wrong, or nothing."""
        self._name, self._on_trouble = name, on_trouble
        self._jobs: queue.Queue[tuple[Callable[[], Any], Future[Any]]] = queue.Queue(MOST_WAITING)
        threading.Thread(target=self._work, name=name, daemon=True).start()

    async def do(self, job: Callable[[], Result]) -> Result:
        """The job's result, or `RunError`."""
        try:
            result = await self._do(job)
        except RunError as error:
            self._on_trouble(self._name, str(error))
            raise
        self._on_trouble(self._name, "")
        return result

    async def idle(self) -> None:
        """Wait until every job has ended, however long that takes."""
        while self._jobs.unfinished_tasks:  # noqa: ASYNC110
            await asyncio.sleep(0.1)

    async def _do(self, job: Callable[[], Result]) -> Result:
        done: Future[Result] = Future()
        # From here on a timeout cannot cancel it.
        done.set_running_or_notify_cancel()
        try:
            self._jobs.put_nowait((job, done))
            async with asyncio.timeout(SLOW):
                return await asyncio.wrap_future(done)
        except (queue.Full, TimeoutError):
            raise RunError(f"the disk is too slow for the {self._name}") from None
        except RunError:
            raise
        except Exception as error:
            why = getattr(error, "strerror", None) or error
            raise RunError(f"cannot write the {self._name}: {why}") from None

    def _work(self) -> None:
        while True:
            job, done = self._jobs.get()
            try:
                done.set_result(job())
            except Exception as error:
                done.set_exception(error)
            self._jobs.task_done()

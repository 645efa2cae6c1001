"""What the runs in real time share: an event loop that a signal ends in good order."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from scanrig.core.errors import RunError
from scanrig.ipc.signals import on_ending
from scanrig.logs import log_in_background


def run_on_the_clock(
    work: Callable[[], Coroutine[Any, Any, None]], finish: Callable[[], Awaitable[None]]
) -> tuple[str, bool]:
    """Do the work, and `finish` whatever happens. Gives why it ended early, and if by a signal."""

    async def until_ended() -> tuple[str, bool]:
        task = asyncio.create_task(work())
        with on_ending(task.cancel):
            await asyncio.wait([task])
            await finish()
        if task.cancelled():
            return "interrupted", True
        try:
            task.result()
        except RunError as error:
            return str(error), False
        return "", False

    with log_in_background():
        return asyncio.run(until_ended())

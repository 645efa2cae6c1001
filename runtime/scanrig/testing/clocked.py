"""What the runs in real time share."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from scanrig.core.durations import format_duration
from scanrig.core.errors import RunError
from scanrig.logs import log_in_background
from scanrig.messaging.signals import on_ending
from scanrig.simulation.served.free_run import FreeRun
from scanrig.testing.observation import unhappened
from scanrig.testing.trial import Trial


def run_on_the_clock(
    work: Callable[[], Coroutine[Any, Any, None]],
    finish: Callable[[], Awaitable[None]] | None = None,
    runner: asyncio.Runner | None = None,
) -> tuple[str, bool]:
    """Do the work, and `finish` whatever happens. Gives why it ended early, and if by a signal.

    A `runner` keeps the event loop, and the servers in it, for the next run.
    """

    async def until_ended() -> tuple[str, bool]:
        task = asyncio.create_task(work())
        with on_ending(task.cancel):
            await asyncio.wait([task])
            if finish:
                await finish()
        if task.cancelled():
            return "interrupted", True
        try:
            task.result()
        except RunError as error:
            return str(error), False
        return "", False

    with log_in_background():
        return (runner or asyncio).run(until_ended())


def notes_on(plant: FreeRun, trial: Trial, finished: bool) -> list[str]:
    """What a reader of the verdicts should know of how the plant ran."""
    notes = trial.doubts() + (unhappened(plant.script, trial) if finished else [])
    notes += plant.served.clamped.values()
    if plant.ended:
        notes.append(plant.ended)
    if plant.slipped:
        behind = format_duration(plant.slipped)
        fix = "lower --speed" if plant.rig.speed > 1 else "use a faster or less busy machine"
        notes.append(f"the plant could not keep up, and lost {behind} in all; {fix}")
    return notes

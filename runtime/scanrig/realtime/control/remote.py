"""The control process as its parent holds it."""

import asyncio
import pickle
import signal
from collections.abc import Callable
from typing import Any, NamedTuple

from scanrig.core.commands import Command, Outcome
from scanrig.core.durations import format_duration
from scanrig.core.errors import InputError, RunError
from scanrig.drivers.receipts import Delivery
from scanrig.messaging.abridging import completed
from scanrig.messaging.children import Child
from scanrig.messaging.silence import Silence
from scanrig.messaging.status import ProgramStatus
from scanrig.project.loading import Project
from scanrig.realtime.control.requests import (
    Begin,
    EndControl,
    Ended,
    Report,
    StepTimes,
    Swapped,
    SwapProject,
    Watching,
)

LONGEST_START = 120.0
"""Seconds for loading the project, on top of the devices' first tries."""

_LOOK = 0.05
_LOOKS_PER_WORD = 10


class Ending(NamedTuple):
    """How control ended."""

    reason: str
    """Empty if it was asked to, or its duration was over."""
    unsafe: dict[str, str] | None
    """The devices that did not take their safe outputs. None if control did not write them."""
    delivery: Delivery = Delivery()
    """What the devices had confirmed by then."""


class ControlProcess:
    """Call `begin`, then `watch` until it returns, then `close`. Unwatched, control ends."""

    _child: Child

    def __init__(
        self,
        on_report: Callable[[Report], object],
        on_swap: Callable[[Project], object] = lambda project: None,
    ) -> None:
        self._on_report, self._on_swap = on_report, on_swap
        self._ended: Ended | None = None
        self._started = False
        self._status: ProgramStatus | None = None

    @property
    def pid(self) -> int:
        """The process's id."""
        return self._child.process.pid

    async def launch(self) -> None:
        """Start it, and wait until it could `begin` at once. It touches no device yet."""
        await self._start_child()
        try:
            await self._child.ask_within(LONGEST_START, Watching())
        except TimeoutError:
            raise RunError("control took too long to start") from None

    async def begin(self, begin: Begin) -> list[str]:
        """Start it. Returns its warnings as the first scan is due, or raises `RunError`."""
        self._project = self._coming = begin.project
        await self._start_child()
        timeouts = [device.timeout for device in begin.project.spec.devices.values()]
        try:
            limit = LONGEST_START + 3 * max(timeouts, default=0)
            warnings: list[str] = await self._child.ask_within(limit, begin)
        except TimeoutError:
            raise RunError("control took too long to start") from None
        except InputError as error:
            raise RunError(str(error)) from None
        return warnings

    async def watch(self, watchdog: float | None = None) -> Ending:
        """Wait for the end, and kill a process that hangs. Default: the project's watchdog time."""
        peer = self._child.peer
        silence, closed = Silence(peer), asyncio.create_task(peer.closed.wait())
        try:
            while True:
                peer.tell(Watching())
                for _ in range(_LOOKS_PER_WORD):
                    if (await asyncio.wait([closed], timeout=_LOOK))[0]:
                        return await self._how_it_ended()
                    limit = watchdog or self._project.spec.watchdog
                    if silence.measure(_LOOK) > limit:
                        await self._child.end(0.0)
                        return Ending(f"control hung for {format_duration(limit)}", None)
        finally:
            closed.cancel()

    def command(self, command: Command) -> "asyncio.Future[Outcome]":
        """Have a command applied. The report that shows its effect comes first."""
        return self._child.peer.ask(command)

    def tell(self, command: Command | StepTimes) -> None:
        """Have a command applied, whatever comes of it."""
        self._child.peer.tell(command)

    async def change(self, project: Project) -> list[str]:
        """Swap to another project, one at a time. Returns notes on what was not kept."""
        self._coming = project
        notes: list[str] = await self._child.peer.ask(SwapProject(pickle.dumps(project)))
        return notes

    def finish(self) -> None:
        """Ask control to leave the outputs safe and end. `watch` then returns."""
        self._child.peer.tell(EndControl())

    async def close(self, patience: float = 2.0) -> None:
        """Make sure that the process is gone."""
        if self._started:
            await self._child.end(patience)

    async def _start_child(self) -> None:
        if not self._started:
            module = "scanrig.realtime.control.process"
            self._child = await Child.start(module, "control process", self._hear)
            self._started = True

    async def _how_it_ended(self) -> Ending:
        if self._ended:
            return Ending(*self._ended)
        status = await self._child.end(0.2)
        known = -status in set(signal.Signals)
        how = f"was killed by {signal.Signals(-status).name}" if known else f"exited with {status}"
        return Ending(f"control {how}", None)

    def _hear(self, message: Any) -> None:
        if isinstance(message, Report):
            self._status = completed(message.update.status, self._status)
            self._on_report(message._replace(update=message.update._replace(status=self._status)))
        elif isinstance(message, Swapped):
            self._project = self._coming
            self._on_swap(self._project)
        elif isinstance(message, Ended):
            self._ended = message

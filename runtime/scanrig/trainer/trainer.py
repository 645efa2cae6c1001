"""A simulation behind a desk: the station and the command line work on it as on a real run."""

import asyncio
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import time
from typing import Any, TypeVar

from scanrig.core.commands import OperatorCommand, Outcome, Signal
from scanrig.core.errors import InputError
from scanrig.live.messages import Instruction
from scanrig.plant_server.bus_field import BusField
from scanrig.plant_server.placing import Place
from scanrig.project.loading import Project
from scanrig.simulation.checks import check_simulation
from scanrig.simulation.stepper import Stepper
from scanrig.supervisor import answers, channel
from scanrig.supervisor.desk import Desk, Unavailable
from scanrig.supervisor.instance import check_users
from scanrig.supervisor.state_file import CURRENT
from scanrig.trainer.pacer import Pacer

Result = TypeVar("Result")


class Trainer:
    """The `Controller` of a simulated plant. It never opens the project's own device URLs.

    Controller and plant step in lock-step over a real bus, so they share one clock at any speed.
    """

    simulated = True

    def __init__(self, project: Project, folder: Path, speed: float) -> None:
        """Build it in the event loop, as the folder's sole user."""
        self._symbols = check_simulation(project)
        check_users(project, folder)
        if (folder / CURRENT).exists():
            raise InputError(
                f"{folder}: this is the state folder of a real run, whose records a simulation "
                "must not add to; give another --state"
            )
        self.desk = Desk(project, folder, self)
        self.places: list[Place] = []
        """Where the plant listens."""
        self.left: dict[str, Any] = {}
        """After the run, the outputs as the plant held them last."""
        publish = partial(asyncio.get_running_loop().call_soon_threadsafe, self.desk.mirror.apply)
        self._pacer = Pacer(publish, time(), speed)
        self._stepping: asyncio.Future[None] | None = None

    async def run(
        self, via: str, seed: int | None, duration: float | None, on_ready: Callable[[], None]
    ) -> None:
        """Until `end`, or for so many seconds of the simulation's time."""
        desk, pacer = self.desk, self._pacer
        async with channel.serving(desk.folder, partial(answers.answer, desk)), desk.open():
            work = asyncio.to_thread(self._work, via, seed, duration)
            self._stepping = stepping = asyncio.ensure_future(work)
            served = asyncio.create_task(desk.station.has_served.wait())
            try:
                await asyncio.wait([stepping, served], return_when=asyncio.FIRST_COMPLETED)
                begun = asyncio.wrap_future(pacer.call(self._begin))
                await asyncio.wait([stepping, begun], return_when=asyncio.FIRST_COMPLETED)
                if begun.done():
                    on_ready()
                await stepping
            finally:
                served.cancel()
                pacer.end()

    def end(self) -> None:
        """Have `run` leave the outputs safe, and return."""
        self._pacer.end()

    async def apply(self, command: OperatorCommand) -> Outcome:
        """Apply it between two scans, frozen or not."""
        return await self._between_scans(lambda: self._pacer.stepper.command(command))

    async def store(self) -> None:
        """A simulation starts afresh each time, so there is nothing to keep."""

    def signal(self, signal: Signal) -> None:
        """Raise or clear a system alarm."""
        self._pacer.call(lambda: self._pacer.stepper.command(signal))

    async def instruct(self, instruction: Instruction) -> Any:
        """Serve the instructor."""
        raise InputError("no such instruction")

    async def _between_scans(self, job: Callable[[], Result]) -> Result:
        done = asyncio.wrap_future(self._pacer.call(job))
        await asyncio.wait([done, self._stepping or done], return_when=asyncio.FIRST_COMPLETED)
        if done.cancel():
            raise Unavailable("the simulation has ended")
        return done.result()

    def _begin(self) -> None:
        self._pacer.epoch = time()
        self._pacer.step()
        self._pacer.set_pace(self._pacer.speed, frozen=False)

    def _work(self, via: str, seed: int | None, duration: float | None) -> None:
        project = self.desk.mirror.project
        field = BusField(project, seed, via)
        self.places = field.places
        try:
            stepper = Stepper(project, self._symbols, field)
            self._pacer.run(stepper, math.inf if duration is None else duration)
        finally:
            field.close()
            self.left = field.left

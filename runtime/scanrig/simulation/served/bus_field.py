"""The field of a lock-step run: the real drivers, real sockets, and a plant in its own process."""

import asyncio
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from scanrig.core.errors import RunError
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.values import Reading, Value
from scanrig.drivers.links import Links
from scanrig.messaging.children import Child
from scanrig.project.loading import Project
from scanrig.simulation.served.placing import Placement, pointed_at, private_places

Result = TypeVar("Result")

# Real time means nothing in lock-step: a busy machine must not pass for a lost link.
_PATIENT = {"timeout": 60.0}


class BusField:
    """A `Field`. It runs an event loop of its own, so use it from one thread that has none."""

    def __init__(self, project: Project, seed: int | None, via: str) -> None:
        self.places: list[Placement] = []
        """Where the plant listens."""
        self.left: dict[str, Any] = {}
        """After `close`, the outputs as the plant held them last."""
        self._now = 0.0
        self._links: Links | None = None
        self._loop = asyncio.new_event_loop()
        self._child = self._run(
            Child.start("scanrig.simulation.served.lock_step", "plant server", id)
        )
        try:
            self._run(self._open(project, seed, via))
        except BaseException:
            self.close()
            raise

    def sample(self, now: float, events: Sequence[EventSpec]) -> tuple[list[Reading], list[Any]]:
        """Advance to `now`, perform the events, and give the inputs and the true values."""
        self._now = now
        return self._run(self._sample(now, events))

    def actuate(self, outputs: Mapping[str, Value]) -> None:
        """Write the outputs."""
        assert self._links
        self._run(self._links.write(outputs))

    def perform(self, event: EventSpec) -> None:
        """Do an event's part in the plant."""
        self._run(self._ask("perform", event))

    def step_times(self) -> dict[str, float]:
        """What the faults of separate tasks do."""
        times: dict[str, float] = self._run(self._ask("step_times"))
        return times

    def snapshot(self) -> dict[str, Any]:
        """The rig, and what the links remember."""
        assert self._links
        return {"rig": self._run(self._ask("snapshot")), **self._links.snapshot()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot, on new connections."""
        assert self._links
        self._run(self._links.stop(None))
        self._run(self._ask("restore", snapshot["rig"]))
        self._links = self._new_links()
        self._links.restore(snapshot)

    def close(self) -> None:
        """Write the safe outputs, and end the plant's process."""
        if not self._loop.is_closed():
            try:
                self._run(self._close())
            finally:
                self._loop.close()

    def _run(self, work: Coroutine[Any, Any, Result]) -> Result:
        if self._loop.is_closed():
            work.close()
            raise RunError("the simulation is closed")
        task = self._loop.create_task(work)
        try:
            return self._loop.run_until_complete(task)
        finally:
            # After Ctrl-C it is half done, and must not go on beside the safe outputs.
            if task.cancel():
                self._loop.run_until_complete(asyncio.wait([task]))

    async def _ask(self, *message: object) -> Any:
        return await self._child.peer.ask(message)

    async def _open(self, project: Project, seed: int | None, via: str) -> None:
        self.places = await self._ask("open", project, seed, private_places(project, via))
        self._project = pointed_at(project, self.places, _PATIENT)
        self._links = self._new_links()

    def _new_links(self) -> Links:
        project = self._project
        return Links(project.spec, project.folder, lambda: self._now, project.catalog.driver)

    async def _sample(
        self, now: float, events: Sequence[EventSpec]
    ) -> tuple[list[Reading], list[Any]]:
        assert self._links
        truth = await self._ask("sample", now, events)
        return await self._links.read(now), truth

    async def _close(self) -> None:
        try:
            if self._links:
                with suppress(RunError):
                    await self._ask("reconnect")
                await self._links.stop(self._project.spec.safe_outputs())
                with suppress(RunError):
                    self.left = (await self._ask("snapshot"))["commanded"]
        finally:
            await self._child.end(5.0)

"""The process of a plant that moves only when its parent says so."""

import socket
from collections.abc import Mapping, Sequence
from typing import Any

from scanrig.core.schema.scenario import EventSpec
from scanrig.messaging.children import run_as_child
from scanrig.messaging.peer import Peer
from scanrig.project.loading import Project
from scanrig.simulation.rig import Rig
from scanrig.simulation.served.placing import Placement
from scanrig.simulation.served.served_rig import ServedRig


class _Plant:
    """Each message is the name of a method, and its arguments."""

    served: ServedRig | None = None
    rig: Rig

    async def open(
        self, project: Project, seed: int | None, places: list[Placement]
    ) -> list[Placement]:
        self.rig = Rig(project.spec, project.catalog, seed)
        self.served = ServedRig(project, self.rig)
        # Sensing draws noise, so it waits for the first sample. Nobody reads before that.
        await self.served.start(places, {})
        return self.served.places

    async def sample(self, now: float, events: Sequence[EventSpec]) -> list[Any]:
        assert self.served
        self.rig.advance(now)
        for event in events:
            self.rig.perform(event)
        await self.served.publish(self.rig.sense())
        return self.rig.truth

    def perform(self, event: EventSpec) -> None:
        self.rig.perform(event)

    def step_times(self) -> dict[str, float]:
        return self.rig.step_times()

    def snapshot(self) -> dict[str, Any]:
        return self.rig.snapshot()

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.rig.restore(snapshot)

    async def reconnect(self) -> None:
        """End a simulated loss of the link, so that the safe outputs get through."""
        assert self.served
        self.rig.offline = set()
        await self.served.publish({})


async def _main(connection: socket.socket) -> None:
    plant = _Plant()
    peer = await Peer.over(connection, "controller", lambda it: getattr(plant, it[0])(*it[1:]))
    await peer.closed.wait()
    if plant.served:
        await plant.served.stop()


if __name__ == "__main__":
    run_as_child(_main)

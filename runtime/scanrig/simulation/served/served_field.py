"""A field in memory whose plant outside clients can reach as well."""

import asyncio
import threading
from concurrent.futures import Future
from typing import Any

from scanrig.core.errors import RunError
from scanrig.drivers.conditioning import NOT_FINITE
from scanrig.project.loading import Project
from scanrig.simulation.field import MemoryField
from scanrig.simulation.rig import Rig
from scanrig.simulation.served.placing import Placement, private_places
from scanrig.simulation.served.served_rig import Sensed, ServedRig

_SHOW_INTERVAL = 0.05
"""Real seconds between two refreshes of what the server shows."""


class ServedField(MemoryField):
    """A `MemoryField` with a Modbus server on loopback, in a thread of its own.

    No scan waits for the server, so the run is as fast as `simulate`, and the same bit for bit.
    What a client writes to an output holds until the controller's next scan.
    """

    def __init__(
        self, project: Project, seed: int | None, places: list[Placement] | None = None
    ) -> None:
        """By default it listens at a free port. Raises `RunError` if it cannot listen."""
        super().__init__(Rig(project.spec, project.catalog, seed))
        # A trainee sees this reason, and must learn no more from it than a real device would tell.
        self.rig.broken = NOT_FINITE
        self.left: dict[str, Any] = {}
        """After `close`, the outputs as the plant held them last."""
        self.served = ServedRig(project, self.rig)
        self._wanted = private_places(project, "modbus") if places is None else places
        self._interval = _SHOW_INTERVAL
        self._failure: RunError | None = None
        """Why the last refresh of the server failed."""
        self._closing = threading.Event()
        listening: Future[list[Placement]] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(listening)), name="plant server", daemon=True
        )
        self._prepare()
        self._thread.start()
        self.places = listening.result()
        """Where the plant listens."""

    def close(self) -> None:
        """Leave the outputs safe, and end the server."""
        self._leave()
        self.left = dict(self.rig.commanded)
        self._closing.set()
        self._thread.join()

    def _prepare(self) -> None:
        """The last word before anything listens or connects."""

    def _leave(self) -> None:
        self.rig.commanded.update(self.rig.project.safe_outputs())

    def _shown(self) -> Sensed:
        return self.rig.sensed

    async def _serve(self, listening: "Future[list[Placement]]") -> None:
        served, self._loop = self.served, asyncio.get_running_loop()
        try:
            await served.start(self._wanted, self._shown())
        except Exception as error:
            listening.set_exception(error)
        else:
            listening.set_result(served.places)
            while not self._closing.is_set():
                await asyncio.sleep(self._interval)
                try:
                    await served.publish(self._shown())
                except RunError as failure:
                    self._failure = failure
                else:
                    self._failure = None
        finally:
            await served.stop()

"""The field of a demo in which an outside controller writes the outputs."""

import asyncio
from collections.abc import Mapping
from time import monotonic
from typing import Any, Literal, TypeAlias

from scanrig.core.values import GOOD, Quality, Value, bad
from scanrig.project.loading import Project
from scanrig.simulation.served.placing import OWN, carrier_of, public_places
from scanrig.simulation.served.served_field import ServedField
from scanrig.simulation.served.served_rig import Sensed

Contact: TypeAlias = Literal["waiting", "talking", "silent"]

SILENCE = 5.0
NOT_COME = bad("no controller has come yet")
SILENT = bad("the outside controller is silent")

# The inputs are shown twice for each scan, within these bounds in real seconds.
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 0.005, 0.05


class OutsideField(ServedField):
    """A `ServedField` at the project's own addresses, whose outputs only its clients write."""

    def __init__(self, project: Project, seed: int | None, via: str | None, host: str) -> None:
        """It listens on `host`, with each device on its own bus, or all on the one in `via`."""
        self.forced: Sensed = {}
        """The inputs that the controller is shown in place of the sensors' own."""
        self._outputs = {name: tag.output for name, tag in project.spec.tags.items() if tag.output}
        self._watchdogs = {n: it.watchdog for n, it in project.spec.devices.items() if it.watchdog}
        places = [
            it
            for it in public_places(project, host, None, None)
            if it.driver == carrier_of(project, it.devices[0], via or OWN)
        ]
        super().__init__(project, seed, places)
        self.rig.frozen = True

    @property
    def waiting(self) -> bool:
        """Whether no controller has written an output yet."""
        devices = set(self._outputs.values()) or self.served.traffic
        return all(self.contact(device) == "waiting" for device in devices)

    def contact(self, device: str) -> Contact:
        """How it stands between the controller and a device."""
        traffic = self.served.traffic[device]
        last = traffic.last_request
        if last is None or (device in self._outputs.values() and traffic.last_write is None):
            return "waiting"
        is_silent = device in self.rig.offline or monotonic() - last > SILENCE
        return "silent" if is_silent else "talking"

    def written(self) -> Sensed:
        """Each output as its device holds it, and each tag that is read from the controller."""
        told: dict[Contact, Quality] = {"waiting": NOT_COME, "talking": GOOD, "silent": SILENT}
        quality = {device: told[self.contact(device)] for device in self.served.traffic}
        held = self.rig.commanded
        return {name: (held[name], quality[device]) for name, device in self._outputs.items()}

    def set_pace(self, speed: float, frozen: bool) -> None:
        """Tell the controller the pace. `speed` is simulated seconds per real second."""
        self.rig.speed, self.rig.frozen = speed, frozen
        # A device's watchdog counts real seconds, as the controller that feeds it does.
        self.rig.watchdogs = {name: limit * speed for name, limit in self._watchdogs.items()}
        interval = self.rig.project.period / speed / 2
        self._interval = min(max(interval, _SHORTEST_INTERVAL), _LONGEST_INTERVAL)

    def set_input(self, name: str, value: Value) -> None:
        """Change an input that no plant drives. It is served at once, even while frozen."""
        self.rig._unwired[name] = value, GOOD
        self.rig.sense()

    def set_inside(self, name: str, value: Value) -> None:
        """Write one of the controller's own setpoints, or raise `InputError` with why not."""

    def actuate(self, outputs: Mapping[str, Value]) -> None:
        """The scan writes nothing."""

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Put the plant back. The outputs stay, since the controller does not go back with it."""

        async def between_writes() -> None:
            held = self.rig.commanded
            try:
                ServedField.restore(self, snapshot)
            finally:
                self.rig.commanded = held

        asyncio.run_coroutine_threadsafe(between_writes(), self._loop).result()

    def _shown(self) -> Sensed:
        return self.rig.sensed | self.rig.clock() | self.forced

    def _leave(self) -> None:
        """The outputs are the controller's to the end."""

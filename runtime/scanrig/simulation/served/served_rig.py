"""A rig's tags on Modbus and OPC UA servers."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from scanrig.core.errors import InputError, RunError
from scanrig.core.inputs import judge
from scanrig.core.values import GOOD, Quality, Value
from scanrig.drivers.schemes import OPCUA_SCHEME, scheme_of
from scanrig.drivers.server import Client, ServedDevice, TagServer
from scanrig.simulation.rig import Rig
from scanrig.simulation.served.placing import Placement

Sensed: TypeAlias = dict[str, tuple[Value, Quality]]


class ServedRig:
    """Clients read the inputs as last published, and their writes become the rig's commands."""

    def __init__(self, rig: Rig, before_write: Callable[[], None] = lambda: None) -> None:
        self.rig = rig
        self.places: list[Placement] = []
        """Where it listens, with the real ports."""
        self._before_write = before_write
        self._servers: list[TagServer] = []
        self._shown: dict[str, Value] = {}

    async def start(self, places: list[Placement], sensed: Sensed) -> None:
        """Listen, or raise `RunError`. The very first client already reads the `sensed` inputs."""
        # An OPC UA server stalls the others for seconds while it starts, so it goes first.
        order = sorted(places, key=lambda place: scheme_of(place.url) != OPCUA_SCHEME)
        for place in order:
            try:
                await self._listen(place.url, place.devices, sensed)
            except RunError:
                if not place.fallback:
                    raise
                await self._listen(place.fallback, place.devices, sensed)
        self.places = [self.places[order.index(place)] for place in places]
        self._servers = [self._servers[order.index(place)] for place in places]

    async def publish(self, sensed: Sensed) -> None:
        """Show these inputs, and each output as the device holds it."""
        rig = self.rig
        changed = {n: (v, GOOD) for n, v in rig.commanded.items() if v is not self._shown.get(n)}
        self._shown = dict(rig.commanded)
        for server, place in zip(self._servers, self.places, strict=True):
            for device in place.devices:
                server.set_online(device, device not in rig.offline)
            await server.publish(sensed | changed)

    async def stop(self) -> None:
        """Close every server."""
        while self._servers:
            await self._servers.pop().stop()

    async def _listen(self, url: str, names: tuple[str, ...], sensed: Sensed) -> None:
        project, devices = self.rig.project, {}
        for name in names:
            tags = project.tags_on(name)
            outputs = frozenset(key for key, tag in tags.items() if tag.output)
            unit_id = project.devices[name].unit_id
            # OPC UA has names for the values of an unsigned integer only.
            states = {n: t.states for n, t in tags.items() if t.states and "uint" in (t.type or "")}
            write = partial(self._write, name)
            devices[name] = ServedDevice(tags, outputs, write, unit_id, states=states)
        server: TagServer
        if scheme_of(url) == OPCUA_SCHEME:
            from scanrig.drivers.opcua.server.server import OpcUaServer

            server = OpcUaServer(url, devices)
        else:
            from scanrig.drivers.modbus.server.server import ModbusServer

            server = ModbusServer(url, devices)
        await server.publish(sensed | {n: (v, GOOD) for n, v in self.rig.commanded.items()})
        await server.start()
        self._servers.append(server)
        self.places.append(Placement(server.url, names))
        self._shown = {}

    async def _write(self, device: str, values: dict[str, Value], client: Client) -> None:
        for name, value in values.items():
            if (tag := self.rig.project.tags[name]).whole:
                values[name], quality = judge(tag, value, GOOD)
                if quality.level == "bad":
                    raise InputError(f"{name}: {quality.reason}")
        self._before_write()
        rig, heartbeat = self.rig, self.rig.project.devices[device].heartbeat
        beats = heartbeat in values and values[heartbeat] != rig.commanded[heartbeat]
        if heartbeat is None or beats:
            rig.feed(device)
        rig.commanded.update(values)

"""A rig's tags on its drivers' servers, and in the PLCs that it connects to."""

from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import TypeAlias
from urllib.parse import urlsplit

import numpy as np
import structlog

from scanrig.core.durations import format_duration
from scanrig.core.errors import InputError, RunError
from scanrig.core.inputs import judge
from scanrig.core.values import GOOD, Quality, Value
from scanrig.drivers.registry import BUSES
from scanrig.drivers.server import Client, ServedDevice, TagServer
from scanrig.drivers.traffic import Refused, Traffic
from scanrig.project.loading import Project
from scanrig.simulation.rig import Rig
from scanrig.simulation.served.placing import Placement, as_carried
from scanrig.simulation.served.plant_client import PlantClient
from scanrig.simulation.served.silence import Silence

Sensed: TypeAlias = dict[str, tuple[Value, Quality]]

_FIRST_UNPRIVILEGED_PORT = 1024
_READS_ALONE = 1.0
"""A controller that writes only changes may have none. It has come once it has read so long."""


class ServedRig:
    """Clients read the inputs as last published, and their writes become the rig's commands."""

    def __init__(
        self, project: Project, rig: Rig, before_write: Callable[[], None] = lambda: None
    ) -> None:
        self.rig = rig
        self._project = project
        self.places: list[Placement] = []
        """Where it listens, with the real ports."""
        self.traffic = {
            name: Traffic(partial(self._tell_refusal, name)) for name in project.spec.devices
        }
        """What controllers have asked of each device, on all the buses that carry it."""
        self.silence = Silence(project.spec, self.traffic)
        self.say: Callable[[str], None] = structlog.get_logger().warning
        """Hears where the plant will write, and of the first refusal for each cause."""
        self.clients: dict[str, PlantClient] = {}
        """The plant's client at each device that it connects to."""
        self.clamped: dict[str, str] = {}
        """For each output that a write was clamped for, a note of the first time."""
        self._before_write = before_write
        self._servers: list[TagServer] = []
        self._shown: dict[str, Value] = {}
        self._reads_since: float | None = None

    async def start(self, places: list[Placement], sensed: Sensed) -> None:
        """Listen, or raise `RunError`. The very first client already reads the `sensed` inputs.

        Once every server listens, it begins to connect to the PLCs, and does not wait for them.
        """
        # An OPC UA server stalls the others for seconds while it starts, so it goes first.
        order = sorted(places, key=lambda place: place.driver != BUSES["opcua"])
        for place in order:
            try:
                await self._listen(place.url, place, sensed)
            except RunError as error:
                if not place.fallback:
                    raise RunError(f"{error}{_fix_for(place, str(error))}") from None
                await self._listen(place.fallback, place, sensed)
            if place.note:
                self.say(place.note)
        self.places = [self.places[order.index(place)] for place in places]
        self._servers = [self._servers[order.index(place)] for place in places]
        await self.connect()

    async def connect(self) -> None:
        """Say where the plant will write in the PLCs, and have it connect to them."""
        for client in self.clients.values():
            await client.start()

    async def hang_up(self) -> None:
        """Put back what was changed in the PLCs, and leave them. The servers stay open."""
        for client in self.clients.values():
            await client.stop()

    @property
    def reached(self) -> bool:
        """Whether every PLC that the plant connects to has given its outputs."""
        return all(client.reached for client in self.clients.values())

    @property
    def failure(self) -> str:
        """The first thing that such a PLC has refused, or ""."""
        return next(filter(None, (client.failure for client in self.clients.values())), "")

    def controller_came(self) -> bool:
        """Whether a controller has written to a served device, or reads and has no need to write.

        A PLC's answer to the plant says nothing of whether it has come to the served devices.
        """
        tags = self._project.spec.tags
        served = {name: it for name, it in self.traffic.items() if name not in self.clients}
        asked = any(it.requests for it in served.values())
        if not any(tag.output in served for tag in tags.values()):
            return asked or not served
        if any(it.writes for it in served.values()):
            return True
        if not asked or self.silence.written & served.keys():
            return False
        self._reads_since = self._reads_since or monotonic()
        return monotonic() - self._reads_since > _READS_ALONE

    def inside(self) -> Sensed:
        """The tags inside those PLCs, as they were last read."""
        return {name: it for client in self.clients.values() for name, it in client.inside.items()}

    async def set_inside(self, name: str, value: Value) -> None:
        """Write a PLC's own setpoint once. Raises `RunError` if that is not confirmed."""
        await self.clients[self._project.spec.tags[name].inside or ""].set(name, value)

    def hand_to(self, rig: Rig, before_write: Callable[[], None]) -> None:
        """Go on with a new rig of the same wiring, and count anew. The clients stay connected."""
        # A controller that writes only changes will not write these again.
        rig.commanded.update(self.rig.commanded)
        self.rig, self._before_write, self.clamped = rig, before_write, {}
        self._reads_since = None
        for traffic in self.traffic.values():
            traffic.restart()

    async def publish(self, sensed: Sensed) -> None:
        """Show these inputs, and each output as the device holds it."""
        rig = self.rig
        changed = {n: (v, GOOD) for n, v in rig.commanded.items() if v is not self._shown.get(n)}
        self._shown = dict(rig.commanded)
        self.silence.excuse(rig.offline, rig.delays)
        for server, place in zip(self._servers, self.places, strict=True):
            for device in place.devices:
                server.set_online(device, device not in rig.offline)
                if device in rig.delays and not server.hesitates:
                    raise RunError(
                        f"slow_reply: the server of the driver {place.driver} cannot answer "
                        f"slowly; serve {device} on Modbus or OPC UA"
                    )
            await server.publish(sensed | changed)

    async def stop(self) -> None:
        """Leave every PLC, and close every server."""
        await self.hang_up()
        while self._servers:
            await self._servers.pop().stop()

    async def _listen(self, url: str, place: Placement, sensed: Sensed) -> None:
        devices = {}
        for name in place.devices:
            device, tags = as_carried(self._project, name, place.driver)
            outputs = frozenset(key for key, tag in tags.items() if tag.output)
            write, traffic = partial(self._write, name), self.traffic[name]
            delay = partial(self._delay_of, name)
            devices[name] = ServedDevice(tags, outputs, write, device, traffic=traffic, delay=delay)
        server: TagServer
        if place.connects:
            client = PlantClient(self._project, name, devices[name], self.say, self.rig)
            server = self.clients[name] = client
        else:
            server = self._project.catalog.driver(place.driver).server(url, devices)
        await server.publish(sensed | {n: (v, GOOD) for n, v in self.rig.commanded.items()})
        if not place.connects:
            await server.start()
        self._servers.append(server)
        self.places.append(place._replace(url=server.url, fallback=None, note=""))
        self._shown = {}

    def _tell_refusal(self, device: str, refused: Refused) -> None:
        self.say(f"{device} refused {refused}")

    def _delay_of(self, device: str) -> float:
        return self.rig.delays.get(device, 0.0)

    def _clamp(self, values: dict[str, Value]) -> None:
        """Bring into their ranges the values that a server has let through."""
        for name, value in values.items():
            low, high = self.rig.project.tags[name].range or (-np.inf, np.inf)
            if low <= np.min(value) and np.max(value) <= high:
                continue
            held = np.clip(value, low, high)
            values[name] = held if np.ndim(held) else float(held)
            # The server would otherwise go on showing what was written.
            self._shown.pop(name, None)
            if name not in self.clamped:
                worst, at = np.ravel(value)[np.argmax(abs(value - held))], self.rig.time
                self.clamped[name] = (
                    f"{name} was written as {worst:g}, and clamped to its range of {low:g} to "
                    f"{high:g}; the first time was at {format_duration(round(at, 3))}"
                )
                self.say(self.clamped[name])

    async def _write(self, device: str, values: dict[str, Value], client: Client) -> None:
        if self.rig.project.devices[device].clamp_percent:
            self._clamp(values)
        for name, value in values.items():
            if (tag := self.rig.project.tags[name]).whole:
                values[name], quality = judge(tag, value, GOOD)
                if quality.level == "bad":
                    self.traffic[device].refuse(
                        f"a write of {value} to {name}", f"{name} has no such state or count"
                    )
                    raise InputError(f"{name}: {quality.reason}")
        self.traffic[device].wrote()
        self._before_write()
        rig, heartbeat = self.rig, self.rig.project.devices[device].heartbeat
        beats = heartbeat in values and values[heartbeat] != rig.commanded[heartbeat]
        if beats:
            self.silence.beat(device)
        if heartbeat is None or beats:
            rig.feed(device)
        rig.commanded.update(values)


def _fix_for(place: Placement, cause: str) -> str:
    """What to do about a port that cannot be had."""
    other = f"give devices.{place.devices[0]}.url and the controller another port"
    if "already in use" in cause:
        return f"; end the program that has it, or {other}"
    port = urlsplit(place.url).port or 0
    if "permission denied" in cause.lower() and 0 < port < _FIRST_UNPRIVILEGED_PORT:
        allow = f"sudo sysctl net.ipv4.ip_unprivileged_port_start={port}"
        return f'; a port below {_FIRST_UNPRIVILEGED_PORT} needs root, so {other}, or run "{allow}"'
    return ""

"""The ASCII driver: the hooks through which scanrig finds the client, the checks and the server."""

from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

from scanrig.drivers import (
    DeviceSpec,
    Driver,
    Problem,
    Quality,
    SerialPort,
    ServedDevice,
    TagServer,
    TagSpec,
    Value,
)
from scanrig.drivers.ascii.checks import can_share, check_instruments
from scanrig.drivers.ascii.client import AsciiClient
from scanrig.drivers.ascii.keys import TCP, AsciiDevice, AsciiTag, name_of, parse_url
from scanrig.drivers.ascii.server import FAILED, SYNC, SYNCED, AsciiServer
from scanrig.drivers.ascii.wording import ADDRESS, PLACE, Wording

# A dead instrument on a shared line rests this many timeouts, so that the others get their turn.
_REST = 4


class AsciiDriver(Driver):
    """The client of an instrument that speaks lines of text."""

    Device, Tag = AsciiDevice, AsciiTag

    def __init__(self, device: DeviceSpec, tags: Mapping[str, TagSpec], folder: Path) -> None:
        super().__init__(device, tags, folder)
        self._client = AsciiClient(self.device, self.tags, self.note)

    async def connect(self) -> None:
        await self._client.connect()

    async def read(self) -> dict[str, tuple[Value, Quality]]:
        return await self._client.read()

    async def write(self, values: Mapping[str, Value]) -> dict[str, str]:
        return await self._client.write(values)

    async def close(self) -> None:
        self._client.close()

    def strayed(self) -> dict[str, str]:
        return self._client.strayed

    def least_rest(self) -> float:
        line = self._client.line
        is_in_the_way = line and line.users and self.device.address in line.owing
        return _REST * float(self.device.timeout) if is_in_the_way else 0.0

    def place(self, name: str) -> Hashable:
        return name_of(parse_url(self.device.url)), PLACE.sub("{}", self.address(name))

    def address(self, name: str) -> str:
        tag = self.tags[name]
        command = tag.ask if tag.input else tag.send
        text = " / ".join(command) if isinstance(command, tuple) else command
        return "streamed" if text is None else Wording(self.device).command(text)

    @classmethod
    def check(
        cls, devices: Mapping[str, AsciiDevice], tags: Mapping[str, AsciiTag], folder: Path
    ) -> Iterator[Problem]:
        return check_instruments(devices, tags)

    @classmethod
    def server(cls, url: str, devices: Mapping[str, ServedDevice]) -> TagServer:
        return AsciiServer(url, devices)

    @classmethod
    def listen_url(cls, url: str, host: str, port: int | None) -> str:
        endpoint = parse_url(url)
        if isinstance(endpoint, SerialPort):
            return url if port is None else f"{TCP}://{host}:{port}"
        return f"{TCP}://{host}:{endpoint.port if port is None else port}"

    @classmethod
    def can_share(cls, device: AsciiDevice, other: AsciiDevice) -> bool:
        return can_share(device, other)

    @classmethod
    def simulated(cls, device: AsciiDevice, speed: float) -> dict[str, Any]:
        pauses = ("connect_pause", "request_gap", "write_gap")
        keys: dict[str, Any] = {key: getattr(device, key) / speed for key in pauses}
        keys["ping"] = {"send": SYNC + device.address, "reply": SYNCED + ADDRESS}
        if not device.failures:
            keys["failures"] = {f"{FAILED} .*": ""}
        # This server sends no line too many, and none on a later connection.
        return keys | ({"settle": 0, "resync": 0} if speed > 1 else {})

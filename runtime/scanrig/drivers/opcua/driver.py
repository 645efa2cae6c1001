"""The OPC UA driver, and what it can find wrong with a device before it is contacted."""

import re
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

from scanrig.drivers import (
    DeviceSpec,
    Driver,
    Problem,
    Quality,
    ServedDevice,
    TagServer,
    TagSpec,
    Value,
)
from scanrig.drivers.opcua.addresses import Address, address_of, parse_url
from scanrig.drivers.opcua.keys import OpcUaDevice, OpcUaTag

_MAKE_THEM = "`scanrig browse URL --certificates DIR` makes the files"
_NEEDS = (
    ("server_certificate", "certificate", _MAKE_THEM),
    ("certificate", "private_key", _MAKE_THEM),
    ("private_key", "certificate", _MAKE_THEM),
    ("certificate", "server_certificate", _MAKE_THEM),
    ("user", "server_certificate", f"a password goes only to a known server, and {_MAKE_THEM}"),
    ("password_file", "user", "add it"),
    ("password_env", "user", "add it"),
    ("user_certificate", "server_certificate", _MAKE_THEM),
    ("user_certificate", "user_private_key", "add it"),
    ("user_private_key", "user_certificate", "add it"),
)


class OpcUaDriver(Driver):
    """The client of an OPC UA server. Loading a project does not import asyncua; using one does."""

    Device, Tag = OpcUaDevice, OpcUaTag

    def __init__(self, device: DeviceSpec, tags: Mapping[str, TagSpec], folder: Path) -> None:
        """Raises `InputError` if a certificate, a key or the password cannot be read."""
        from scanrig.drivers.opcua.client import OpcUaClient

        super().__init__(device, tags, folder)
        self._client = OpcUaClient(self.device, self.tags, folder)

    async def connect(self) -> None:
        await self._client.connect()

    async def read(self) -> dict[str, tuple[Value, Quality]]:
        return await self._client.read()

    async def write(self, values: Mapping[str, Value]) -> dict[str, str]:
        return await self._client.write(values)

    async def close(self) -> None:
        await self._client.close()

    def place(self, name: str) -> Hashable:
        return self.device.url, self.address(name)

    @classmethod
    def check(
        cls, devices: Mapping[str, OpcUaDevice], tags: Mapping[str, OpcUaTag], folder: Path
    ) -> Iterator[Problem]:
        for name, device in devices.items():
            yield from check(
                name, device, {k: tag for k, tag in tags.items() if tag.device == name}
            )

    @classmethod
    def check_key_files(cls, device: OpcUaDevice, folder: Path) -> Iterator[Problem]:
        from scanrig.drivers.opcua.certificates import check_files

        return check_files(device, folder)

    def address(self, name: str) -> str:
        return str(self.tags[name].node or name)

    @classmethod
    def server(cls, url: str, devices: Mapping[str, ServedDevice]) -> TagServer:
        from scanrig.drivers.opcua.server.server import OpcUaServer

        return OpcUaServer(url, devices)

    @classmethod
    def listen_url(cls, url: str, host: str, port: int | None) -> str:
        own = parse_url(url)
        return f"opc.tcp://{host}:{f'{own.port}{own.path}' if port is None else port}"

    @classmethod
    def can_share(cls, device: OpcUaDevice, other: OpcUaDevice) -> bool:
        return True

    @classmethod
    def simulated(cls, device: OpcUaDevice, speed: float) -> dict[str, Any]:
        # The plant's server is plain and anonymous, and a report could lag behind a step.
        return dict.fromkeys(device.driver_keys)


def check(name: str, device: DeviceSpec, tags: Mapping[str, TagSpec]) -> Iterator[Problem]:
    """Every problem of one device and of the tags on it."""
    for key, message in dict(_check_device(OpcUaDevice.of(device))).items():
        yield Problem(f"devices.{name}.{key}", message)
    writers: dict[Address, str] = {}
    for tag_name, tag in tags.items():
        key = f"tags.{tag_name}.node"
        try:
            address = address_of(tag_name, tag)
        except ValueError as error:
            yield Problem(key, str(error))
            continue
        if tag.output and (first := writers.setdefault(address, tag_name)) != tag_name:
            yield Problem(key, f'the output "{first}" writes this node too; give each its own')


def _check_device(device: OpcUaDevice) -> Iterator[tuple[str, str]]:
    try:
        parse_url(device.url)
    except ValueError as error:
        yield "url", str(error)
    for given, needed, fix in _NEEDS:
        if getattr(device, given) is not None and not getattr(device, needed):
            yield needed, f'is missing, and "{given}" needs it; {fix}'
    if device.user and bool(device.password_file) == bool(device.password_env):
        yield "user", 'needs either "password_file" or "password_env"'
    if device.user and device.user_certificate:
        yield "user_certificate", 'log in with this or with "user"; remove one'
    if device.password_env and not re.fullmatch(r"[A-Za-z_]\w*", device.password_env):
        yield "password_env", 'expected the name of a variable, like "SKID_PASSWORD"'

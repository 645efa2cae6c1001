"""The Modbus driver, and what it can find wrong with a device before it is contacted."""

from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

from scanrig.drivers import (
    Alternative,
    DeviceSpec,
    Driver,
    Problem,
    Quality,
    ServedDevice,
    TagServer,
    TagSpec,
    Value,
)
from scanrig.drivers.modbus.addresses import (
    BIT_TABLES,
    COIL,
    DISCRETE,
    HOLDING,
    INPUT,
    MAX_WRITE_REGISTERS,
    TABLE_SIZE,
    WRITABLE_TABLES,
    Address,
    parse_address,
)
from scanrig.drivers.modbus.backlog import LONGEST_GATEWAY_WAIT
from scanrig.drivers.modbus.companions import check_companions
from scanrig.drivers.modbus.keys import RTU_OVER_TCP, Endpoint, ModbusDevice, ModbusTag, parse_url
from scanrig.drivers.modbus.points import BYTE_TYPES, Point

_ONE_REGISTER = (None, "bool", *BYTE_TYPES, "int16", "uint16", "bcd16")
# A stop gives a device this many seconds, beyond its timeouts, to take the safe values.
_LONGEST_CONNECT_PAUSE = 5.0


class ModbusDriver(Driver):
    """The client of a Modbus unit. Loading a project does not import pymodbus; using one does."""

    Device, Tag = ModbusDevice, ModbusTag

    def __init__(self, device: DeviceSpec, tags: Mapping[str, TagSpec], folder: Path) -> None:
        from scanrig.drivers.modbus.client import ModbusClient

        super().__init__(device, tags, folder)
        self._client = ModbusClient(self.device, self.tags)

    async def connect(self) -> None:
        await self._client.connect()

    async def read(self) -> dict[str, tuple[Value, Quality]]:
        return await self._client.read(probed=self.traffic is not None)

    async def write(self, values: Mapping[str, Value]) -> dict[str, str]:
        return await self._client.write(values)

    async def close(self) -> None:
        await self._client.unit.close()

    def least_rest(self) -> float:
        return self._client.unit.least_rest()

    def longest_hold_up(self) -> float:
        apart = self.device.own_connection or parse_url(self.device.url).rtu
        return 0.0 if apart else LONGEST_GATEWAY_WAIT

    def place(self, name: str) -> Hashable:
        endpoint = str(parse_url(self.device.url))
        return (
            endpoint,
            self.device.unit_id,
            parse_address(self.address(name)),
            self.tags[name].byte,
        )

    @classmethod
    def check(
        cls, devices: Mapping[str, ModbusDevice], tags: Mapping[str, ModbusTag], folder: Path
    ) -> Iterator[Problem]:
        for name, device in devices.items():
            own = {key: tag for key, tag in tags.items() if tag.device == name}
            problems = list(check_registers(own, device.max_registers))
            yield from problems or check_companions(own, device.max_registers)
            yield from _check_write_functions(name, device, own)
        yield from _check_urls(devices)

    def address(self, name: str) -> str:
        return str(self.tags[name].reference)

    async def alternatives(self, name: str) -> list[Alternative]:
        return await self._client.alternatives(name)

    @classmethod
    def server(cls, url: str, devices: Mapping[str, ServedDevice]) -> TagServer:
        from scanrig.drivers.modbus.server.server import ModbusServer

        return ModbusServer(url, devices)

    @classmethod
    def listen_url(cls, url: str, host: str, port: int | None) -> str:
        endpoint = parse_url(url)
        if endpoint.path:
            return url if port is None else f"{RTU_OVER_TCP}://{host}:{port}"
        return f"{endpoint.scheme}://{host}:{endpoint.port if port is None else port}"

    @classmethod
    def can_share(cls, device: ModbusDevice, other: ModbusDevice) -> bool:
        return device.unit_id != other.unit_id

    @classmethod
    def simulated(cls, device: ModbusDevice, speed: float) -> dict[str, Any]:
        pause = {"connect_pause": device.connect_pause / speed} if device.connect_pause else {}
        return {"request_gap": device.request_gap / speed} | pause


def spare_registers(device: DeviceSpec, tags: Mapping[str, TagSpec]) -> dict[str, dict[str, str]]:
    """Keys that give a device's tags registers, in order; empty if all have sound ones."""
    if not any(check_registers(tags, ModbusDevice.of(device).max_registers)):
        return {}
    free, placed = dict.fromkeys((COIL, DISCRETE, HOLDING, INPUT), 0), {}
    for name, tag in tags.items():
        if tag.kind == "bool":
            table, wire_type = COIL if tag.output else DISCRETE, "bool"
        else:
            table, wire_type = HOLDING if tag.output else INPUT, tag.type or "float32"
        placed[name] = {"register": Address(table, free[table]).reference, "type": wire_type}
        free[table] = Point(name, table, free[table], None, wire_type, "ABCD", tag.length).end
    return placed


def _check_urls(devices: Mapping[str, ModbusDevice]) -> Iterator[Problem]:
    """Problems in the URLs and unit ids of Modbus devices, alone and together."""
    units: dict[tuple[str, int], str] = {}
    lines: dict[str, tuple[str, Endpoint]] = {}
    for name, device in devices.items():
        try:
            endpoint = parse_url(device.url)
        except ValueError as error:
            yield Problem(f"devices.{name}.url", str(error))
            continue
        if endpoint.rtu and device.unit_id == 0:
            message = "0 is the broadcast address, which no unit answers; use 1 to 247"
            yield Problem(f"devices.{name}.unit_id", message)
        if endpoint.rtu and device.own_connection:
            message = "RTU units must take turns on their line; remove it"
            yield Problem(f"devices.{name}.own_connection", message)
        if device.connect_pause > _LONGEST_CONNECT_PAUSE:
            message = f"is at most {_LONGEST_CONNECT_PAUSE:g} s, since a stop waits no longer"
            yield Problem(f"devices.{name}.connect_pause", message)
        first, line = lines.setdefault(str(endpoint), (name, endpoint))
        if line != endpoint:
            message = f'shares {endpoint} with "{first}", but not its settings; use the same URL'
            yield Problem(f"devices.{name}.url", message)
        elif (twin := units.setdefault((str(endpoint), device.unit_id), name)) != name:
            yield Problem(
                f"devices.{name}.unit_id",
                f'"{twin}" has the same URL and unit {device.unit_id}; '
                "give each its own unit_id, or make them one device",
            )


def check_registers(tags: Mapping[str, TagSpec], max_registers: int = 125) -> Iterator[Problem]:
    """Problems in the registers of the tags that share one unit."""
    points = []
    for name, tag in zip(tags, map(ModbusTag.of, tags.values()), strict=True):
        if problem := _check_tag(name, tag, max_registers):
            yield Problem(f"tags.{name}.{problem.key}", problem.message)
        else:
            points.append(Point.of(name, tag))
    yield from _check_overlaps(points)


def _check_write_functions(
    name: str, device: ModbusDevice, tags: Mapping[str, ModbusTag]
) -> Iterator[Problem]:
    """Function 6 writes one register, so the device would act on half of a longer value."""
    if device.write_functions == "single":
        for tag_name, tag in tags.items():
            if tag.output and (tag.length or tag.type not in _ONE_REGISTER):
                message = f'"single" cannot write "{tag_name}" in one piece; use "auto"'
                yield Problem(f"devices.{name}.write_functions", message)
                return


def _check_tag(name: str, tag: ModbusTag, max_registers: int) -> Problem | None:
    if tag.reference is None:
        example = "00001" if tag.kind == "bool" else "40001"
        return Problem("register", f'is missing; add one, such as register = "{example}"')
    try:
        table, _, bit = parse_address(tag.reference)
    except ValueError as error:
        return Problem("register", str(error))
    if tag.output and table not in WRITABLE_TABLES:
        return Problem(
            "register",
            f'"{tag.reference}" is in the read-only {table} table; '
            "an output needs a coil (0xxxx) or a holding register (4xxxx)",
        )
    if (table in BIT_TABLES or bit is not None) and tag.kind != "bool":
        return Problem("type", f'"{tag.reference}" is a single bit; write type = "bool"')
    if tag.type is None and tag.kind != "bool":
        return Problem("type", 'is missing; say what the register holds, like type = "float32"')
    point = Point.of(name, tag)
    if tag.byte != "low" and tag.type not in BYTE_TYPES:
        return Problem("byte", 'acts only with the types "int8" and "uint8"; remove it')
    if tag.length and (point.partial or point.bcd):
        return Problem("length", f"type {tag.type} makes no vector; give each number a tag")
    if point.end > TABLE_SIZE:
        return Problem("register", "the value runs past the end of the table")
    # Only a vector that no request could hold is ever sent in parts.
    count = point.end - point.start
    if (whole := count if count <= MAX_WRITE_REGISTERS else point.width) > max_registers:
        message = f"takes {whole} registers in one request; raise the device's max_registers"
        return Problem("register", message)
    return None


def _check_overlaps(points: list[Point]) -> Iterator[Problem]:
    reaching: list[Point] = []
    for point in sorted(points, key=lambda point: (point.table, point.start)):
        reaching = [p for p in reaching if p.table == point.table and p.end > point.start]
        other = next((p for p in reaching if p.mask & point.mask), None)
        if other is None:
            reaching.append(point)
            continue
        first = Address(other.table, other.start, other.bit).reference
        last = Address(other.table, other.end - 1, other.bit).reference
        taken = first if first == last else f"{first} to {last}"
        yield Problem(
            f"tags.{point.name}.register",
            f'overlaps "{other.name}", which takes {taken}; move one of them, or check the types',
        )

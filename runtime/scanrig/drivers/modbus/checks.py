"""What can be found wrong with a Modbus device before it is contacted."""

from collections.abc import Iterator, Mapping

from scanrig.core.errors import Problem
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.drivers.modbus.addresses import (
    BIT_TABLES,
    MAX_WRITE_REGISTERS,
    TABLE_SIZE,
    WRITABLE_TABLES,
    Address,
    parse_address,
)
from scanrig.drivers.modbus.endpoint import Endpoint, parse_url
from scanrig.drivers.modbus.points import Point


def check_urls(devices: Mapping[str, DeviceSpec]) -> Iterator[Problem]:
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
    for name, tag in tags.items():
        if problem := _check_tag(name, tag, max_registers):
            yield Problem(f"tags.{name}.{problem.key}", problem.message)
        else:
            points.append(Point.of(name, tag))
    yield from _check_overlaps(points)


def check_write_functions(
    name: str, device: DeviceSpec, tags: Mapping[str, TagSpec]
) -> Iterator[Problem]:
    """Function 6 writes one register, so the device would act on half of a longer value."""
    if device.write_functions == "single":
        for tag_name, tag in tags.items():
            if tag.output and (tag.length or tag.type not in (None, "bool", "int16", "uint16")):
                message = f'"single" cannot write "{tag_name}" in one piece; use "auto"'
                yield Problem(f"devices.{name}.write_functions", message)
                return


def _check_tag(name: str, tag: TagSpec, max_registers: int) -> Problem | None:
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

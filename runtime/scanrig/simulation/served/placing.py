"""Where each simulated device listens, and the project that talks to it there."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from scanrig.core.schema.opcua import OpcUaDeviceKeys
from scanrig.core.schema.project import ProjectSpec
from scanrig.drivers.modbus import endpoint as modbus
from scanrig.drivers.modbus.addresses import COIL, DISCRETE, HOLDING, INPUT, Address
from scanrig.drivers.modbus.points import Point
from scanrig.drivers.opcua import addresses as opcua
from scanrig.drivers.schemes import OPCUA_SCHEME, check_modbus, scheme_of
from scanrig.project.loading import Project

LOOPBACK = "127.0.0.1"
MODBUS_PORT, OPCUA_PORT = 5020, 4840
_FIRST_UNPRIVILEGED_PORT = 1024


class Placement(NamedTuple):
    """One server, and the devices that it stands for."""

    url: str
    devices: tuple[str, ...]
    fallback: str | None = None
    """Where to listen if `url` is taken."""


def private_places(project: ProjectSpec, via: str) -> list[Placement]:
    """Every device on one bus, at free ports on loopback."""
    if via == "opcua":
        return [Placement(f"{OPCUA_SCHEME}://{LOOPBACK}:0", tuple(project.devices))]
    return [Placement(f"{modbus.TCP}://{LOOPBACK}:0", (name,)) for name in project.devices]


def public_places(
    project: ProjectSpec, host: str, modbus_port: int | None, opcua_port: int | None
) -> list[Placement]:
    """Every device on both buses: at its own URL's port or serial line, unless a port is given."""
    host = f"[{host}]" if ":" in host else host
    shared: dict[tuple[str, str], list[Placement]] = {}
    for name, device in project.devices.items():
        own = _own_place(device.url, host, modbus_port, opcua_port)
        wanted = [own] if own else []
        for scheme, given, usual in (
            (modbus.TCP, modbus_port, MODBUS_PORT),
            (OPCUA_SCHEME, opcua_port, OPCUA_PORT),
        ):
            if not own or scheme_of(own.url) != scheme:
                fallback = f"{scheme}://{host}:0" if given is None else None
                wanted.append(
                    Placement(
                        f"{scheme}://{host}:{usual if given is None else given}", (), fallback
                    )
                )
        for place in wanted:
            # Devices at different addresses may have the same port and unit.
            others = shared.get((place.url, ""), [])
            units = {project.devices[other.devices[0]].unit_id for other in others}
            apart = device.unit_id in units and scheme_of(place.url) != OPCUA_SCHEME
            url = f"{scheme_of(place.url)}://{host}:0" if apart else place.url
            place = Placement(url, (name,), place.fallback)
            shared.setdefault((url, name if apart else ""), []).append(place)
    places = [
        Placement(same[0].url, tuple(place.devices[0] for place in same), same[0].fallback)
        for same in shared.values()
    ]
    # One that can go elsewhere must not take the port of one that cannot.
    return sorted(places, key=lambda place: place.fallback is not None)


def with_registers(project: Project) -> Project:
    """The project with registers for the tags of each device that has none, in the tags' order."""
    spec, tags = project.spec, dict[str, Any]()
    for device in spec.devices:
        if not check_modbus(spec, device):
            continue
        free = dict.fromkeys((COIL, DISCRETE, HOLDING, INPUT), 0)
        for name, tag in spec.tags_on(device).items():
            is_bit = tag.kind == "bool"
            table = ((INPUT, HOLDING), (DISCRETE, COIL))[is_bit][bool(tag.output)]
            register = Address(table, free[table]).reference
            wire_type = tag.type or ("bool" if is_bit else "float32")
            tags[name] = {"register": register, "type": wire_type}
            placed = tag.model_copy(update={"reference": register, "type": wire_type})
            free[table] = Point.of(name, placed).end
    return project.changed({"tags": tags}) if tags else project


def pointed_at(project: Project, places: list[Placement], keys: Mapping[str, Any] = {}) -> Project:
    """The project with each device at the first place that serves it, and with these keys."""
    plain = dict.fromkeys(OpcUaDeviceKeys.model_fields) | dict(keys)
    devices = {
        name: plain | {"url": place.url} for place in reversed(places) for name in place.devices
    }
    return project.changed({"devices": devices})


def _own_place(
    url: str, host: str, modbus_port: int | None, opcua_port: int | None
) -> Placement | None:
    scheme = scheme_of(url)
    if scheme == modbus.SERIAL:
        return Placement(url, ())
    if scheme == OPCUA_SCHEME:
        (_, port, path), given = opcua.parse_url(url), opcua_port
    else:
        port, path = modbus.parse_url(url).port, ""
        given = modbus_port if scheme == modbus.TCP else None
    if given is not None:
        return None
    fallback = f"{scheme}://{host}:0" if port < _FIRST_UNPRIVILEGED_PORT else None
    return Placement(f"{scheme}://{host}:{port}{path}", (), fallback)

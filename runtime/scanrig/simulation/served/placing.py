"""Where each simulated device listens, and the project that talks to it there.

A device is played by its own driver's server, or else carried by one of the two buses, which can
stand in for any device.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from scanrig.core.errors import InputError
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.drivers.modbus.driver import spare_registers
from scanrig.drivers.registry import BUSES, driver_name, has_server, scheme_of
from scanrig.project.loading import Project

LOOPBACK = "127.0.0.1"
MODBUS_PORT, OPCUA_PORT = 5020, 4840
OWN = "own"
"""The word after `--via` for each device's own driver."""

_MODBUS, _OPCUA = BUSES["modbus"], BUSES["opcua"]


class Placement(NamedTuple):
    """One server, and the devices that it stands for."""

    url: str
    driver: str
    """The name of the driver whose server it is."""
    devices: tuple[str, ...]
    fallback: str | None = None
    """Where to listen if `url` is taken. Only a port that nobody named has one."""
    note: str = ""
    """What the user must be told of it."""
    connects: bool = False
    """It is no server of ours: the plant connects to the real PLC at `url`."""


def carrier_of(project: Project, device: str, via: str) -> str:
    """The name of the driver that carries a device under `--via`, or `InputError`."""
    if via != OWN:
        return BUSES[via]
    name = driver_name(project.spec.devices[device])
    if not has_server(project.catalog.driver(name)):
        raise InputError(
            f"devices.{device}: the driver {name} has no server to play it; "
            "use --via modbus or --via opcua"
        )
    return name


def usual_via(project: Project) -> str:
    """The first device's bus. If it is on neither, `OWN` where that can be had, or else Modbus."""
    names = [driver_name(device) for device in project.spec.devices.values()]
    for via, bus in BUSES.items():
        if names[:1] == [bus]:
            return via
    return OWN if all(has_server(project.catalog.driver(name)) for name in names) else "modbus"


def private_places(project: Project, via: str) -> list[Placement]:
    """Every device at a free port on loopback."""
    places = []
    for name, device in project.spec.devices.items():
        driver = carrier_of(project, name, via)
        url = f"{driver}://{LOOPBACK}:0"
        if via == OWN:
            url = project.catalog.driver(driver).listen_url(device.url, LOOPBACK, 0)
        places.append(Placement(url, driver, (name,)))
    return _shared(project, places, LOOPBACK)


def public_places(
    project: Project, host: str, modbus_port: int | None, opcua_port: int | None
) -> list[Placement]:
    """Every device on both buses and its own server: at its URL's port, unless one is given.

    One with `plant_connects` is contacted instead. No other function gives such a place.
    """
    host = f"[{host}]" if ":" in host else host
    ports = {_MODBUS: (modbus_port, MODBUS_PORT), _OPCUA: (opcua_port, OPCUA_PORT)}
    places, plcs = [], []
    for name, device in project.spec.devices.items():
        if device.plant_connects:
            plcs.append(Placement(device.url, driver_name(device), (name,), connects=True))
            continue
        given, _ = ports.get(scheme_of(device.url), (None, None))
        own = list(_own_place(project, name, host)) if given is None else []
        places += own
        for bus, (given, usual) in ports.items():
            if not any(scheme_of(place.url) == bus for place in own):
                url = f"{bus}://{host}:{usual if given is None else given}"
                fallback = f"{bus}://{host}:0" if given is None else None
                places.append(Placement(url, bus, (name,), fallback))
    # One that can go elsewhere must not take the port of one that cannot.
    places = sorted(_shared(project, places, host), key=lambda place: place.fallback is not None)
    return places + plcs


def external_places(project: Project, via: str, host: str) -> list[Placement]:
    """Each device on its own driver's server, or all on the bus asked for, at no other port."""
    places = []
    for place in public_places(project, host, None, None):
        devices = [it for it in place.devices if place.driver == carrier_of(project, it, via)]
        devices = list(place.devices) if place.connects else devices
        places += [place._replace(devices=tuple(devices), fallback=None)] if devices else []
    return places


def as_carried(project: Project, name: str, driver: str) -> tuple[DeviceSpec, dict[str, TagSpec]]:
    """A device and its tags in the terms of the driver that carries them."""
    device, tags = project.spec.devices[name], project.spec.tags_on(name)
    carrier = project.catalog.driver(driver)
    if driver != driver_name(device):
        # Its own driver's keys may mean something else to the carrier.
        own = project.catalog.driver(driver_name(device))
        device = device.without(own.Device.key_names())
        for key, tag in tags.items():
            tags[key] = tag.without(own.Tag.key_names())
            if (
                "scale_register" in tag.driver_keys
                and "scale_register" not in tags[key].driver_keys
            ):
                # Its own type could hold the value only together with the scale factor.
                tags[key] = tags[key].model_copy(update={"type": "float64"})
    if driver == _MODBUS:
        for key, placed in spare_registers(device, tags).items():
            tags[key] = tags[key].model_copy(update=placed)
    return carrier.Device.of(device), {key: carrier.Tag.of(tag) for key, tag in tags.items()}


def given_registers(project: Project, places: Iterable[Placement]) -> dict[str, tuple[str, str]]:
    """The register and type of each tag that is served over Modbus at a register of our choice."""
    given = {}
    served = [place for place in places if place.driver == _MODBUS and not place.connects]
    for device in [name for place in served for name in place.devices]:
        for name, tag in as_carried(project, device, _MODBUS)[1].items():
            register = tag.driver_keys["register"]
            if str(project.spec.tags[name].driver_keys.get("register")) != register:
                given[name] = register, str(tag.type)
    return given


def registers_in_words(project: Project, places: Iterable[Placement]) -> list[str]:
    """A line on each of the `given_registers`, for whoever sets up the controller."""
    given = given_registers(project, places).items()
    return [f"{name} is served at {register}, as {kind}" for name, (register, kind) in given]


def with_registers(project: Project) -> Project:
    """The project with registers and types for its OPC UA tags, so that both buses agree."""
    spec, tags = project.spec, dict[str, Any]()
    for name, device in spec.devices.items():
        if driver_name(device) == _OPCUA and not device.plant_connects:
            tags |= spare_registers(device, spec.tags_on(name))
    return project.changed({"tags": tags}) if tags else project


def pointed_at(
    project: Project, places: list[Placement], keys: Mapping[str, Any] = {}, speed: float = math.inf
) -> Project:
    """The project with each device at the first place that serves it, and with these keys.

    `speed` is simulated seconds per real second. A device's own pauses shrink by it.
    """
    devices, tags, linked = {}, {}, project.spec.linked_devices()
    for name, place in {name: it for it in reversed(places) for name in it.devices}.items():
        written = project.spec.devices[name]
        device, carried = as_carried(project, name, place.driver)
        devices[name] = (
            dict.fromkeys(written.driver_keys.keys() - device.driver_keys.keys())
            | project.catalog.driver(place.driver).simulated(device, speed)
            | {"url": place.url, "driver": place.driver}
            # A device that only the plant needs gets no link, as in a real run.
            | {"plant_connects": name not in linked}
            | {"poll": written.poll / speed or None if written.poll else None}
            | dict(keys)
        )
        for key, tag in project.spec.tags.items() if written.plant_connects else ():
            if tag.inside == name:
                tags[key] = dict.fromkeys(["inside", *tag.driver_keys])
        if place.driver != driver_name(written) or written.plant_connects:
            for key, tag in carried.items():
                dropped = dict.fromkeys(project.spec.tags[key].driver_keys)
                tags[key] = dropped | tag.driver_keys | {"type": tag.type}
    return project.changed({"devices": devices, "tags": tags})


def _own_place(project: Project, device: str, host: str) -> Iterator[Placement]:
    spec = project.spec.devices[device]
    driver = project.catalog.driver(driver_name(spec))
    if has_server(driver):
        yield Placement(driver.listen_url(spec.url, host, None), driver_name(spec), (device,))


def _shared(project: Project, places: list[Placement], host: str) -> list[Placement]:
    """One server for the devices that want the same URL. One that it cannot tell apart moves."""
    servers: list[Placement] = []
    specs = {
        (it.devices[0], it.driver): as_carried(project, it.devices[0], it.driver)[0]
        for it in places
    }
    for place in places:
        (name,), driver = place.devices, project.catalog.driver(place.driver)
        at = next((at for at, other in enumerate(servers) if other.url == place.url), None)
        if at is None:
            servers.append(place)
        elif servers[at].driver == place.driver and all(
            driver.can_share(specs[name, place.driver], specs[other, place.driver])
            for other in servers[at].devices
        ):
            servers[at] = servers[at]._replace(devices=(*servers[at].devices, name))
        else:
            moved = place._replace(url=driver.listen_url(place.url, host, 0))
            if not place.fallback and moved.url != place.url:
                note = (
                    f"{name} cannot share {place.url} with {servers[at].devices[0]}, and gets a "
                    "free port; for a fixed one, give it a port or an address of its own"
                )
                moved = moved._replace(note=note)
            servers.append(moved)
    return servers

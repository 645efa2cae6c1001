"""Which driver a device has. A driver is imported only when a device needs it."""

from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import TypeAlias

from scanrig.core.errors import InputError, unknown
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.drivers.driver import Driver

FindDriver: TypeAlias = Callable[[str], type[Driver]]
"""Gives the driver of a name, or raises `InputError`. A project's catalog finds a user's too."""

BUSES = {"modbus": "modbus", "opcua": "opc.tcp"}
"""The drivers that can carry any device's tags in a simulation, by their word after `--via`."""


@cache
def installed_drivers() -> dict[str, EntryPoint]:
    """The entry points of the group `scanrig.drivers`. Each is named for its URL scheme."""
    return {point.name: point for point in entry_points(group="scanrig.drivers")}


def installed_driver(name: str) -> type[Driver]:
    """The `FindDriver` for where there is no project folder."""
    if name not in installed_drivers():
        raise InputError(unknown("installed driver", name, installed_drivers()))
    driver: type[Driver] = installed_drivers()[name].load()
    return driver


def scheme_of(url: str) -> str:
    """The part of a URL that picks the driver, or "" if it has none."""
    scheme, separator, _ = url.partition("://")
    return scheme.lower() if separator else ""


def driver_name(device: DeviceSpec) -> str:
    """The name of a device's driver, or `InputError`. The driver "a" also has the scheme "a+b"."""
    if device.driver:
        return device.driver
    if not (scheme := scheme_of(device.url)):
        raise InputError(
            'expected a URL, such as "modbus://192.168.1.20:502" or "opc.tcp://plc:4840"'
        )
    for name in (scheme, scheme.partition("+")[0]):
        if name in installed_drivers():
            return name
    missing = unknown("URL scheme", scheme, installed_drivers())
    raise InputError(f'{missing} (a driver of your own is named with driver = "module:Class")')


def is_shipped(device: DeviceSpec) -> bool:
    """Whether a device's driver is scanrig's own code. It imports nothing to find out."""
    point = installed_drivers().get(driver_name(device))
    return point is not None and point.module.startswith("scanrig.")


def has_server(driver: type[Driver]) -> bool:
    """Whether a driver can play its devices in a simulation."""
    return next(base for base in driver.__mro__ if "server" in vars(base)) is not Driver


def make_driver(
    device: DeviceSpec,
    tags: Mapping[str, TagSpec],
    folder: Path,
    find_driver: FindDriver = installed_driver,
) -> Driver:
    """A device's driver, not yet connected, or `InputError`."""
    driver = find_driver(driver_name(device))
    try:
        return driver(device, tags, folder / device.folder)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{driver.__name__}: {type(error).__name__}: {error}") from error

"""Which driver serves which URL. A driver's library is imported only when a device needs it."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from scanrig.core.errors import InputError, Problem, unknown
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.drivers.checks import check_signals, check_timing
from scanrig.drivers.driver import Driver
from scanrig.drivers.modbus.checks import check_registers, check_urls, check_write_functions
from scanrig.drivers.modbus.endpoint import SCHEMES as MODBUS_SCHEMES

OPCUA_SCHEME = "opc.tcp"
SCHEMES = (*MODBUS_SCHEMES, OPCUA_SCHEME)


def scheme_of(url: str) -> str:
    """The part of a URL that picks the driver, or "" if it has none."""
    scheme, separator, _ = url.partition("://")
    return scheme.lower() if separator else ""


def make_driver(device: DeviceSpec, tags: Mapping[str, TagSpec], folder: Path) -> Driver:
    """A device's driver, not yet connected."""
    scheme = scheme_of(device.url)
    if scheme in MODBUS_SCHEMES:
        from scanrig.drivers.modbus.client import ModbusDriver

        return ModbusDriver(device, tags, folder)
    if scheme == OPCUA_SCHEME:
        from scanrig.drivers.opcua.client import OpcUaDriver

        return OpcUaDriver(device, tags, folder)
    raise InputError(_no_such_scheme(scheme))


def check_devices(project: ProjectSpec) -> Iterator[Problem]:
    """Everything that can be found wrong with the devices and their tags, short of connecting."""
    modbus = {}
    for name, device in project.devices.items():
        scheme = scheme_of(device.url)
        if scheme in MODBUS_SCHEMES:
            modbus[name] = device
            yield from check_modbus(project, name)
            yield from check_write_functions(name, device, project.tags_on(name))
        elif scheme == OPCUA_SCHEME:
            from scanrig.drivers.opcua.checks import check

            yield from check(name, device, project.tags_on(name))
        else:
            yield Problem(f"devices.{name}.url", _no_such_scheme(scheme))
    yield from check_urls(modbus)
    yield from check_signals(project)
    yield from check_timing(project)


def check_modbus(project: ProjectSpec, device_name: str) -> list[Problem]:
    """What keeps a device's tags from being served over Modbus, whatever its URL is."""
    limit = project.devices[device_name].max_registers
    return list(check_registers(project.tags_on(device_name), limit))


def _no_such_scheme(scheme: str) -> str:
    if not scheme:
        return 'expected a URL, such as "modbus://192.168.1.20:502" or "opc.tcp://plc:4840"'
    return unknown("URL scheme", scheme, SCHEMES)

"""The part of loading that belongs to the drivers: their keys, their defaults and their checks.

The schema keeps a driver's keys as plain data, so that a project can be sent to a process that
must not import the driver. Here each driver judges them.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from scanrig.core.errors import InputError, Problem, ProblemsError, unknown
from scanrig.core.names import member_of, split
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.table import OpenTable, explain
from scanrig.core.schema.tags import TagSpec
from scanrig.drivers.checks import check_signals, check_timing
from scanrig.drivers.driver import Driver
from scanrig.drivers.registry import BUSES, FindDriver, driver_name, installed_driver
from scanrig.drivers.turning import check_connecting, turned

Spec = DeviceSpec | TagSpec
Keys = TypeVar("Keys", bound=OpenTable)
Tables = dict[str, dict[str, Any]]


def completed(document: Mapping[str, Any], folder: Path, find: FindDriver) -> dict[str, Any]:
    """A project's document with what its drivers fill in. Raises `ProblemsError`."""
    result, problems = dict(document), list[Problem]()
    for name, driver in _drivers_in(document, find).items():
        device = dict(document["devices"][name])
        tags = {k: dict(it) for k, it in _tables(document, "tags").items() if _on(it) == name}
        own_folder = folder / str(device.get("folder", ""))
        problems += _ask(driver, name, partial(driver.complete, name, device, tags, own_folder))
        result["devices"] = result["devices"] | {name: device}
        if tags:
            result["tags"] = result["tags"] | tags
    if problems:
        raise ProblemsError(*problems)
    return result


def unknown_keys(document: Mapping[str, Any], find: FindDriver) -> Iterator[Problem]:
    """The keys of devices and tags that neither their driver nor a simulation has a use for."""
    drivers = _drivers_in(document, find)
    for name, device in _tables(document, "devices").items():
        # Nothing can be said of the keys of a driver that is not to be had.
        if name in drivers or not {"url", "driver"} & device.keys():
            yield from _unknown_in(f"devices.{name}", device, drivers.get(name, Driver).Device)
    for name, tag in _tables(document, "tags").items():
        if (on := _on(tag)) in drivers or not on:
            yield from _unknown_in(f"tags.{name}", tag, drivers.get(on, Driver).Tag)


def check_devices(
    project: ProjectSpec, folder: Path = Path(), find: FindDriver = installed_driver
) -> Iterator[Problem]:
    """Everything that can be found wrong with the devices and their tags, short of connecting."""
    by_driver: dict[type[Driver], dict[str, DeviceSpec]] = {}
    for name, device in project.devices.items():
        try:
            by_driver.setdefault(find(driver_name(device)), {})[name] = device
        except InputError as error:
            yield Problem(f"devices.{name}.{'driver' if device.driver else 'url'}", str(error))
    if misplaced := list(check_connecting(project)):
        yield from misplaced
        return
    for driver, devices in by_driver.items():
        tags = {name: tag for name, tag in project.tags.items() if tag.device in devices}
        for name in [name for name, device in devices.items() if device.plant_connects]:
            devices[name], own = turned(project, name)
            tags |= own
        for key, message in _check_with(driver, devices, tags, folder):
            yield Problem(key, message + _why_turned(project, key, message))
    internal = {name: tag for name, tag in project.tags.items() if not (tag.device or tag.inside)}
    yield from _validated("tags", internal, TagSpec)[1]
    yield from check_signals(project)
    yield from check_timing(project)


def idle_keys(project: ProjectSpec, find: FindDriver) -> Iterator[Problem]:
    """A warning for each key that is another protocol's. A key on many tags is named once."""
    drivers = {name: find(driver_name(device)) for name, device in project.devices.items()}
    for name, device in project.devices.items():
        for key in _foreign(device, drivers[name].Device):
            message = f"the {driver_name(device)} driver has no such key, so it does nothing"
            yield Problem(f"devices.{name}.{key}", f"{message} on the real device")
    holders: dict[tuple[str, str], list[str]] = {}
    for name, tag in project.tags.items():
        on = tag.device or tag.inside or ""
        for key in _foreign(tag, drivers.get(on, Driver).Tag):
            holders.setdefault((on, key), []).append(name)
    for (on, key), (first, *others) in holders.items():
        message = "the tag is on no device, so this does nothing"
        if on:
            message = (
                f"the {driver_name(project.devices[on])} driver has no such key, "
                "so it counts only in a simulation over the other protocol"
            )
        yield Problem(f"tags.{first}.{key}", message + f" (and {len(others)} more)" * bool(others))


def _why_turned(project: ProjectSpec, key: str, message: str) -> str:
    """A word on why a driver speaks of an output, where the project has a sensor or a setpoint."""
    tag = project.tags.get(key.removeprefix("tags.").rpartition(".")[0])
    if tag and ("output" in message or "inputs only" in message):
        device = tag.input or (tag.inside if tag.writable else None)
        if device and project.devices[device].plant_connects:
            return f" ({device} has plant_connects, so this tag is written to it, as an output is)"
    return ""


def _check_with(
    driver: type[Driver],
    devices: Mapping[str, DeviceSpec],
    tags: Mapping[str, TagSpec],
    folder: Path,
) -> list[Problem]:
    first = next(iter(devices))
    if missing := ", ".join(sorted(driver.__abstractmethods__)):
        return [Problem(f"devices.{first}.driver", f"{driver.__name__} has to define {missing}")]
    own_devices, problems = _validated("devices", devices, driver.Device)
    own_tags, more = _validated("tags", tags, driver.Tag)
    if problems or more:
        return problems + more
    # A driver judges its devices together, but of files it can speak for one folder at a time.
    folders = {f"devices.{name}": it.folder for name, it in devices.items()}
    folders |= {f"tags.{name}": devices[it.device or ""].folder for name, it in tags.items()}
    for own in dict.fromkeys(it.folder for it in devices.values()):
        for found in _ask(
            driver, first, partial(driver.check, own_devices, own_tags, folder / own)
        ):
            owner = member_of(f"{found.key}.", folders)
            if found not in problems and (not owner or folders[owner[0]] == own):
                problems.append(found)
    return [*_shared_outputs(driver, own_devices, own_tags, folder), *problems]


def _shared_outputs(
    driver: type[Driver],
    devices: Mapping[str, DeviceSpec],
    tags: Mapping[str, TagSpec],
    folder: Path,
) -> Iterator[Problem]:
    """Two units that were given the same address would fight over each actuator."""
    if len({split(name)[0] for name in devices}) < 2:
        return
    drivers: dict[Hashable, str] = {}
    for name, device in devices.items():
        own = {key: tag for key, tag in tags.items() if tag.device == name}
        # What keeps a driver from being made is its own check's to tell.
        with suppress(Exception):
            made = driver(device, own, folder / device.folder)
            for output in [key for key, tag in own.items() if tag.output]:
                other = drivers.setdefault(made.place(output), output)
                if split(tags[other].device or "")[0] != split(name)[0]:
                    yield Problem(
                        f"devices.{name}",
                        f'the outputs "{other}" and "{output}" are at one register or address of '
                        f"one device, {made.address(output)}; give each unit its own, like "
                        f"set = {{ devices.{split(name)[1]}.url = … }}",
                    )
                    break


def _validated(
    table: str, specs: Mapping[str, Spec], model: type[Keys]
) -> tuple[dict[str, Keys], list[Problem]]:
    """Tables in a driver's terms. Keys of another protocol are judged in that one's terms."""
    valid, problems = {}, []
    for name, spec in specs.items():
        judge: type[OpenTable] = model
        try:
            valid[name] = model.of(spec)
            if foreign := _foreign(spec, model):
                for judge in _bus_models(model):
                    judge.of(spec.without(spec.driver_keys.keys() - set(foreign)))
        except ValidationError as error:
            problems += explain(error, judge, f"{table}.{name}")
    return valid, problems


def _ask(driver: type[Driver], device: str, hook: Callable[[], Iterable[Problem]]) -> list[Problem]:
    """What a driver's hook finds. A fault in the hook itself is a problem too."""
    try:
        return [Problem(*found) for found in hook() or ()]
    except InputError as error:
        return [Problem(f"devices.{device}", str(error))]
    except Exception as error:
        fault = f"{driver.__name__} failed: {type(error).__name__}: {error}"
        return [Problem(f"devices.{device}", fault)]


def _unknown_in(prefix: str, table: Mapping[str, Any], model: type[OpenTable]) -> Iterator[Problem]:
    for key in table:
        if key not in model.key_names() and table[key] is not None:
            others = {it for bus in _bus_models(model) for it in bus.key_names()}
            if key not in others:
                offered = model.key_names() | (others if model in (DeviceSpec, TagSpec) else set())
                yield Problem(f"{prefix}.{key}", unknown("key", key, offered))


def _foreign(spec: Spec, model: type[OpenTable]) -> list[str]:
    return [key for key in spec.driver_keys if key not in model.key_names()]


@cache
def _bus_models(like: type[OpenTable]) -> list[type[OpenTable]]:
    buses = map(installed_driver, BUSES.values())
    return [bus.Tag if issubclass(like, TagSpec) else bus.Device for bus in buses]


def _drivers_in(document: Mapping[str, Any], find: FindDriver) -> dict[str, type[Driver]]:
    """The drivers that can be found, before the document is known to be valid."""
    drivers = {}
    for name, table in _tables(document, "devices").items():
        with suppress(InputError, ValidationError):
            device = DeviceSpec(url=table.get("url", ""), driver=table.get("driver"))
            drivers[name] = find(driver_name(device))
    return drivers


def _tables(document: Mapping[str, Any], key: str) -> Tables:
    found = document.get(key)
    entries = found.items() if isinstance(found, dict) else ()
    return {name: table for name, table in entries if isinstance(table, dict)}


def _on(tag: Mapping[str, Any]) -> str:
    return str(tag.get("input") or tag.get("output") or "")

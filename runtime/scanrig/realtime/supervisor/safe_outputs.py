"""Write a project's safe outputs in control's stead.

The shipped drivers run in this process, at once. Each driver of a user's runs in a child, from the
source that the run has kept, so that it can delay neither the supervisor nor another device.
"""

import asyncio
from collections import defaultdict
from collections.abc import Collection
from functools import partial
from pathlib import Path
from time import monotonic
from typing import NamedTuple

from scanrig.core.errors import InputError, RunError
from scanrig.core.schema.project import ProjectSpec
from scanrig.drivers.links import Links
from scanrig.drivers.receipts import Delivery, Shortfall
from scanrig.drivers.registry import FindDriver, driver_name, installed_driver, is_shipped
from scanrig.project.catalog import FolderCatalog
from scanrig.realtime.supervisor.errand import run_errand

SPARE_TIME = 10.0
"""Seconds that a user's driver gets on top of two of its devices' timeouts."""


class Written(NamedTuple):
    """What came of writing the safe outputs."""

    unsafe: dict[str, str]
    """Why, for each device that did not take them."""
    delivery: Delivery


def import_drivers(spec: ProjectSpec, folder: Path) -> None:
    """Import the shipped drivers that a project needs now, since that takes long."""
    Links(_only(spec, _shipped(spec)), folder, monotonic)


async def write_safe_outputs(spec: ProjectSpec, catalog: FolderCatalog) -> Written:
    """Connect to every device, write, and close. `catalog` is used in children only."""
    shipped, by_driver = _shipped(spec), defaultdict(list)
    for name in {tag.output for tag in spec.tags.values() if tag.output}.difference(shipped):
        by_driver[driver_name(spec.devices[name])].append(name)
    parts = await asyncio.gather(
        _write(_only(spec, shipped), catalog.folder, installed_driver),
        *(_write_apart(_only(spec, names), catalog) for names in by_driver.values()),
    )
    unsafe = {name: why for part in parts for name, why in part.unsafe.items()}
    valves = {valve for group in spec.valve_groups.values() for valve in group.valves}
    grouped = {device for valve in valves if (device := spec.tags[valve].output)}
    opens = any(spec.tags[valve].safe for valve in valves)
    if by_driver and opens and not grouped.isdisjoint(unsafe):
        # A valve opens only where the same process has seen the rest of its group shut.
        parts.append(again := await _write_apart(_only(spec, grouped), catalog))
        unsafe = {name: why for name, why in unsafe.items() if name not in grouped} | again.unsafe
    confirmed = {name: it for part in parts for name, it in part.delivery.confirmed.items()}
    shortfalls = {name: it for part in parts for name, it in part.delivery.shortfalls.items()}
    return Written(unsafe, Delivery(confirmed, shortfalls))


async def _write(spec: ProjectSpec, folder: Path, find_driver: FindDriver) -> Written:
    links, safe = Links(spec, folder, monotonic, find_driver), spec.safe_outputs()
    return Written(await links.stop(safe), links.delivery(safe))


async def _write_apart(spec: ProjectSpec, catalog: FolderCatalog) -> Written:
    limit = SPARE_TIME + 2 * max(device.timeout for device in spec.devices.values())
    try:
        work = partial(_write, spec, catalog.folder, catalog.driver)
        written: Written = await run_errand(work, limit)
    except (InputError, RunError) as error:
        why = f"its driver failed: {error}"
        shortfalls = {name: Shortfall(why, monotonic()) for name in spec.safe_outputs()}
        return Written(dict.fromkeys(spec.devices, why), Delivery({}, shortfalls))
    return written


def _shipped(spec: ProjectSpec) -> list[str]:
    return [name for name, device in spec.devices.items() if is_shipped(device)]


def _only(spec: ProjectSpec, devices: Collection[str]) -> ProjectSpec:
    """As much of a project as the links to some of its devices need."""
    return spec.model_copy(
        update={
            "devices": {name: it for name, it in spec.devices.items() if name in devices},
            "tags": {name: it for name, it in spec.tags.items() if it.device in devices},
            "blocks": {},
        }
    )

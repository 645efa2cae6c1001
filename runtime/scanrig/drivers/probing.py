"""Read every input once, and look for the likely mistake behind a strange value."""

import asyncio
import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD, Quality, Value, bad, uncertain
from scanrig.drivers.conditioning import Conditioner, from_raw
from scanrig.drivers.driver import LinkError
from scanrig.drivers.modbus.alternatives import alternatives
from scanrig.drivers.modbus.client import ModbusDriver
from scanrig.drivers.modbus.points import Point
from scanrig.drivers.schemes import make_driver

# A float in the wrong order nearly always has an exponent that no measurement has.
_SMALLEST, _LARGEST = 1e-6, 1e9


@dataclass
class ProbedTag:
    """One input. `raw` is None if the device gave no value, and `value` if it is bad."""

    raw: Value | None
    value: Value | None
    quality: Quality
    alternatives: list[tuple[dict[str, str], Value]] = field(default_factory=list)
    """Other keys for the tag, and the engineering value that each would give."""
    likely: list[dict[str, str]] = field(default_factory=list)
    """Those that give a believable value, if the tag's own is not."""


@dataclass
class ProbedDevice:
    """A device's inputs, or why it could not be read."""

    failure: str = ""
    tags: dict[str, ProbedTag] = field(default_factory=dict)


async def probe_project(project: ProjectSpec, folder: Path) -> dict[str, ProbedDevice]:
    """Probe all devices side by side. Nothing is written."""
    probes = (_probe(spec, project.tags_on(name), folder) for name, spec in project.devices.items())
    return dict(zip(project.devices, await asyncio.gather(*probes), strict=True))


async def _probe(device: DeviceSpec, tags: dict[str, TagSpec], folder: Path) -> ProbedDevice:
    driver = make_driver(device, tags, folder)
    try:
        await driver.connect()
        sample = await driver.read()
        probed = {name: _judge(tag, *sample[name]) for name, tag in tags.items() if tag.input}
        if isinstance(driver, ModbusDriver):
            await _add_alternatives(driver, probed)
    except LinkError as error:
        unread = ProbedTag(None, None, bad(str(error)))
        return ProbedDevice(str(error), {name: unread for name, tag in tags.items() if tag.input})
    finally:
        await driver.close()
    return ProbedDevice(tags=probed)


def _judge(tag: TagSpec, raw: Value, quality: Quality) -> ProbedTag:
    if quality.level == "bad":
        return ProbedTag(None, None, quality)
    value, quality = Conditioner(tag).accept(raw, quality, 0.0)
    if quality is GOOD and not _in_range(tag, value):
        quality = uncertain("outside its range")
    return ProbedTag(raw, None if quality.level == "bad" else value, quality)


async def _add_alternatives(driver: ModbusDriver, probed: dict[str, ProbedTag]) -> None:
    neighbours = driver.device.max_skip > 0
    for name, result in probed.items():
        tag = driver.tags[name]
        point, reference = Point.of(name, tag), tag.reference or ""
        try:
            found = await alternatives(driver.unit, point, reference, neighbours=neighbours)
        except LinkError:
            # Some devices fall silent at an address that they lack. The values are in hand.
            return
        result.alternatives = [(each.keys, from_raw(tag, each.raw)) for each in found]
        if result.raw is None or not _believable(tag, result.raw):
            likely = [each for each in found if each.raw != 0 and _believable(tag, each.raw)]
            fewest = min((len(each.keys) for each in likely), default=0)
            result.likely = [each.keys for each in likely if len(each.keys) == fewest]


def _in_range(tag: TagSpec, value: Value) -> bool:
    low, high = tag.range or (-math.inf, math.inf)
    return bool(low <= np.min(value) and np.max(value) <= high)


def _believable(tag: TagSpec, raw: Value) -> bool:
    sizes = np.abs(np.ravel(raw).astype(float))
    usual = ((sizes == 0) | ((sizes > _SMALLEST) & (sizes < _LARGEST))).all()
    is_float = (tag.type or "").startswith("float")
    if np.isin(raw, tag.invalid).any():
        # The device's own code for "no value" shows that the tag is read rightly.
        return True
    return (bool(usual) or not is_float) and _in_range(tag, from_raw(tag, raw))

"""Read every input once, and look for the likely mistake behind a strange value."""

import asyncio
import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from scanrig.core.inputs import judge
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Quality, Value, bad
from scanrig.drivers.conditioning import Conditioner, from_raw
from scanrig.drivers.driver import Alternative, Driver, LinkError
from scanrig.drivers.registry import FindDriver, make_driver

# A float in the wrong order nearly always has an exponent that no measurement has.
_SMALLEST, _LARGEST = 1e-6, 1e9
_NOT_SENT = 0.0, bad("the device sent no value")


@dataclass
class ProbedTag:
    """One input. `raw` is None if the device gave no value, and `value` if it is bad."""

    raw: Value | None
    value: Value | None
    quality: Quality
    address: str = ""
    alternatives: list[tuple[Alternative, Value]] = field(default_factory=list)
    """Ways to read the tag, and the engineering value that each would give."""
    likely: list[dict[str, str]] = field(default_factory=list)
    """Those that give a believable value, if the tag's own is not."""


@dataclass
class ProbedDevice:
    """A device's inputs, or why it could not be read."""

    failure: str = ""
    tags: dict[str, ProbedTag] = field(default_factory=dict)
    traffic: list[tuple[str, bytes]] = field(default_factory=list)
    """The bytes that were sent and received, if the driver tells."""


async def probe_project(
    project: ProjectSpec, folder: Path, find_driver: FindDriver
) -> dict[str, ProbedDevice]:
    """Probe all devices side by side. No output is written."""
    drivers = [
        make_driver(device, project.tags_on(name), folder, find_driver)
        for name, device in project.devices.items()
    ]
    return dict(zip(project.devices, await asyncio.gather(*map(_probe, drivers)), strict=True))


async def _probe(driver: Driver) -> ProbedDevice:
    inputs = {name: tag for name, tag in driver.tags.items() if tag.input}
    result = ProbedDevice()
    driver.traffic = result.traffic
    try:
        await driver.connect()
        sample = await driver.read()
        for name, tag in inputs.items():
            result.tags[name] = _judge(tag, *sample.get(name, _NOT_SENT))
            result.tags[name].address = driver.address(name)
        await _add_alternatives(driver, result.tags)
    except Exception as error:
        fault = "" if isinstance(error, LinkError) else f"driver fault: {type(error).__name__}: "
        result.failure = f"{fault}{error}" or "no answer"
        result.tags = dict.fromkeys(inputs, ProbedTag(None, None, bad(result.failure)))
    finally:
        await driver.close()
    return result


def _judge(tag: TagSpec, raw: Value, quality: Quality) -> ProbedTag:
    if quality.level == "bad":
        return ProbedTag(None, None, quality)
    value, quality = judge(tag, *Conditioner(tag).accept(raw, quality, 0.0))
    return ProbedTag(raw, None if quality.level == "bad" else value, quality)


async def _add_alternatives(driver: Driver, probed: dict[str, ProbedTag]) -> None:
    for name, result in probed.items():
        tag = driver.tags[name]
        try:
            found = await driver.alternatives(name)
        except LinkError:
            # Some devices fall silent at an address that they lack. The values are in hand.
            return
        result.alternatives = [(each, from_raw(tag, each.raw)) for each in found]
        if result.raw is None or not _believable(tag, result.raw):
            likely = [it for it in found if it.keys and it.raw != 0 and _believable(tag, it.raw)]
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

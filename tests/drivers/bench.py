"""A test bench for drivers: small projects, and a real-time loop around the scan."""

import asyncio
import functools
from contextlib import asynccontextmanager
from pathlib import Path
from time import monotonic

from scanrig.core.program import Program
from scanrig.core.scan import scan
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.drivers.links import Links
from scanrig.drivers.registry import make_driver
from scanrig.project.catalog import FolderCatalog
from scanrig.project.devices import check_devices

PATIENT = 30
"""A timeout that no loaded machine reaches, for devices that are meant to answer."""


def in_a_loop(test):
    """Run an async test."""
    return functools.wraps(test)(lambda *args, **kwargs: asyncio.run(test(*args, **kwargs)))


async def until(condition, timeout=60):
    deadline = monotonic() + timeout
    while not condition():
        assert monotonic() < deadline, f"still false after {timeout} s: {condition}"
        await asyncio.sleep(0.005)


def sensor(register, type="float32", device="skid", **keys):
    return {"input": device, "register": register, "type": type, **keys}


def actuator(register, type="float32", device="skid", **keys):
    safe = False if type == "bool" else 0
    return {"output": device, "register": register, "type": type, "safe": safe, **keys}


def specs(tags):
    return {name: TagSpec.model_validate(keys) for name, keys in tags.items()}


def project_of(devices, tags, period=0.02, **tables):
    document = {"format": 1, "name": "bench", "tasks": {"control": {"period": period}}}
    return ProjectSpec.model_validate(document | {"devices": devices, "tags": tags} | tables)


@asynccontextmanager
async def connected(url, tags, **keys):
    device = DeviceSpec.model_validate({"url": url, "timeout": PATIENT} | keys)
    driver = make_driver(device, specs(tags), Path())
    try:
        await driver.connect()
        yield driver
    finally:
        await driver.close()


class Loop:
    """Scans a project against its devices until the `async with` ends."""

    def __init__(self, project):
        assert not list(check_devices(project))
        self.project = project
        self.program = Program(project, FolderCatalog(Path()))
        self.links = Links(project, Path(), monotonic)
        self.latest = {}
        """The last reading of each input and health tag."""
        self.readings = []
        self.outputs = {}
        self.overrides = {}
        """Outputs that a test sets in the place of a block."""
        self.scans = 0

    async def __aenter__(self):
        await self.links.start()
        self.task = asyncio.create_task(self._run())
        await self.pass_scans(1)
        return self

    async def __aexit__(self, *_):
        if not self.task.cancel() and not self.task.cancelled():
            self.task.result()
        self.not_made_safe = await self.links.stop(self.project.safe_outputs())

    async def pass_scans(self, count):
        target = self.scans + count
        await until(lambda: self.scans >= target)

    def level(self, tag):
        return self.latest[tag].quality.level

    def health(self, key, device="skid"):
        return self.latest[f"device.{device}.{key}"].value

    async def _run(self):
        while True:
            now = monotonic()
            readings = self.links.take(now)
            self.readings += readings
            self.latest |= {reading.tag: reading for reading in readings}
            self.outputs = scan(self.program, now, ["control"], readings).outputs | self.overrides
            self.links.send(self.outputs)
            self.scans += 1
            await asyncio.sleep(self.project.period)

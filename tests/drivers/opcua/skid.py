"""Tags of the node-opcua server, and a driver for them."""

import asyncio
import time
from contextlib import asynccontextmanager
from pathlib import Path

from scanrig.core.schema.tags import TagSpec
from scanrig.drivers.opcua.client import OpcUaClient
from scanrig.drivers.opcua.keys import OpcUaDevice


def node(name):
    return name if name.startswith(("/", "nsu=")) else f"nsu=urn:acme;s={name}"


def reading(name, **keys):
    return TagSpec(input="plc", node=node(name), **keys)


def writing(name, safe=0.0, **keys):
    return TagSpec(output="plc", node=node(name), safe=safe, **keys)


@asynccontextmanager
async def connected(url, tags, folder=Path(), **keys):
    driver = OpcUaClient(OpcUaDevice(url=url, **{"timeout": 30} | keys), tags, folder)
    try:
        await driver.connect()
        yield driver
    finally:
        await driver.close()


def read_once(url, tags, folder=Path(), **keys):
    async def read():
        async with connected(url, tags, folder, **keys) as driver:
            return await driver.read()

    return asyncio.run(read())


async def until(step, condition, timeout=60):
    """Repeat a step until its result meets the condition, and return that result."""
    deadline = time.monotonic() + timeout
    while not condition(result := await step()):
        assert time.monotonic() < deadline, f"still {result} after {timeout} s"
        await asyncio.sleep(0.02)
    return result


async def settled(driver):
    """The readings, once they come from the subscription if the device asks for one."""
    polled = not driver.device.subscribe
    return await until(
        driver.read, lambda _: polled or getattr(driver._subscription, "values", None)
    )

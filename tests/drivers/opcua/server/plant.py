"""A served plant for the tests of the server."""

import asyncio
from contextlib import asynccontextmanager

import numpy as np
from asyncua import Client as UaClient
from asyncua import ua

from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD
from scanrig.drivers.opcua.server.server import OpcUaServer
from scanrig.drivers.server import ServedDevice
from tests.drivers.opcua.skid import connected

SKID = {
    "temp": TagSpec(input="skid", type="float32", unit="°C", range=(0, 150)),
    "temp.forced": TagSpec(input="skid", type="bool"),
    "loop.pid.sp": TagSpec(input="skid"),
    "level": TagSpec(input="skid", type="int16", scale=0.1, unit="%", node="/Tank/Level"),
    "profile": TagSpec(input="skid", length=3, node="nsu=urn:acme;i=7"),
    "heater": TagSpec(output="skid", type="float32", range=(0, 0.1), safe=0.0),
    "readback": TagSpec(input="skid", type="float32", node="nsu=urn:scanrig;s=heater"),
    "speed": TagSpec(output="skid", type="int16", raw_range=(0, 1000), range=(10, 20), safe=10.0),
    "moves": TagSpec(output="skid", length=2, range=(0, 1), safe=0.0),
    "valve": TagSpec(output="skid", safe=False),
}
METER = {"flow": TagSpec(input="meter")}
VALUES = {
    "temp": 37.5,
    "temp.forced": True,
    "loop.pid.sp": 0.1,
    "level": 42.0,
    "profile": np.arange(3.0),
    "heater": 0.0625,
    "flow": 2.0,
}


class Plant:
    """A server with a loop of its own, which runs only while a test is in `run`."""

    def __init__(self, security=None):
        self.written, self.refusal = [], None
        outputs = frozenset(name for name, tag in SKID.items() if tag.output)
        devices = {
            "skid": ServedDevice(SKID, outputs, self._on_write),
            "meter": ServedDevice(METER, frozenset(), self._on_write),
        }
        self.server = OpcUaServer("opc.tcp://127.0.0.1:0", devices, security=security)
        self._runner = asyncio.Runner()
        self.run = self._runner.run

    def __enter__(self):
        self.run(self.server.start())
        self.url = self.server.url
        return self

    def __exit__(self, *_):
        self.run(self.server.stop())
        self._runner.close()

    def reset(self):
        self.written, self.refusal = [], None
        self.run(self.server.publish({name: (value, GOOD) for name, value in VALUES.items()}))
        return self

    def read(self, tags=SKID, **keys):
        async def read():
            async with connected(self.url, tags, **keys) as driver:
                return await driver.read()

        return self.run(read())

    def write(self, *items):
        async def write():
            async with stock_client(self.url) as client:
                return await client.uaclient.write(ua.WriteParameters(list(items)))

        return [status.name for status in self.run(write())]

    async def _on_write(self, values, client):
        if self.refusal:
            raise self.refusal
        self.written.append((values, client))


@asynccontextmanager
async def stock_client(url, user=None, password=None):
    client = UaClient(url, timeout=30, watchdog_intervall=30)
    if user:
        client.set_user(user)
        client.set_password(password)
    async with client:
        yield client


def item(name, value, kind, status=ua.StatusCodes.Good, attribute=ua.AttributeIds.Value, **more):
    node = name if isinstance(name, ua.NodeId) else ua.NodeId(name, 2)
    data = ua.DataValue(ua.Variant(value, kind), ua.StatusCode(status))
    return ua.WriteValue(NodeId=node, AttributeId=attribute, Value=data, **more)

"""What every driver promises, each against scanrig's server for its protocol."""

import math
from contextlib import asynccontextmanager

import numpy as np
import pytest

from scanrig.core.errors import InputError
from scanrig.core.values import GOOD, bad
from scanrig.drivers.driver import LinkError
from scanrig.drivers.modbus.server.server import ModbusServer
from scanrig.drivers.opcua.server.server import OpcUaServer
from scanrig.drivers.server import ServedDevice
from scanrig.drivers.wire_types import CLAMPED
from tests.drivers.bench import actuator, connected, in_a_loop, sensor, specs
from tests.programs import free_port

SERVERS = {"modbus": ModbusServer, "modbus+rtu+tcp": ModbusServer, "opc.tcp": OpcUaServer}
TAGS = {
    "temp": sensor("30001"),
    "level": sensor("30003", "int16", scale=0.5),
    "profile": sensor("30004", "float64", length=3),
    "running": sensor("10001", "bool"),
    "heater": actuator("40001", range=[0, 100]),
    "speed": actuator("40003", "int16"),
    "flows": actuator("40004", length=2),
    "pump": actuator("00001", "bool"),
}
INPUTS = {"temp": 37.5, "level": -4.0, "profile": np.array([0.1, 2, 3]), "running": True}
RAW = {"temp": 37.5, "level": -8.0, "profile": [0.1, 2, 3], "running": True}


def plain(values):
    return {name: np.asarray(value).tolist() for name, value in values.items()}


class Skid:
    def __init__(self, url):
        self.url, self.written, self.locked = url, {}, False

    async def start(self):
        writable = frozenset(name for name, tag in TAGS.items() if "output" in tag)
        served = {"skid": ServedDevice(specs(TAGS), writable, self._take)}
        self.server = SERVERS[self.url.partition(":")[0]](self.url, served)
        await self.server.start()
        await self.server.publish({name: (value, GOOD) for name, value in INPUTS.items()})

    async def _take(self, values, client):
        if self.locked:
            raise InputError("locked")
        self.written |= plain(values)


async def reads_every_input_raw(driver, skid):
    sample = await driver.read()
    assert plain({name: value for name, (value, _) in sample.items()}) == RAW
    assert all(quality is GOOD for _, quality in sample.values())
    assert (type(sample["level"][0]), type(sample["running"][0])) == (float, bool)


async def reads_the_value_of_now(driver, skid):
    for value in (1.0, 2.0, INPUTS["temp"]):
        await skid.server.publish({"temp": (value, GOOD)})
        assert (await driver.read())["temp"] == (value, GOOD)


async def passes_off_no_bad_value_and_keeps_the_others_good(driver, skid):
    for name, value in INPUTS.items():
        await skid.server.publish({name: (value, bad("broken wire"))})
        sample = await driver.read()
        raw, quality = sample.pop(name)
        assert quality.level == "bad" or math.isnan(np.max(raw))
        assert all(quality is GOOD for _, quality in sample.values())
        await skid.server.publish({name: (value, GOOD)})
    await reads_every_input_raw(driver, skid)


async def writes_every_kind_of_output(driver, skid):
    values = {"heater": 12.5, "speed": -7.4, "flows": np.array([1.0, 2.5]), "pump": True}
    assert await driver.write(values) == {}
    assert skid.written == plain(values) | {"speed": -7}


async def clamps_and_says_so(driver, skid):
    assert CLAMPED in (await driver.write({"speed": 1e40}))["speed"]
    assert skid.written["speed"] == 32767


async def reports_a_refusal_for_that_output_alone(driver, skid):
    assert (await driver.write({"heater": 101.0, "speed": 3.0})).keys() == {"heater"}
    skid.locked = True
    assert (await driver.write({"speed": 4.0})).keys() == {"speed"}
    skid.locked = False
    assert (skid.written["heater"], skid.written["speed"]) == (12.5, 3)


async def has_nothing_good_from_an_offline_device(driver, skid):
    skid.server.set_online("skid", False)
    try:
        assert all(quality.level == "bad" for _, quality in (await driver.read()).values())
    except LinkError as error:
        assert str(error)
    skid.server.set_online("skid", True)


async def raises_when_the_link_is_lost_and_connects_again(driver, skid):
    async with connected(skid.url, {"pump": TAGS["pump"]}) as writer:
        assert await writer.read() == {}
        await skid.server.stop()
        for step in (driver.read, writer.read, lambda: writer.write({"pump": True})):
            with pytest.raises(LinkError):
                await step()
    await driver.close()
    with pytest.raises(LinkError):
        await driver.connect()
    await driver.close()
    await driver.close()
    await skid.start()
    await driver.connect()
    await reads_every_input_raw(driver, skid)


@asynccontextmanager
async def served(scheme):
    skid = Skid(f"{scheme}://127.0.0.1:{free_port()}")
    await skid.start()
    try:
        yield skid
    finally:
        await skid.server.stop()


@pytest.mark.parametrize("scheme", SERVERS)
@in_a_loop
async def test_a_driver_keeps_the_contract(scheme):
    # The clauses share one server, since an OPC UA server takes seconds to start.
    async with served(scheme) as skid, connected(skid.url, TAGS) as driver:
        await reads_every_input_raw(driver, skid)
        await reads_the_value_of_now(driver, skid)
        await passes_off_no_bad_value_and_keeps_the_others_good(driver, skid)
        await writes_every_kind_of_output(driver, skid)
        await clamps_and_says_so(driver, skid)
        await reports_a_refusal_for_that_output_alone(driver, skid)
        await has_nothing_good_from_an_offline_device(driver, skid)
        await raises_when_the_link_is_lost_and_connects_again(driver, skid)

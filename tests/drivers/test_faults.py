"""Whatever a device or its network does, no wrong value is good, and the outputs go safe."""

import asyncio
from contextlib import suppress

import pytest

from scanrig.core.values import GOOD
from scanrig.drivers.driver import LinkError
from tests.drivers.bench import Loop, actuator, connected, in_a_loop, project_of, sensor, until
from tests.peers.faulty_modbus import FaultyDevice

pytestmark = pytest.mark.slow

TIMEOUT = 0.2
BUSES = pytest.mark.parametrize("rtu", [False, True], ids=["tcp", "rtu"])
# Two requests of one shape, so that a reply to one would pass for a reply to the other.
TWINS = {"temp": sensor("input:0"), "level": sensor("input:500")}
TRUTH = {"temp": 37.0, "level": 1.5}
GOOD_TRUTH = {name: (value, GOOD) for name, value in TRUTH.items()}


async def first_answer(driver):
    for _ in range(20):
        with suppress(LinkError):
            return await driver.read()
    return None


def fill(unit):
    unit.put("input", 0, ">f", TRUTH["temp"])
    unit.put("input", 500, ">f", TRUTH["level"])
    return unit


def heater_follows_temp(devices, heater_on="skid"):
    block = {"type": "formula", "inputs": {"x": "temp"}, "outputs": {"out": "heater"}}
    tags = TWINS | {"heater": actuator("holding:0", device=heater_on, safe=5)}
    return project_of(devices, tags, blocks={"double": block | {"params": {"expr": "2 * x"}}})


def assert_nothing_wrong_was_usable(loop):
    usable = [each for each in loop.readings if each.tag in TRUTH and each.quality.level != "bad"]
    assert {(each.tag, each.value) for each in usable} == set(TRUTH.items())


@BUSES
@pytest.mark.parametrize(
    "fault",
    ["silence", "delay", "late", "short", "garbage", "exception", "busy", "reset", "wrong unit"],
)
@in_a_loop
async def test_a_faulty_sensor_takes_its_output_safe_until_it_recovers(fault, rtu):
    async with FaultyDevice(rtu) as sensors, FaultyDevice() as heaters:
        unit, heater = fill(sensors.units[1]), heaters.units[1]
        devices = {"skid": {"url": sensors.url, "timeout": TIMEOUT}, "power": {"url": heaters.url}}
        async with Loop(heater_follows_temp(devices, "power")) as loop:
            await until(lambda: heater.get(0, ">f") == 74)
            unit.fault, unit.delay = (None, 2.5 * TIMEOUT) if fault == "delay" else (fault, 0)
            unit.requests.clear()
            await until(
                lambda: heater.get(0, ">f") == 5 and len(unit.requests) >= (7 if rtu else 3)
            )
            assert loop.level("temp") == "bad"
            unit.fault, unit.delay = None, 0
            await until(lambda: heater.get(0, ">f") == 74)
        assert_nothing_wrong_was_usable(loop)


@BUSES
@pytest.mark.parametrize("fault", ["silence", "short", "reset"])
@in_a_loop
async def test_a_device_that_cannot_be_read_still_gets_its_safe_outputs(fault, rtu):
    async with FaultyDevice(rtu) as device:
        unit = fill(device.units[1])
        async with Loop(heater_follows_temp({"skid": {"url": device.url, "timeout": TIMEOUT}})):
            await until(lambda: unit.get(0, ">f") == 74)
            unit.fault, unit.faulty_functions = fault, (4,)
            await until(lambda: unit.get(0, ">f") == 5)


@BUSES
@in_a_loop
async def test_a_late_reply_never_answers_the_next_request(rtu):
    async with FaultyDevice(rtu) as device, connected(device.url, TWINS, timeout=0.5) as driver:
        unit = fill(device.units[1])
        unit.put("input", 0, ">f", -1)
        unit.fault = "late"
        with pytest.raises(LinkError, match="no answer within"):
            await driver.read()
        # The old reply now comes just ahead of the right one.
        fill(unit).fault = None
        assert await first_answer(driver) == GOOD_TRUTH


@in_a_loop
async def test_the_late_reply_to_a_cancelled_request_is_dropped_too():
    async with FaultyDevice(True) as device, connected(device.url, TWINS, timeout=0.5) as driver:
        unit = device.units[1]
        unit.fault = "late"
        read = asyncio.create_task(driver.read())
        await until(lambda: unit.kept_back)
        read.cancel()
        await asyncio.wait([read])
        fill(unit).fault = None
        assert await first_answer(driver) == GOOD_TRUTH


@in_a_loop
async def test_a_unit_that_ignores_a_read_of_half_a_float_comes_back_too():
    async with FaultyDevice(True) as device, connected(device.url, TWINS, timeout=0.2) as driver:
        unit = fill(device.units[1])
        unit.fault = "silence"
        with pytest.raises(LinkError):
            await driver.read()
        unit.fault, unit.ignored_counts = None, {1}
        assert await first_answer(driver) == GOOD_TRUTH


@BUSES
@in_a_loop
async def test_a_write_counts_only_if_the_device_confirms_that_write(rtu):
    tags = {"heater": actuator("holding:0")}
    async with FaultyDevice(rtu) as device, connected(device.url, tags, timeout=TIMEOUT) as driver:
        device.units[1].fault = "short"
        with pytest.raises(LinkError):
            await driver.write({"heater": 1.0})
        await until(lambda: device.units[1].requests)
        assert len(device.units[1].requests) == 1, "a write is never sent again"


@BUSES
@in_a_loop
async def test_one_dead_unit_does_not_stop_the_others_behind_its_gateway(rtu):
    async with FaultyDevice(rtu) as gateway:
        live, dead = fill(gateway.units[1]), gateway.units[2]
        dead.fault = "silence"
        devices = {
            "skid": {"url": gateway.url, "timeout": 30},
            "meter": {"url": gateway.url, "timeout": 0.1, "unit_id": 2},
        }
        tags = TWINS | {"power": sensor("input:0", device="meter")}
        async with Loop(project_of(devices, tags)) as loop:
            await until(lambda: len(dead.requests) >= 3 and len(live.requests) >= 30)
            assert (loop.level("power"), loop.level("temp")) == ("bad", "good")
            assert loop.health("errors") == 0
            assert not rtu or gateway.accepted == 1, "the units share one line"
            dead.fault = None
            await until(lambda: loop.level("power") == "good")
        assert_nothing_wrong_was_usable(loop)

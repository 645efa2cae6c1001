import asyncio
from pathlib import Path
from time import monotonic

import pytest
from structlog.testing import capture_logs

from scanrig.core.values import GOOD
from scanrig.drivers.links import Links
from scanrig.drivers.quiet_log import BURST
from tests.drivers.bench import PATIENT, Loop, actuator, in_a_loop, project_of, sensor, until
from tests.peers.faulty_modbus import FaultyDevice

TAGS = {"temp": sensor("input:0"), "heater": actuator("holding:0", "uint16", safe=5)}
WRITES = (5, 6, 15, 16)


def skid(device, tags=TAGS, tables=None, **keys):
    return project_of(
        {"skid": {"url": device.url, "timeout": PATIENT} | keys}, tags, **tables or {}
    )


def written(unit):
    return [request.values[0] for request in unit.asked(*WRITES)]


async def in_lock_step(project, name, values):
    links = Links(project, Path(), monotonic)
    for value in values:
        await links.write({name: value})
    readings = {reading.tag: reading.value for reading in await links.read(0)}
    await links.stop(None)
    return readings


@pytest.mark.parametrize("rtu", [False, True], ids=["tcp", "rtu"])
@in_a_loop
async def test_a_device_may_be_absent_at_the_start_and_reboot_and_gets_all_outputs_again(rtu):
    async with FaultyDevice(rtu) as device:
        await device.switch_off()
        async with Loop(skid(device, write="on_change")) as loop:
            loop.overrides["heater"] = 40.0
            assert "connection refused" in loop.latest["temp"].quality.reason
            for _ in range(2):
                await until(lambda: loop.level("temp") == "bad" and not loop.health("online"))
                assert device.units[1].get(0, ">H") == 0
                await device.switch_on()
                await until(lambda: device.units[1].get(0, ">H") == 40 and loop.health("online"))
                assert loop.level("temp") == "good"
                await device.switch_off()
        assert "connection refused" in loop.not_made_safe["skid"]


@in_a_loop
async def test_an_input_goes_bad_with_age_while_its_request_is_still_waiting():
    async with FaultyDevice() as device, Loop(skid(device, max_age=0.2)) as loop:
        await until(lambda: loop.level("temp") == "good")
        device.units[1].fault, device.units[1].faulty_functions = "silence", (4,)
        await until(lambda: loop.level("temp") == "bad")
        assert loop.latest["temp"].quality.reason == "no new value for 200ms"
        assert loop.health("errors") == 0


@in_a_loop
async def test_with_a_max_age_an_input_rides_through_an_outage_as_uncertain():
    tags = {"temp": sensor("input:0", max_age="1h"), "level": sensor("input:2")}
    async with FaultyDevice() as device, Loop(skid(device, tags)) as loop:
        await device.switch_off()
        await until(lambda: loop.level("level") == "bad")
        assert loop.level("temp") == "uncertain"


@in_a_loop
async def test_a_slow_device_gets_the_newest_value_and_never_a_backlog():
    async with FaultyDevice() as device:
        # With a short period, a stall would pass for a hung scan, after which nothing is written.
        project = skid(device, tables={"period": PATIENT})
        unit, links = device.units[1], Links(project, Path(), monotonic)
        await links.start()
        unit.delay = 0.1
        links.send({"heater": 1.0})
        await until(lambda: written(unit))
        for value in range(2, 1001):
            links.send({"heater": float(value)})
        await until(lambda: unit.get(0, ">H") == 1000)
        assert await links.stop({"heater": 5.0}) == {}
        assert written(unit) == [1, 1000, 5]


@in_a_loop
async def test_outputs_are_written_in_every_scan_by_default():
    async with FaultyDevice() as device:
        await in_lock_step(skid(device), "heater", [7.0] * 3)
        assert written(device.units[1]) == [7, 7, 7]


@in_a_loop
async def test_write_on_change_spares_the_eeprom_but_never_holds_back_the_safe_value():
    tags = {"heater": TAGS["heater"] | {"write": "on_change", "deadband": 2}}
    async with FaultyDevice() as device:
        await in_lock_step(skid(device, tags), "heater", [20.0, 20.0, 22.0, 23.0, 6.0, 5.0, 5.0])
        assert written(device.units[1]) == [20, 23, 6, 5]


@pytest.mark.parametrize(("value", "sent"), [(70_000.0, 65535), (-1.0, 0), (float("nan"), 5)])
@in_a_loop
async def test_an_output_that_does_not_fit_is_flagged_and_never_wraps(value, sent):
    async with FaultyDevice() as device:
        readings = await in_lock_step(skid(device), "heater", [value])
        assert written(device.units[1]) == [sent]
        assert readings["device.skid.write_failed"] is True


@in_a_loop
async def test_a_refused_write_is_an_alarm_until_one_succeeds():
    tags = {"temp": sensor("input:9"), "heater": TAGS["heater"]}
    async with FaultyDevice() as device, Loop(skid(device, tags)) as loop:
        image = loop.program.image
        alarm = image.slot("alarm.skid.write_failed")
        device.units[1].refused = {0}
        await until(lambda: image.values[alarm])
        assert loop.health("online")
        device.units[1].refused = set()
        await until(lambda: not image.values[alarm])


@pytest.mark.parametrize(("type", "beats"), [("bool", [1, 0, 1]), ("uint16", [1, 2, 3])])
@in_a_loop
async def test_the_heartbeat_changes_with_every_write(type, beats):
    async with FaultyDevice() as device:
        project = skid(device, {"beat": actuator("holding:0", type)}, heartbeat="beat")
        await in_lock_step(project, "beat", [0.0] * 3)
        assert written(device.units[1]) == beats


@in_a_loop
async def test_the_heartbeat_stops_when_the_scan_does():
    tags = {"temp": TAGS["temp"], "beat": actuator("holding:0", "uint16")}
    async with FaultyDevice() as device, Loop(skid(device, tags, heartbeat="beat")) as loop:
        await until(lambda: len(written(device.units[1])) > 2)
        loop.task.cancel()
        await asyncio.sleep(0.3)
        assert len(written(device.units[1])) <= loop.scans


@in_a_loop
async def test_a_valve_opens_only_after_the_device_has_shut_its_rival():
    tags = {"cold": actuator("coil:0", "bool"), "hot": actuator("coil:1", "bool")}
    groups = {"valve_groups": {"media": {"valves": ["cold", "hot"]}}}
    async with FaultyDevice() as device:
        unit, links = device.units[1], Links(skid(device, tags, groups), Path(), monotonic)
        await links.write({"cold": True, "hot": False})
        unit.refused = {0}
        await links.write({"cold": False, "hot": True})
        assert unit.tables["coil"][:2] == [1, 0]
        unit.refused = set()
        await links.write({"cold": False, "hot": True})
        assert unit.tables["coil"][:2] == [0, 1]
        await links.stop(None)


@in_a_loop
async def test_an_output_that_a_new_project_moves_is_left_safe():
    async with FaultyDevice() as device:
        links = Links(skid(device), Path(), monotonic)
        await links.write({"heater": 40.0})
        await links.reconfigure(skid(device, {"heater": actuator("holding:1", "uint16")}))
        await links.write({"heater": 41.0})
        assert device.units[1].tables["holding"][:2] == [5, 41]
        await links.stop(None)


@in_a_loop
async def test_many_reconnects_leave_no_connection_open_and_do_not_flood_the_log():
    async with FaultyDevice() as device:
        links = Links(skid(device), Path(), monotonic)
        with capture_logs() as logs:
            for _ in range(50):
                device.units[1].fault = "reset"
                assert (await links.read(0))[0].quality.level == "bad"
                device.units[1].fault = None
                assert (await links.read(0))[0].quality is GOOD
        await links.stop(None)
        await until(lambda: not device.connections)
        assert len(logs) == 2 * BURST

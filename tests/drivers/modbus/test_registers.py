"""Blocks, scale factors, status bits and the small types, on a device and on our own server."""

import struct
from pathlib import Path

import pytest

from scanrig.drivers import GOOD, ServedDevice, bad, uncertain
from scanrig.drivers.modbus.server.server import ModbusServer
from scanrig.drivers.probing import probe_project
from scanrig.drivers.registry import installed_driver
from scanrig.project.devices import check_devices, completed
from tests.drivers.bench import PATIENT, actuator, connected, in_a_loop, project_of, sensor, specs
from tests.peers.faulty_modbus import FaultyDevice, Unit


def spans(unit):
    return [(request.start, request.count) for request in unit.requests]


def arc_tags(url):
    tags = {name: {"input": "skid", "point": name} for name in ("measurement", "temperature")}
    document = {"devices": {"skid": {"url": url, "profile": "hamilton-arc"}}, "tags": tags}
    document = completed(document, Path(), installed_driver)
    assert not list(check_devices(project_of(**document)))
    return document["tags"]


def put_arc(unit, start, value, status):
    fields = struct.pack("<IfIff", 0x1000, value, status, 0, 14)
    unit.tables["holding"][start : start + 10] = struct.unpack("<10H", fields)


@in_a_loop
async def test_a_hamilton_probe_is_read_in_whole_blocks_and_its_status_is_the_quality():
    async with FaultyDevice(rtu=True) as probe:
        unit = probe.units[1] = Unit(blocks=((2089, 10), (2409, 10)))
        tags = arc_tags(probe.url) | {"top": sensor("holding:2097", order="CDAB")}
        tags["next"] = sensor("holding:2099", "int16")
        put_arc(unit, 2409, 37.0, 0)
        async with connected(probe.url, tags) as driver:
            for status, quality in {
                0: GOOD,
                0x04: uncertain("the device reports: calibration"),
                0x18: bad("the device reports: error"),
            }.items():
                put_arc(unit, 2089, 7.25, status)
                assert await driver.read() == {
                    "measurement": (7.25, quality),
                    "temperature": (37, GOOD),
                    "top": (14, GOOD),
                    "next": (0, GOOD),
                }
        assert spans(unit) == [(2089, 10), (2099, 1), (2409, 10)] * 3


@in_a_loop
async def test_probe_finds_the_block_that_a_refused_tag_lies_in():
    async with FaultyDevice() as probe:
        unit = probe.units[1] = Unit(blocks=((2089, 10),))
        put_arc(unit, 2089, 7.23, 0)
        devices = {"skid": {"url": probe.url, "timeout": PATIENT}}
        project = project_of(devices, {"ph": sensor("42092", order="CDAB")})
        found = (await probe_project(project, Path(), installed_driver))["skid"].tags["ph"]
        assert found.likely == [{"block": "42090-42099"}]
        assert 'its "block"' in found.quality.reason


class Autoranging(Unit):
    """It holds 500, and changes its scale factor after every request."""

    def carry_out(self, pdu, fault):
        exponent = len(self.requests) % 3 - 1
        self.put("holding", 10, ">h", int(500 / 10**exponent))
        self.put("holding", 40, ">h", exponent)
        return super().carry_out(pdu, fault)


@in_a_loop
async def test_a_value_and_its_scale_factor_always_come_from_one_request():
    tags = {"power": sensor("holding:10", "int16", scale_register="holding:40")}
    tags |= {"before": sensor("holding:0"), "gone": sensor("holding:41", "int16")}
    async with FaultyDevice() as meter, connected(meter.url, tags, max_registers=35) as driver:
        meter.units[1] = Autoranging(refused={41})
        for _ in range(6):
            sample = await driver.read()
            assert sample["power"] == (500, GOOD)
            assert sample.keys() == tags.keys()


@pytest.mark.parametrize(
    ("raw", "factor", "keys", "value"),
    [
        (503, -1, {}, 50.3),
        (503, 1, {"scale_counts": "decimals"}, 50.3),
        (503, -32768, {}, None),
        (-32768, -2, {"invalid": [-32768]}, None),
        (-10, -1, {"invalid": [-1]}, pytest.approx(-1)),
    ],
)
@in_a_loop
async def test_a_code_for_no_value_is_never_scaled_into_a_measurement(raw, factor, keys, value):
    async with FaultyDevice() as meter:
        meter.units[1].put("holding", 0, ">hh", raw, factor)
        tags = {"power": sensor("40001", "int16", scale_register="40002", **keys)}
        project = project_of({"skid": {"url": meter.url, "timeout": PATIENT}}, tags)
        probed = await probe_project(project, Path(), installed_driver)
        assert probed["skid"].tags["power"].value == value


@in_a_loop
async def test_a_status_far_away_counts_and_so_does_its_refusal():
    tags = {"level": sensor("input:0", status_register="holding:900", bad_bits=[3])}
    async with FaultyDevice() as it, connected(it.url, tags) as driver:
        assert await driver.read() == {"level": (0, GOOD)}
        it.units[1].put("holding", 900, ">H", 8)
        assert (await driver.read())["level"][1] == bad("the device reports: status bit 3")
        it.units[1].refused = {900}
        assert "refuses 40901" in (await driver.read())["level"][1].reason


@in_a_loop
async def test_bytes_and_bcd_are_read_and_written_as_the_device_holds_them():
    tags = {"low": sensor("30001", "int8"), "high": sensor("30001", "uint8", byte="high")}
    tags |= {"count": sensor("30002", "bcd32", order="CDAB"), "torn": sensor("30004", "bcd16")}
    tags |= {"trim": actuator("40001", "int8", byte="high"), "preset": actuator("40002", "bcd16")}
    async with FaultyDevice() as it, connected(it.url, tags) as driver:
        it.units[1].put("input", 0, ">4H", 0xC8FE, 0x5678, 0x1234, 0x12A4)
        it.units[1].put("holding", 0, ">H", 0x1177)
        sample = await driver.read()
        assert sample.pop("torn")[1].level == "bad"
        assert sample == {"low": (-2, GOOD), "high": (200, GOOD), "count": (12345678, GOOD)}
        assert await driver.write({"trim": -3.0, "preset": 905.2}) == {}
        assert it.units[1].tables["holding"][:2] == [0xFD77, 0x0905]
        assert (await driver.write({"trim": 200.0, "preset": 1e4})).keys() == {"trim", "preset"}
        assert it.units[1].tables["holding"][:2] == [0x7F77, 0x9999]


@in_a_loop
async def test_our_server_plays_all_of_them():
    async def take(values, client):
        written.update(values)

    written, tags = {}, arc_tags("modbus://127.0.0.1")
    tags |= {"amps": sensor("30001", "int16", scale_register="30003")}
    tags |= {"watts": sensor("30002", "int16", scale_register="30003")}
    tags |= {"low": sensor("30004", "int8"), "count": sensor("30005", "bcd16")}
    tags |= {"high": sensor("30004", "uint8", byte="high"), "trim": actuator("40001", "int8")}
    device = ServedDevice(specs(tags), frozenset({"trim"}), take)
    server = ModbusServer("modbus://127.0.0.1:0", {"skid": device})
    values = {"measurement": 7.25, "temperature": 37, "amps": 1.5, "watts": 500.3}
    good = {name: (it, GOOD) for name, it in (values | {"low": -2, "high": 9, "count": 42}).items()}
    await server.start()
    try:
        await server.publish(good)
        async with connected(server.url, tags) as driver:
            assert await driver.read() == good
            await driver.write({"trim": -3.0})
            assert written == {"trim": -3}
            await server.publish({"measurement": (0, bad("dry")), "count": (0, bad("off"))})
            await server.publish({"temperature": (36, uncertain("old")), "watts": (9e4, GOOD)})
            sample = await driver.read()
            levels = [sample[name][1].level for name in ("measurement", "count", "temperature")]
            assert (levels, sample["watts"]) == (["bad", "bad", "uncertain"], (9e4, GOOD))
        async with connected(server.url, {"ph": sensor("holding:2091")}) as driver:
            assert "exception 2" in (await driver.read())["ph"][1].reason
    finally:
        await server.stop()


@pytest.mark.parametrize(
    ("tag", "key", "words"),
    [
        (sensor("40001", block="40001"), "block", "first and last"),
        (sensor("40010", block="40001-40010"), "block", "does not lie inside"),
        (sensor("40001", block="40001-40200"), "block", "at most 125"),
        (sensor("40001", block="40001-40010", scale_register="40011"), "scale_register", "one req"),
        (sensor("40001", scale_register="40300"), "scale_register", "one request"),
        (sensor("40001", scale_register="40002"), "scale_register", "part of the value"),
        (actuator("40001", scale_register="40003"), "scale_register", "inputs only"),
        (sensor("40001", bad_bits=[1]), "bad_bits", "status_register"),
        (sensor("40001", status_register="40003"), "status_register", "bad_bits"),
        (sensor("40001", status_register="40003", bad_bits=[16]), "status_type", "uint32"),
        (sensor("40001", byte="high"), "byte", "int8"),
        (sensor("40001", "bcd16", length=2), "length", "no vector"),
    ],
)
def test_a_key_that_could_not_act_is_refused(tag, key, words):
    [problem] = check_devices(project_of({"skid": {"url": "modbus://127.0.0.1"}}, {"x": tag}))
    assert problem.key == f"tags.x.{key}"
    assert words in problem.message

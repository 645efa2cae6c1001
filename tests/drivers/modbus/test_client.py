from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scanrig.core.values import GOOD
from scanrig.drivers.driver import LinkError
from scanrig.drivers.modbus.frames import Framing
from scanrig.drivers.modbus.points import STRUCT_CODES, Point, merge
from tests.drivers.bench import actuator, connected, in_a_loop, sensor
from tests.peers.faulty_modbus import FaultyDevice, checksum

QUICK = settings(derandomize=True, max_examples=100, deadline=None, database=None)
ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")


def spans(requests):
    return [(request.start, request.count) for request in requests]


@pytest.mark.parametrize(
    ("order", "wire"),
    [
        ("ABCD", "0001020304050607"),
        ("CDAB", "0607040502030001"),
        ("BADC", "0100030205040706"),
        ("DCBA", "0706050403020100"),
    ],
)
def test_the_four_orders_extend_to_64_bits(order, wire):
    point = Point("x", "holding", 0, None, "uint64", order, None)
    assert point.encode(0x01020304050607) == (bytes.fromhex(wire), False)


@QUICK
@given(
    st.lists(
        st.tuples(st.integers(0, 20), st.sampled_from([*STRUCT_CODES]), st.sampled_from(ORDERS)),
        max_size=60,
    ),
    st.integers(4, 125),
    st.integers(0, 16),
)
def test_merged_reads_keep_the_limits_and_decode_every_tag(layout, limit, skip):
    points, memory = [], b""
    for number, (gap, type, order) in enumerate(layout):
        memory += b"\xff\xff" * gap
        points.append(Point(str(number), "input", len(memory) // 2, None, type, order, None))
        memory += points[-1].encode(number + 300.0)[0]
    sample = {}
    for span in merge(points, limit, 2000, skip):
        [(start, count)] = span.requests
        assert count <= limit
        assert all(after.start - before.end <= skip for before, after in pairwise(span.points))
        span.decode(memory[2 * start : 2 * (start + count)], sample)
    assert sample == {str(number): (number + 300, GOOD) for number in range(len(points))}


@QUICK
@given(st.binary(max_size=300), st.integers(1, 9), st.booleans())
def test_an_rtu_frame_is_found_after_noise_and_in_any_pieces(noise, piece, server):
    body = b"\x01\x06\x00\x07\x00\x2a"
    data, framing = noise + body + checksum(body), Framing(rtu=True, server=server, units={1})
    frames = [
        found for at in range(0, len(data), piece) for found in framing.feed(data[at : at + piece])
    ]
    assert frames == [(1, 0, body[1:])]


@in_a_loop
async def test_a_float_is_never_split_over_two_requests():
    tags = {f"t{at}": sensor(f"input:{2 * at}") for at in range(100)}
    async with FaultyDevice() as device, connected(device.url, tags) as driver:
        await driver.read()
        assert spans(device.units[1].requests) == [(0, 124), (124, 76)]


@in_a_loop
async def test_a_refused_gap_is_not_spanned_again_and_a_refused_tag_is_bad_alone():
    tags = {f"t{at}": sensor(f"input:{at}", "int16") for at in (0, 1, 2, 10, 12, 20)}
    async with FaultyDevice() as device, connected(device.url, tags) as driver:
        unit = device.units[1]
        unit.refused = {5, 20}
        await driver.read()
        unit.requests.clear()
        sample = await driver.read()
        assert spans(unit.requests) == [(0, 3), (10, 3), (20, 1)]
        assert sample.pop("t20")[1].reason.endswith("30021: exception 2 (illegal address)")
        assert list(sample.values()) == [(0, GOOD)] * 5


@in_a_loop
async def test_reads_are_merged_again_once_a_failed_device_recovers():
    tags = {"a": sensor("input:0"), "b": sensor("input:2")}
    async with FaultyDevice() as device, connected(device.url, tags) as driver:
        for device.units[1].fault in ("exception", None, None):
            device.units[1].requests.clear()
            await driver.read()
        assert spans(device.units[1].requests) == [(0, 4)]


@in_a_loop
async def test_a_write_touches_no_register_and_no_bit_that_is_not_its_own():
    tags = {"a": actuator("40001", "uint16"), "b": actuator("40003", "uint16")}
    tags |= {"on": actuator("40004.0", "bool"), "off": actuator("40004.15", "bool")}
    async with FaultyDevice() as device, connected(device.url, tags) as driver:
        device.units[1].put("holding", 0, ">4H", 9, 9, 9, 0x8100)
        await driver.write({"a": 1.0, "b": 2.0, "on": True, "off": False})
        assert device.units[1].tables["holding"][:4] == [1, 9, 2, 0x0101]


@pytest.mark.parametrize(
    ("choice", "functions"), [("auto", [5, 16]), ("single", [5, 6, 6]), ("multiple", [15, 16])]
)
@in_a_loop
async def test_the_write_functions_can_be_chosen(choice, functions):
    tags = {"a": actuator("40001", "int16"), "b": actuator("40002", "int16")}
    tags["c"] = actuator("00001", "bool")
    async with FaultyDevice() as it, connected(it.url, tags, write_functions=choice) as driver:
        await driver.write({"a": 1.0, "b": 2.0, "c": True})
        assert [request.function for request in it.units[1].requests] == functions


@in_a_loop
async def test_a_long_vector_travels_in_whole_numbers():
    async with (
        FaultyDevice() as it,
        connected(it.url, {"v": actuator("40001", length=100)}) as driver,
    ):
        await driver.write({"v": np.arange(100.0)})
        assert spans(it.units[1].requests) == [(0, 122), (122, 78)]
        assert it.units[1].get(198, ">f") == 99


@in_a_loop
async def test_a_meter_that_needs_a_pause_between_requests_gets_it():
    tags = {"a": sensor("input:0"), "b": sensor("input:500"), "c": sensor("input:900")}
    async with FaultyDevice(rtu=True) as meter:
        meter.units[1].least_gap = 0.1
        async with connected(meter.url, tags, request_gap="100ms") as driver:
            assert len(await driver.read()) == 3


@in_a_loop
async def test_a_missing_serial_port_is_named(tmp_path):
    with pytest.raises(LinkError, match="ttyUSB9: no such file"):
        async with connected(f"modbus+rtu://{tmp_path}/ttyUSB9", {}):
            pass

import asyncio
import math
import struct
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, suppress
from urllib.parse import urlsplit

import numpy as np
import pytest

from scanrig.core.errors import RunError
from scanrig.core.values import GOOD, bad
from scanrig.drivers import DeviceSpec
from scanrig.drivers.conditioning import Conditioner
from scanrig.drivers.driver import LinkError
from scanrig.drivers.modbus.server.server import MAX_CLIENTS, ModbusServer
from scanrig.drivers.server import ServedDevice
from tests.drivers.bench import actuator, connected, in_a_loop, sensor, specs
from tests.peers.libmodbus import mbpoll, serial_pair, serial_url

TAGS = {
    "temp": sensor("30001"),
    "level": sensor("30003", "int16", scale=0.1),
    "running": sensor("10001", "bool"),
    "heater": actuator("40001", range=[0, 0.1]),
    "speed": actuator("40003", "uint16", scale=0.5, range=[0, 100]),
    "serial": sensor("40004", "uint16"),
    "pump": actuator("00001", "bool"),
    "tripped": sensor("00002", "bool"),
}
VALUES = {"temp": 37.25, "level": 12.3, "running": True, "serial": 7.0, "tripped": False}


@asynccontextmanager
async def serving(url="modbus://127.0.0.1:0", tags=TAGS, units=(1,)):
    written = []

    async def take(values, client):
        written.append(values)

    writable = frozenset(name for name, tag in tags.items() if "output" in tag)
    devices = {
        f"unit{n}": ServedDevice(specs(tags), writable, take, DeviceSpec(url=url, unit_id=n))
        for n in units
    }
    server = ModbusServer(url, devices)
    await server.start()
    try:
        await server.publish({name: (value, GOOD) for name, value in VALUES.items()})
        yield server, written
    finally:
        await server.stop()


@asynccontextmanager
async def socket_to(server):
    reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(server.url).port)
    try:
        yield reader, writer
    finally:
        writer.close()


async def exchange(reader, writer, request):
    pdu = bytes.fromhex(request)
    writer.write(struct.pack(">HHHB", 9, 0, len(pdu) + 1, 1) + pdu)
    head = await reader.readexactly(7)
    return (await reader.readexactly(head[5] - 1)).hex()


async def poll(*arguments, **options):
    return await asyncio.to_thread(mbpoll, *arguments, **options)


@pytest.mark.parametrize("bus", ["tcp", "serial"])
@in_a_loop
async def test_mbpoll_reads_and_writes_every_table(bus, tmp_path):
    with ExitStack() as stack:
        ends = stack.enter_context(serial_pair(tmp_path)) if bus == "serial" else None
        listen = serial_url(ends[1]) if ends else "modbus://127.0.0.1:0"
        async with serving(listen, units=(1, 7)) as (server, written):
            url = serial_url(ends[0]) if ends else server.url
            # On a serial line, silence leaves the answer to whoever has that number.
            with pytest.raises(OSError, match="timed out" if ends else "Target device failed"):
                await poll(url, 3, 0, unit=2, timeout=0.2 if ends else 10)
            assert await poll(url, "3:float", 0) == [37.25]
            assert await poll(url, 3, 2, unit=7) == [123]
            assert await poll(url, 1, 0) == [1]
            await poll(url, "4:float", 0, 0.0625)
            await poll(url, 4, 2, 41)
            await poll(url, 0, 0, 1)
            assert written == [{"heater": 0.0625}, {"speed": 20.5}, {"pump": True}]
            assert await poll(url, 0, 0, count=2) == [1, 0]
            assert await poll(url, 4, 2, count=2) == [41, 7]
            assert await poll(url, 4, 2, unit=7) == [0]


@in_a_loop
async def test_it_answers_again_when_its_serial_adapter_is_plugged_back_in(tmp_path):
    async with AsyncExitStack() as stack:
        with serial_pair(tmp_path) as (_, far):
            await stack.enter_async_context(serving(serial_url(far)))
        with serial_pair(tmp_path) as (near, _):
            answers = []
            while not answers:
                with suppress(OSError):
                    answers = await poll(serial_url(near), "3:float", 0, timeout=0.5)
            assert answers == [37.25]


REFUSED = {
    "half of a float": ("06 0000 3d00", "8602"),
    "the second half of a float": ("10 0001 0002 04 0000 0001", "9002"),
    "a read-only register": ("06 0003 0001", "8602"),
    "a read-only register after a good one": ("10 0002 0002 04 0001 0001", "9002"),
    "a read-only coil": ("05 0001 ff00", "8502"),
    "an address with no tag": ("06 0100 0001", "8602"),
    "NaN": ("10 0000 0002 04 7fc0 0000", "9003"),
    "out of range": ("06 0002 00c9", "8603"),
    "a coil that is neither on nor off": ("05 0000 0001", "8503"),
    "a wrong byte count": ("10 0002 0001 04 0001 0001", "9003"),
    "a cut request": ("10 00", "9003"),
    "a read past the last tag": ("04 0002 0002", "8402"),
    "a read of nothing": ("04 0000 0000", "8403"),
    "a read of too much": ("04 0000 007e", "8403"),
    "another function": ("2b 0e01 00", "ab01"),
}


@pytest.mark.parametrize("case", REFUSED)
@in_a_loop
async def test_a_wrong_request_gets_its_exception_and_changes_nothing(case):
    request, reply = REFUSED[case]
    async with serving() as (server, written), socket_to(server) as stream:
        assert await exchange(*stream, request) == reply
        assert await exchange(*stream, "03 0000 0004") == "03080000000000000007"
        assert written == []


@in_a_loop
async def test_the_end_of_a_range_is_taken_though_float32_rounds_it_up():
    async with serving() as (server, written), connected(server.url, TAGS) as driver:
        assert await driver.write({"heater": 0.1}) == {}
        assert written == [{"heater": 0.1}]


@pytest.mark.parametrize(
    "tag",
    [
        sensor("30001"),
        sensor("30001", "float64", length=2),
        sensor("30001", "int16"),
        sensor("30001", "int16", invalid=[-32768], scale=0.1),
        sensor("30001", "int16", raw_range=[4000, 20000], range=[0, 9], ne43=True),
        sensor("30001", "uint16", raw_range=[0, 27648], range=[0, 9], ne43=True),
        sensor("30001", "uint16", raw_range=[0, 65535], range=[0, 9], ne43=True),
        sensor("30001.3", "bool"),
    ],
)
@in_a_loop
async def test_a_bad_value_never_looks_good_to_a_client(tag):
    [spec] = specs({"x": tag}).values()
    async with serving(tags={"x": tag}) as (server, _), connected(server.url, {"x": tag}) as driver:
        levels, value = [], spec.first_value()
        for news in (None, (value, GOOD), (value, bad("failed")), (value + math.inf, GOOD)):
            await server.publish({"x": news} if news else {})
            levels.append(Conditioner(spec).accept(*(await driver.read())["x"], 0)[1].level)
        assert levels == ["bad", "good", "bad", "bad"]


@in_a_loop
async def test_a_long_vector_and_the_bits_of_a_register_can_be_written():
    tags = {"v": actuator("40002", length=100), "go": actuator("40001.1", "bool")}
    tags["running"] = sensor("40001.2", "bool")
    async with serving(tags=tags) as (server, written), connected(server.url, tags) as driver:
        assert await driver.write({"v": np.arange(100.0), "go": True}) == {}
        assert written[0] == {"go": True}
        assert written[-1]["v"].tolist() == list(range(100))
        assert await driver.read() == {"running": (True, GOOD)}


@in_a_loop
async def test_an_offline_unit_fails_at_once_and_alone():
    async with serving(units=(1, 2)) as (server, _), connected(server.url, TAGS) as first:
        server.set_online("unit1", False)
        with pytest.raises(LinkError, match="exception 11"):
            await first.read()
        async with connected(server.url, TAGS, unit_id=2) as second:
            assert (await second.read())["temp"] == (37.25, GOOD)


@in_a_loop
async def test_a_port_in_use_is_a_clear_error():
    async with serving() as (server, _):
        with pytest.raises(RunError, match="address already in use"):
            await ModbusServer(server.url, {}).start()


@in_a_loop
async def test_idle_and_foreign_clients_cannot_crowd_out_a_working_one():
    async with serving() as (server, _), AsyncExitStack() as stack:
        working = await stack.enter_async_context(socket_to(server))
        idle = []
        for _ in range(MAX_CLIENTS):
            idle.append(await stack.enter_async_context(socket_to(server)))
            assert await exchange(*working, "02 0000 0001") == "020101"
        assert await idle[0][0].read() == b""
        idle[-1][1].write(b"GET / HTTP/1.1\r\n\r\n")
        assert await idle[-1][0].read() == b""
        assert await exchange(*working, "02 0000 0001") == "020101"

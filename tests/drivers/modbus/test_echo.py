"""A two-wire adapter that hands back all that it sends."""

import asyncio
import os
import tty
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from time import monotonic

import pytest

from scanrig.drivers import GOOD, LinkError, ServedDevice
from scanrig.drivers.links import Links
from scanrig.drivers.modbus.server.server import ModbusServer
from tests.drivers.bench import (
    PATIENT,
    actuator,
    connected,
    in_a_loop,
    project_of,
    sensor,
    specs,
    until,
)
from tests.peers.faulty_modbus import FaultyDevice, checksum

VALVES = {"cold": actuator("coil:0", "bool"), "hot": actuator("coil:1", "bool")}


@asynccontextmanager
async def echoing(device):
    """The URL of an adapter before a device. The echo comes byte by byte, after a glitch."""

    async def carry(source, sink, echo=None):
        while data := await source.read(256):
            for byte in b"\0" + data if echo else b"":
                echo.write(bytes([byte]))
                await asyncio.sleep(0)
            sink.write(data)

    async def serve(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", device.port)
        back = asyncio.create_task(carry(far_reader, writer))
        with suppress(OSError):
            await carry(reader, far_writer, echo=writer)
        back.cancel()
        far_writer.close()
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as listener:
        yield f"modbus+rtu+tcp://127.0.0.1:{listener.sockets[0].getsockname()[1]}"


@in_a_loop
async def test_with_no_unit_on_the_line_an_echo_confirms_nothing():
    tags = {"heater": actuator("holding:0", "uint16"), "pump": actuator("coil:0", "bool")}
    async with FaultyDevice(rtu=True) as device, echoing(device) as url:
        device.units[1].fault = "silence"
        for name, tag in tags.items():
            project = project_of({"skid": {"url": url, "timeout": 0.2}}, {name: tag})
            not_safe = await Links(project, Path(), monotonic).stop(project.safe_outputs())
            assert "no answer" in not_safe["skid"]
        # The echo of this request has the shape and the checksum of a reply.
        bits = {f"bit{at}": sensor(f"coil:{0x300 + at}", "bool") for at in range(20)}
        async with connected(url, bits, timeout=0.2) as driver:
            with pytest.raises(LinkError, match="only the adapter's echo"):
                await driver.read()


@in_a_loop
async def test_a_unit_behind_an_echo_is_read_and_written_and_its_refusal_is_heard():
    tags = {"temp": sensor("input:0", "int16"), "heater": actuator("holding:0", "uint16")}
    tags |= {"flow": actuator("holding:10"), **VALVES}
    async with FaultyDevice(rtu=True) as device, echoing(device) as url:
        unit = device.units[1]
        unit.put("input", 0, ">h", 372)
        async with connected(url, tags) as driver:
            for values in ({"heater": 40.0}, {"heater": 40.0}, {"flow": 1.5}, {"hot": True}):
                assert await driver.write(values) == {}
            assert (unit.get(0, ">H"), unit.get(10, ">f"), unit.tables["coil"][1]) == (40, 1.5, 1)
            assert await driver.read() == {"temp": (372, GOOD)}
            unit.refused = {0}
            assert (await driver.write({"heater": 0.0})).keys() == {"heater"}


@in_a_loop
async def test_an_echo_does_not_pass_for_a_shut_valve():
    groups = {"media": {"valves": ["cold", "hot"]}}
    tags = {"cold": VALVES["cold"], "hot": VALVES["hot"] | {"output": "other"}}
    async with FaultyDevice(rtu=True) as first, echoing(first) as url, FaultyDevice() as other:
        devices = {
            "skid": {"url": url, "timeout": 0.2},
            "other": {"url": other.url, "timeout": PATIENT},
        }
        links = Links(project_of(devices, tags, valve_groups=groups), Path(), monotonic)
        first.units[1].tables["coil"][0], first.units[1].fault = 1, "silence"
        await links.write({"cold": False, "hot": True})
        assert (first.units[1].tables["coil"][0], other.units[1].tables["coil"][1]) == (1, 0)
        first.units[1].fault = None
        while not other.units[1].tables["coil"][1]:
            await links.write({"cold": False, "hot": True})
        assert first.units[1].tables["coil"][0] == 0
        await links.stop(None)


@pytest.mark.parametrize("echoes", [True, False])
@pytest.mark.parametrize("reads_first", [True, False])
@in_a_loop
async def test_our_server_runs_each_write_once(echoes, reads_first):
    near, far = os.openpty()
    tty.setraw(far)
    heard, writes = bytearray(), []

    def adapter():
        data = os.read(near, 256)
        heard.extend(data)
        if echoes:
            os.write(near, data)

    async def take(values, client):
        writes.append(values)

    async def ask(body, reply_size):
        heard.clear()
        os.write(near, body + checksum(body))
        await until(lambda: len(heard) >= reply_size)

    tags = specs({"heater": actuator("holding:0", "uint16")})
    device = ServedDevice(tags, frozenset(tags), take)
    server = ModbusServer(f"modbus+rtu://{os.ttyname(far)}?baud=300", {"skid": device})
    asyncio.get_running_loop().add_reader(near, adapter)
    await server.start()
    try:
        if reads_first:
            await ask(bytes.fromhex("010300000001"), 7)
        for _ in range(2):
            await ask(bytes.fromhex("010600000028"), 8)
            # At 300 baud no master's next frame could be through before this.
            await asyncio.sleep(0 if reads_first else 0.35)
        await ask(bytes.fromhex("010300000001"), 7)
        assert heard[:5] == bytes.fromhex("0103020028")
        assert writes == [{"heater": 40}] * 2
    finally:
        await server.stop()
        asyncio.get_running_loop().remove_reader(near)
        os.close(near)
        os.close(far)

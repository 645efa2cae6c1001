"""The driver against libmodbus, with mbpoll as the witness."""

import asyncio

import numpy as np
import pytest

from scanrig.core.values import GOOD
from scanrig.drivers.driver import LinkError
from tests.drivers.bench import Loop, actuator, connected, in_a_loop, project_of, sensor, until
from tests.peers.libmodbus import build_server, libmodbus_device, mbpoll


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return build_server(tmp_path_factory.mktemp("libmodbus"))


@pytest.mark.parametrize("bus", ["tcp", "serial", "gateway"])
@in_a_loop
async def test_all_tables_types_and_orders_are_read_and_written(program, bus, tmp_path):
    known = {
        "abcd": (sensor("30001"), 123456),
        "cdab": (sensor("300003", order="CDAB"), 123456),
        "badc": (sensor("input:4", order="BADC"), 123456),
        "dcba": (sensor("input:0x6", order="DCBA"), 123456),
        "signed": (sensor("30009", "int16"), -2),
        "long": (sensor("30010", "int64"), 2**40),
        "open": (sensor("10009", "bool"), False),
        "closed": (sensor("10010", "bool"), True),
        "pump_is": (sensor("02100", "bool"), True),
        "low_bit": (sensor("40001.0", "bool"), False),
        "high_bit": (sensor("40001.15", "bool"), True),
    }
    tags = {name: tag for name, (tag, _) in known.items()}
    tags |= {"pump": actuator("02100", "bool"), "word": actuator("40001", "uint16")}
    tags |= {"v": actuator("410001", "float64", length=70), "absent": sensor("30021")}
    tags["v_is"] = sensor("410001", "float64", length=70)
    with libmodbus_device(program, bus, tmp_path) as url:
        async with connected(url, tags) as driver:
            assert await driver.write({"pump": True, "word": 32768.0, "v": np.arange(70) / 7}) == {}
            sample = await driver.read()
    assert "illegal address" in sample.pop("absent")[1].reason
    assert sample.pop("v_is")[0].tolist() == (np.arange(70) / 7).tolist()
    assert sample == {name: (value, GOOD) for name, (_, value) in known.items()}


@pytest.mark.parametrize("bus", ["tcp", "serial"])
@in_a_loop
async def test_mbpoll_and_the_driver_agree_on_what_the_device_holds(program, bus, tmp_path):
    tags = {"heater": actuator("40011"), "count": actuator("40013", "int32")}
    tags |= {f"c{at}": actuator(f"coil:{at}", "bool") for at in range(10)}
    coils = {f"c{at}": at in (0, 3, 9) for at in range(10)}
    with libmodbus_device(program, bus, tmp_path) as url:
        mbpoll(url, "4:float", 20, -21.5)
        async with connected(url, tags | {"temp": sensor("40021")}) as driver:
            assert await driver.read() == {"temp": (-21.5, GOOD)}
            assert await driver.write({"heater": 62.5, "count": -70_000.0} | coils) == {}
        assert mbpoll(url, "4:float", 10) == [62.5]
        assert mbpoll(url, "4:int", 12) == [-70_000]
        assert mbpoll(url, 0, 0, count=10) == list(coils.values())


@in_a_loop
async def test_control_returns_when_a_serial_adapter_is_plugged_in_again(program, tmp_path):
    devices = {"skid": {"url": f"modbus+rtu://{tmp_path}/near?baud=115200", "timeout": 0.3}}
    async with Loop(project_of(devices, {"temp": sensor("30001")})) as loop:
        for _ in range(2):
            await until(lambda: loop.level("temp") == "bad")
            with libmodbus_device(program, "serial", tmp_path):
                await until(lambda: loop.level("temp") == "good")
                assert loop.latest["temp"].value == 123456


@in_a_loop
async def test_a_serial_port_that_another_program_holds_is_refused(program, tmp_path):
    async def open_it(url):
        async with connected(url, {}):
            pass

    with libmodbus_device(program, "serial", tmp_path) as url:
        async with connected(url, {}):
            with pytest.raises(LinkError, match="another program has it open"):
                await asyncio.to_thread(asyncio.run, open_it(url))

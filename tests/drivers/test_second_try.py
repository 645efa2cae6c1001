"""One lost connection is tried again before the data is bad."""

import asyncio

import pytest

from tests.drivers.bench import PATIENT, Loop, in_a_loop, until
from tests.drivers.test_faults import fill, heater_follows_temp
from tests.peers.faulty_modbus import FaultyDevice

HEATING, SAFE = (0x4294, 0), (0x40A0, 0)
"""The registers of 74.0 and 5.0."""


@pytest.mark.parametrize("rtu", [False, True], ids=["tcp", "rtu"])
@in_a_loop
async def test_a_reset_connection_never_reaches_the_heater(rtu, monkeypatch):
    monkeypatch.setattr("scanrig.drivers.modbus.line._IDLE", PATIENT)  # for a busy machine
    async with FaultyDevice(rtu) as device:
        unit = fill(device.units[1])
        devices = {"skid": {"url": device.url, "timeout": PATIENT}}
        async with Loop(heater_follows_temp(devices)) as loop:
            for resets in range(1, 4):
                writes = len(unit.asked(16))
                await until(lambda writes=writes: len(unit.asked(16)) > writes + 2)
                for connection in device.connections.values():
                    connection.transport.abort()
                await until(lambda resets=resets: device.accepted > resets)
            await loop.pass_scans(3)
            assert {request.values for request in unit.asked(16)} == {HEATING}
            assert (loop.health("online"), loop.health("errors")) == (True, 3)


@in_a_loop
async def test_a_device_may_refuse_connections_for_a_moment_but_not_for_longer(monkeypatch):
    monkeypatch.setattr("scanrig.drivers.poller._RESET_TIME", 2.0)  # for a busy machine
    async with FaultyDevice() as sensors, FaultyDevice() as heaters:
        fill(sensors.units[1])
        heater = heaters.units[1]
        devices = {"skid": {"url": sensors.url, "timeout": PATIENT}, "power": {"url": heaters.url}}
        async with Loop(heater_follows_temp(devices, "power")) as loop:
            await until(lambda: len(heater.asked(16)) > 2)
            await sensors.switch_off()
            await until(lambda: loop.health("errors") >= 2)
            await sensors.switch_on()
            await until(lambda: sensors.connections)
            await asyncio.sleep(0.05)
            assert {request.values for request in heater.asked(16)} == {HEATING}
            assert loop.health("online")
            await sensors.switch_off()
            await until(lambda: heater.asked(16)[-1].values == SAFE)
            await sensors.switch_on()

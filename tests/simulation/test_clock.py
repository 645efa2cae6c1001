"""The inputs on which a plant tells its own clock."""

import asyncio

import pytest
from pymodbus.client import AsyncModbusTcpClient

from scanrig import InputError, Simulation, load
from scanrig.simulation.served.free_run import FreeRun
from scanrig.simulation.served.placing import private_places

CLOCK = {
    "frozen": {"input": "reactor", "register": "30005", "type": "uint16", "clock": "frozen"},
    "speed": {"input": "reactor", "register": "30006", "type": "uint16", "clock": "speed"},
    "seconds": {"input": "reactor", "register": "30007", "type": "uint32", "clock": "time"},
}


def test_the_clock_changes_nothing_under_scanrigs_own_logic():
    plain, told = Simulation("bioreactor"), Simulation(load("bioreactor", [{"tags": CLOCK}]))
    for simulation in (plain, told):
        simulation.run(90)
    assert told["jacket_setpoint"] == plain["jacket_setpoint"] > 0
    assert [told[name] for name in CLOCK] == [0, 1, 90]


def test_a_served_plant_tells_its_clock_and_is_frozen_while_it_waits():
    async def main():
        plant = FreeRun(load("bioreactor", [{"tags": CLOCK}]), speed=50, wait=True)
        (place,) = await plant.start(private_places(plant.project, "modbus"))
        running = asyncio.create_task(plant.run())
        try:
            async with AsyncModbusTcpClient("127.0.0.1", port=int(place.url.split(":")[2])) as plc:
                assert (await plc.read_input_registers(4, count=4)).registers == [1, 50, 0, 0]
                await plc.write_coil(0, True)
                while (told := (await plc.read_input_registers(4, count=4)).registers)[3] < 5:
                    assert not running.done()
                    await asyncio.sleep(0.02)
                assert told[:2] == [0, 50] and told[3] <= plant.rig.time + 0.5
        finally:
            running.cancel()
            await plant.stop()

    asyncio.run(asyncio.wait_for(main(), 60))


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"a": {"clock": "time"}}, 'add input = "DEVICE"'),
        ({"a": CLOCK["speed"] | {"clock": "time"}}, "would overflow uint16"),
        ({"a": CLOCK["speed"] | {"type": "bool", "register": "10001"}}, "is one number"),
        ({"core_temp": {"clock": "time"}}, "the plant drives it too"),
    ],
)
def test_a_clock_that_could_not_be_told_is_refused(tags, message):
    with pytest.raises(InputError, match=message):
        Simulation(load("bioreactor", [{"tags": tags}]))

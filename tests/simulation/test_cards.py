"""Faults as I/O cards show them: the same in memory, through a bus, and to an outside client."""

import asyncio
import json
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
import pytest
from asyncua import Client, ua
from pymodbus.client import AsyncModbusTcpClient

from scanrig import InputError, RunError, Simulation, load
from scanrig.core.schema.scenario import FaultSpec
from scanrig.drivers.modbus.server.server import ModbusServer
from scanrig.simulation.checks import check_simulation
from scanrig.simulation.doubts import doubts_about
from scanrig.simulation.served.free_run import FreeRun
from scanrig.simulation.served.placing import private_places
from scanrig.simulation.steppers import open_stepper
from tests.drivers.bench import in_a_loop, until

RACK = Path(__file__).with_name("rack.toml")
BROKEN = {
    "closed": (False, "good"),
    "temp": (-25, "uncertain"),
    "loop": (None, "bad"),
    "coded": (None, "bad"),
    "volts": (0, "good"),
    "count": (0, "good"),
    "place": (-1, "uncertain"),
    "gear": (0, "good"),
    "real": (None, "bad"),
    "row": ([-10, -10], "uncertain"),
}
BREAKS = [{"at": 0, "fault": {"kind": "wire_break", "tag": name}} for name in BROKEN]


def rack(*events, **device):
    settings = {f"devices.io.{key}": value for key, value in device.items()}
    return load(RACK, settings=settings | {"scenario.events": list(events)})


def seen(run, names):
    """Each signal's value and quality in the last row of a stepper or a served plant."""
    slots = {name: run.symbols[name].slot for name in names}
    levels = {name: run.quality[slot].level for name, slot in slots.items()}
    return {
        name: (None if level == "bad" else np.round(1.0 * run.row[slots[name]], 6).tolist(), level)
        for name, level in levels.items()
    }


def course(sim, name, scans):
    return [sim.step() or sim[name] for _ in range(scans)]


@pytest.mark.parametrize("via", [None, "modbus", "opcua"])
def test_a_fail_safe_card_shows_each_broken_wire_and_the_rest_goes_on(via):
    stepper = open_stepper(rack(*BREAKS), via=via)
    try:
        stepper.step()
        assert seen(stepper, BROKEN) == BROKEN
        assert set(seen(stepper, ["healthy", "device.io.online"]).values()) == {(True, "good")}
    finally:
        stepper.field.close()


def test_without_the_key_a_broken_wire_gives_no_value():
    stepper = open_stepper(rack(*BREAKS, fail_safe=False))
    stepper.step()
    assert set(seen(stepper, BROKEN).values()) == {(None, "bad")}


def test_a_broken_wire_has_the_last_word_and_mends():
    sim = Simulation(rack())
    broken = sim.fault("wire_break", "volts")
    sim.fault("bias", "volts", value=2)
    assert course(sim, "volts", 1) == [0]
    sim.end_fault(broken)
    assert course(sim, "volts", 1) == [7]


@pytest.mark.parametrize(
    ("kind", "tag", "value", "expected"),
    [
        ("stuck", "closed", False, [False] * 6),
        ("stuck", "volts", 10.5, [10.5] * 6),
        ("stuck", "gear", "low", ["low"] * 6),
        ("invert", "closed", None, [False] * 6),
        ("invert", "place", None, [4] * 6),
        ("chatter", "closed", None, [False, True, True, False, False, True]),
        ("chatter", "closed", 0.1, [True, False] * 3),
    ],
)
def test_a_sensor_sticks_is_inverted_or_chatters(kind, tag, value, expected):
    sim = Simulation(rack({"at": 0.3, "fault": {"kind": kind, "tag": tag, "value": value}}))
    sim.step(4)
    assert course(sim, tag, 6) == expected


def test_an_inverted_actuator_runs_the_other_way():
    sim = Simulation(rack())
    sim.fault("invert", "heater")
    sim.run(20)
    assert (sim["heater"], sim["plant.output"]) == (80, pytest.approx(0.5 * 20))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"kind": "chatter", "tag": "temp"}, '"chatter" is for a bool, which temp is not'),
        ({"kind": "invert", "tag": "real"}, 'for a bool, or a number with a "range"'),
        ({"kind": "chatter", "tag": "closed", "value": 0}, "must be above zero"),
        ({"kind": "slow_reply", "value": -1}, "must be above zero"),
        ({"kind": "slow_reply", "tag": "temp"}, "is no fault of one tag"),
        ({"kind": "stuck", "tag": "closed", "value": 2}, "expected true or false"),
        ({"kind": "stuck", "tag": "tmp"}, 'no actuator or sensor "tmp"'),
    ],
)
def test_a_fault_that_means_nothing_is_refused(fault, message):
    with pytest.raises(InputError, match=message):
        Simulation(rack({"at": 1, "fault": fault}))


def test_a_value_that_is_of_no_use_is_warned_of():
    faults = [("freeze", "temp", 3), ("invert", "closed", 1), ("chatter", "healthy", 0.05)]
    project = rack(*({"at": 1, "fault": {"kind": k, "tag": t, "value": v}} for k, t, v in faults))
    freeze, invert, chatter = [
        it.message for it in doubts_about(project, check_simulation(project))
    ]
    assert '"stuck"' in freeze and "no size" in invert and "0.1 or more" in chatter
    with pytest.warns(UserWarning, match='with the kind "stuck"'):
        Simulation(rack()).fault("freeze", "temp", value=3)


def test_a_slow_reply_is_by_default_one_that_shows_and_a_shorter_one_is_warned_of():
    sim = Simulation(rack(timeout=0.2))
    sim.fault("slow_reply")
    assert course(sim, "device.io.online", 1) == [False]
    project = rack({"at": 1, "fault": {"kind": "slow_reply", "value": 0.1}})
    (doubt,) = doubts_about(project, check_simulation(project))
    assert "only in real time" in doubt.message


def test_a_plant_keeps_its_own_malfunction_of_the_same_name(tmp_path):
    (tmp_path / "own.py").write_text(
        "from scanrig import Plant, input_port, malfunction, output_port\n"
        "class Own(Plant):\n"
        "    input: float = input_port('In')\n"
        "    output: float = output_port('Out')\n"
        "    chatter: float = malfunction('Rattles', typical=3)\n"
        "    def reset(self): self.output = 0.0\n"
        "    def step(self, dt): self.output = self.chatter\n"
    )
    text = RACK.read_text().replace("transfer_function", "own:Own").partition("params")[0]
    (tmp_path / "rack.toml").write_text(text)
    sim = Simulation(tmp_path / "rack.toml")
    sim.fault("chatter")
    sim.fault("chatter", "closed")
    sim.step(2)
    assert (sim["temp"], sim["closed"]) == (pytest.approx(3), False)


@pytest.mark.parametrize("via", [None, "modbus"])
def test_in_virtual_time_a_slow_device_is_heard_once_in_each_delay(via):
    events = [
        {"at": 0, "fault": {"kind": "slow_reply", "value": 0.3, "duration": 0.9}},
        {"at": 0.1, "fault": {"kind": "wire_break", "tag": "closed"}},
        {"at": 2, "fault": {"kind": "slow_reply", "value": 1}},
    ]
    with Simulation(rack(*events), via=via) as sim:
        assert course(sim, "closed", 4) == [True, True, True, False]
        sim.set("heater", 0)
        warmth = course(sim, "plant.output", 5)
        # Written at 0.4 s, it reaches the plant with the exchange at 0.6 s.
        assert np.argmax(warmth) == 2 and sim["device.io.online"]
        sim.run(1.5)
        assert not sim["device.io.online"] and sim["temp"] is None


def test_every_new_fault_goes_on_from_a_snapshot():
    faults = [
        {"kind": "slow_reply", "value": 0.4},
        {"kind": "chatter", "tag": "healthy", "value": 0.3},
        {"kind": "invert", "tag": "heater"},
        {"kind": "invert", "tag": "row"},
        {"kind": "stuck", "tag": "volts", "value": 2},
        {"kind": "wire_break", "tag": "coded", "duration": 0.4},
    ]
    project = rack(*({"at": 0.1, "fault": fault} for fault in faults))
    first, second = open_stepper(project), open_stepper(project)
    for _ in range(7):
        first.step()
    second.restore(json.loads(json.dumps(first.snapshot())))
    names = [*project.spec.tags, "plant.output"]
    for _ in range(12):
        first.step(), second.step()
        assert seen(first, names) == seen(second, names)


@asynccontextmanager
async def served(project, via="modbus"):
    plant = FreeRun(project)
    plant.said = []
    plant.served.say = plant.said.append
    try:
        (place,) = await plant.start(private_places(plant.project, via))
        running = asyncio.create_task(plant.run())
        await until(lambda: plant.rig.time > 0.25)
        yield plant, place.url
        running.cancel()
    finally:
        await plant.stop()


def plc_at(url):
    return AsyncModbusTcpClient("127.0.0.1", port=int(url.rpartition(":")[2]), timeout=30)


async def is_held_up(plant, request, device="io"):
    """Whether a request is still unanswered after a fifth of a slow reply, and then answered."""
    plant.rig.start_fault(FaultSpec(kind="slow_reply", device=device, value=0.5))
    asking = asyncio.ensure_future(request())
    done, _ = await asyncio.wait([asking], timeout=0.1)
    await asking
    plant.rig.end_fault(f"{device}.slow_reply")
    return not done


@in_a_loop
async def test_an_outside_plc_reads_the_whole_rack_and_its_small_excess_is_clamped():
    async with served(rack(*BREAKS)) as (plant, url), plc_at(url) as plc:
        assert seen(plant, BROKEN) == BROKEN
        assert (await plc.read_discrete_inputs(0, count=2)).bits[:2] == [False, True]
        registers = (await plc.read_input_registers(0, count=7)).registers
        assert registers == [2**16 - 250, 0, 2**15, 0, 0, 2**16 - 1, 0]

        assert (await plc.write_registers(0, [1051, 3])).exception_code == 3
        assert plant.rig.commanded == {"heater": 80, "fan": 0} and not plant.served.clamped
        for raw, held in [(1050, 100), (2**16 - 50, 0)]:
            assert not (await plc.write_registers(0, [raw, 3])).isError()
            assert plant.rig.commanded == {"heater": held, "fan": 3}
        (note,) = plant.served.clamped.values()
        assert note.startswith("heater was written as 105, and clamped") and note in plant.said

        assert await is_held_up(plant, lambda: plc.read_input_registers(0))
        assert not plant.rig.offline


@in_a_loop
async def test_without_the_keys_the_plc_is_refused_and_the_keys_are_named():
    project = rack(BREAKS[0], fail_safe=False, clamp_percent=0)
    async with served(project) as (plant, url), plc_at(url) as plc:
        assert (await plc.read_discrete_inputs(0, count=2)).exception_code == 4
        assert (await plc.write_registers(0, [1001, 3])).exception_code == 3
        poll, write = plant.said
        assert "closed" in poll and "fail_safe = true" in poll and "clamp_percent" in write


@in_a_loop
async def test_an_opc_ua_client_gets_the_sentinel_the_clamp_and_the_slow_reply():
    async with served(rack(*BREAKS), "opcua") as (plant, url), Client(url, timeout=30) as plc:
        coded, heater = (plc.get_node(f"ns=2;s={name}") for name in ("coded", "heater"))
        assert await coded.read_value() == -32768
        await heater.write_value(1040, ua.VariantType.Int16)
        with pytest.raises(ua.uaerrors.BadOutOfRange):
            await heater.write_value(1060, ua.VariantType.Int16)
        assert plant.rig.commanded["heater"] == 100 and "heater" in plant.served.clamped
        assert await is_held_up(plant, coded.read_value)


@in_a_loop
async def test_an_ascii_instrument_clamps_and_answers_slowly(tmp_path):
    (path := tmp_path / "bath.toml").write_text(
        'format = 1\nname = "bath"\ntasks.control.period = "100ms"\n'
        'devices.io = { url = "ascii+tcp://127.0.0.1:4001", clamp_percent = 5 }\n'
        "tags.temp = { input = 'io', ask = 'T?', match = 'T=(\\S+)' }\n"
        "tags.heater = { output = 'io', send = 'H {}', reply = 'OK', range = [0, 100], safe = 0 }\n"
        + "".join(RACK.read_text().partition("[plant]")[1:])
    )
    async with served(project := load(path), "own") as (plant, url):
        reader, writer = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))
        end = project.catalog.driver("ascii").Device.of(project.spec.devices["io"]).terminator

        async def ask(command):
            writer.write((command + end).encode())
            return (await reader.readuntil(end.encode())).decode().strip()

        assert [await ask("H 104"), (await ask("H 106"))[:3]] == ["OK", "ERR"]
        assert plant.rig.commanded["heater"] == 100
        assert await is_held_up(plant, lambda: ask("T?"))
        writer.close()


@in_a_loop
async def test_a_server_that_cannot_be_slow_ends_the_run(monkeypatch):
    monkeypatch.setattr(ModbusServer, "hesitates", False)
    plant = FreeRun(rack({"at": 0, "fault": {"kind": "slow_reply"}}))
    try:
        await plant.start(private_places(plant.project, "modbus"))
        with pytest.raises(RunError, match="cannot answer slowly"):
            await plant.run(5)
    finally:
        await plant.stop()

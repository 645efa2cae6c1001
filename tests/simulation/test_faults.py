"""Each malfunction does what its name says: in a scenario, and to a plain Modbus client."""

import math
import re
from contextlib import contextmanager

import numpy as np
import pytest
from pymodbus.client import ModbusTcpClient

from scanrig.project.loading import load
from scanrig.simulation.steppers import open_stepper
from tests.processes import running
from tests.programs import wait_until

# The plant is driven by forces, so that no controller hides what a fault does.
HEATING = {"valve": 10, "hot_valve": True, "cold_valve": False}
SHUT = {"valve": 0, "hot_valve": False, "cold_valve": False}
COOLING = {"valve": 50, "hot_valve": False, "cold_valve": True}
QUIET = {"plant.noise": {}, "plant.params.ripple": 0, "plant.params.loss": 0}


def run(outputs, *events, project="bioreactor", **fault):
    """Every signal over 100 s, NaN while it is bad. The fault lasts from 20 to 60 s."""
    events = [{"at": 0, "force": outputs}, *events]
    events += [{"at": 20, "fault": fault | {"duration": 40}}] if fault else []
    stepper = open_stepper(load(project, settings=QUIET | {"scenario.events": events}))
    rows = []
    for _ in range(101):
        stepper.step()
        pairs = zip(stepper.row, stepper.quality, strict=True)
        rows.append([math.nan if quality.level == "bad" else value for value, quality in pairs])
    return {name: np.array(rows, float)[:, it.slot] for name, it in stepper.symbols.items()}


def error(signals):
    return signals["core_temp"] - signals["plant.core_temp"]


def during(values):
    """What is expected of the 101 scans: these from 20 to 59 s, and else 0."""
    return np.concatenate([np.zeros(20), np.broadcast_to(values, 40), np.zeros(41)])


def test_bias_adds_its_value():
    signals = run(HEATING, kind="bias", tag="core_temp", value=-1.5)
    assert error(signals) == pytest.approx(during(-1.5))


def test_drift_grows_by_its_value_in_each_second():
    signals = run(HEATING, kind="drift", tag="core_temp", value=0.01)
    assert error(signals) == pytest.approx(during(0.01 * np.arange(40)))


def test_freeze_keeps_the_last_reading_and_looks_good():
    signals = run(HEATING, kind="freeze", tag="core_temp")
    assert set(signals["core_temp"][19:60]) == {signals["plant.core_temp"][19]}
    assert error(signals)[59] < -0.1 and error(signals)[60] == 0


def test_noise_has_its_value_as_standard_deviation():
    noise = error(run(HEATING, kind="noise", tag="core_temp", value=0.5))
    assert noise[20:60].std() == pytest.approx(0.5, rel=0.3)
    assert not noise[:20].any() and not noise[60:].any()


def test_a_wire_break_makes_one_tag_bad_and_raises_its_alarm():
    signals = run(HEATING, kind="wire_break", tag="core_temp")
    assert list(np.isnan(signals["core_temp"])) == list(during(1))
    assert list(signals["alarm.core_temp.bad"]) == list(during(1))
    assert not np.isnan(signals["jacket_temp"]).any()


@pytest.mark.parametrize(("value", "place"), [(None, 10), (3, 3)])
def test_a_stuck_valve_stays_where_it_is_or_at_the_value(value, place):
    shut = {"at": 30, "force": {"valve": 0}}
    signals = run(HEATING, shut, kind="stuck", tag="valve", value=value)
    assert set(signals["plant.valve_position"][21:61]) == {place}
    assert signals["valve"][40] == signals["plant.valve_position"][61] == 0


def test_a_leaking_valve_does_not_close_but_still_opens():
    wider = {"at": 40, "force": {"valve": 30}}
    position = run(SHUT, wider, kind="leak", tag="valve", value=5)["plant.valve_position"]
    assert list(position[[20, 21, 40, 41]]) == [0, 5, 5, 30]


def test_a_leaking_medium_reaches_the_jacket():
    jacket = run(SHUT | {"valve": 10}, kind="leak", tag="hot_valve")["plant.jacket_temp"]
    assert jacket[20] == 37 and jacket[60] > 39


def test_a_slow_valve_follows_with_its_lag():
    step = {"at": 30, "force": {"valve": 100}}
    position = run(SHUT, step, kind="slow", tag="valve", value=10)["plant.valve_position"]
    assert position[30:61] == pytest.approx(100 * (1 - np.exp(-np.arange(31) / 10)))


def test_a_slow_on_off_valve_switches_late():
    opening = {"at": 35, "force": {"hot_valve": True}}
    outputs = SHUT | {"valve": 10}
    prompt, late = (
        np.argmax(signals["plant.jacket_temp"] > 37)
        for signals in (
            run(outputs, opening),
            run(outputs, opening, kind="slow", tag="hot_valve", value=10),
        )
    )
    assert late - prompt == 10


@pytest.mark.parametrize("medium", ["glycol", "cold", "hot"])
def test_a_lost_medium_moves_no_heat(medium):
    outputs = SHUT | {"glycol_valve": False, "valve": 50, f"{medium}_valve": True}
    lost = {"at": 0, "fault": {"kind": f"{medium}_loss", "duration": 50}}
    jacket = run(outputs, lost, project="batch-reactor")["plant.jacket_temp"]
    assert not jacket[:51].any() and abs(jacket[100]) > 1


def test_fouling_takes_its_share_of_the_heat_transfer():
    def conductance(signals, at):
        core, jacket = signals["plant.core_temp"], signals["plant.jacket_temp"]
        return (core[at + 1] - core[at]) / (jacket - core)[at : at + 2].mean()

    signals = run(COOLING, kind="fouling", value=0.75)
    assert conductance(signals, 40) / conductance(signals, 80) == pytest.approx(0.25)


def test_an_exotherm_heats_the_contents_at_its_rate():
    core = run(SHUT, kind="exotherm", value=36)["plant.core_temp"]
    assert core[20] == 37
    assert core[21] - core[20] == pytest.approx(0.01, rel=0.01)
    assert core[61] < core[60]


def test_a_lost_link_carries_nothing_either_way():
    signals = run(HEATING, {"at": 30, "force": {"valve": 0}}, kind="link_loss")
    assert list(np.isnan(signals["jacket_temp"])) == list(during(1))
    assert list(signals["alarm.reactor.offline"]) == list(during(1))
    assert list(signals["plant.valve_position"][[60, 61]]) == [10, 0]


# Under `serve` the client has no clock but the plant's, so it calls each fault up itself, through
# an output that does nothing else. A bias on an unwired input echoes that it has happened.
SERVED = {
    1: {"kind": "bias", "tag": "core_temp", "value": 100},
    2: {"kind": "drift", "tag": "core_temp", "value": 1},
    3: {"kind": "freeze", "tag": "jacket_temp"},
    4: {"kind": "noise", "tag": "core_temp", "value": 50},
    5: {"kind": "wire_break", "tag": "core_temp"},
    6: {"kind": "stuck", "tag": "valve"},
    7: {"kind": "leak", "tag": "valve", "value": 15},
    8: {"kind": "slow", "tag": "valve", "value": 1e4},
    9: {"kind": "hot_loss"},
    10: {"kind": "fouling", "value": 1},
    11: {"kind": "exotherm", "value": 600},
    12: {"kind": "link_loss", "duration": "10min"},
}
OVERLAY = """
[tags]
cue = { output = "reactor", register = "40003", type = "float32", safe = 0 }
position = { input = "reactor", register = "30005", type = "float32" }
echo = { input = "reactor", register = "30007", type = "float32", initial = 0.0 }
[plant]
outputs.valve_position = "position"
noise = { core_temp = 0, jacket_temp = 0 }
params = { ripple = 0, loss = 0 }
"""


class Plc:
    """Somebody else's controller, which knows only the registers."""

    def __init__(self, client):
        self.client = client

    def write(self, address, value):
        registers = self.client.convert_to_registers(value, self.client.DATATYPE.FLOAT32)
        assert not self.client.write_registers(address, registers).isError()

    def drive(self, valve, cold=False, hot=False):
        self.write(0, valve)
        assert not self.client.write_coils(0, [cold, hot]).isError()

    def read(self):
        """Core, jacket and valve position, or the exception code."""
        reply = self.client.read_input_registers(0, count=6)
        if reply.isError():
            return reply.exception_code
        return self.client.convert_from_registers(reply.registers, self.client.DATATYPE.FLOAT32)

    def until(self, holds):
        return wait_until(lambda: holds(*(values := self.read())) and values)

    @contextmanager
    def fault(self, kind):
        (cue,) = [cue for cue, fault in SERVED.items() if fault["kind"] == kind]
        self.give(cue)
        yield
        self.give(-cue)

    def give(self, cue):
        self.write(2, cue)
        echo = self.client.convert_to_registers(cue, self.client.DATATYPE.FLOAT32)
        wait_until(lambda: self.client.read_input_registers(6, count=2).registers == echo)


def test_every_fault_is_seen_by_a_plain_modbus_client_of_a_served_plant(tmp_path):
    overlay = OVERLAY
    for cue, fault in SERVED.items():
        keys = ", ".join(f"{key} = {value!r}" for key, value in fault.items())
        event, name = "[[scenario.events]]\nwhen = 'cue == {}'\n", f"'{fault['kind']}'"
        overlay += f"{event.format(cue)}fault = {{ {keys}, name = {name} }}\n"
        overlay += f"{event.format(-cue)}end_fault = {name}\n"
        for it in (cue, -cue):
            overlay += f"{event.format(it)}fault = {{kind = 'bias', tag = 'echo', value = {it}}}\n"
    (path := tmp_path / "faults.toml").write_text(overlay)
    ports = ("--modbus-port", 0, "--opcua-port", 0)
    with running("serve", "bioreactor", "--with", path, "--speed", 200, *ports) as server:
        server.wait_for("modbus://")
        port = int(re.search(r"modbus://[\d.]+:(\d+)", server.output)[1])
        with ModbusTcpClient("127.0.0.1", port=port, timeout=30) as client:
            plc = Plc(client)
            _see_sensor_faults(plc)
            _see_valve_faults(plc)
            _see_process_faults(plc)
            plc.write(2, 12)
            wait_until(lambda: plc.read() == 11)
            wait_until(lambda: plc.read() != 11)


def _see_sensor_faults(plc):
    with plc.fault("bias"):
        plc.until(lambda core, jacket, _: (core, jacket) == (137, 37))
    with plc.fault("drift"):
        early = plc.until(lambda core, jacket, _: core > 38 and core != 137)[0]
        plc.until(lambda core, jacket, _: core > early + 20 and jacket == 37)
    with plc.fault("noise"):
        plc.until(lambda core, *_: core < 0)
        plc.until(lambda core, *_: core > 74)
    with plc.fault("wire_break"):
        plc.until(lambda core, jacket, _: math.isnan(core) and jacket == 37)
    with plc.fault("freeze"):
        plc.drive(50, cold=True)
        assert plc.until(lambda core, *_: core < 35)[1] == 37
    plc.until(lambda _, jacket, __: jacket < 30)


def _see_valve_faults(plc):
    with plc.fault("stuck"):
        plc.drive(0, hot=True)
        assert plc.until(lambda core, *_: core > 45)[2] == 50
    plc.until(lambda *values: values[2] == 0)
    with plc.fault("leak"):
        plc.until(lambda *values: values[2] == 15)
    plc.until(lambda *values: values[2] == 0)
    with plc.fault("slow"):
        plc.drive(100, cold=True)
        assert plc.until(lambda *values: values[2] > 0.5)[2] < 90
    plc.until(lambda core, *_: core < 25)


def _see_process_faults(plc):
    with plc.fault("hot_loss"):
        plc.drive(100, hot=True)
        # With no flow, the jacket comes to the temperature of the contents.
        assert plc.until(lambda core, jacket, _: abs(core - jacket) < 0.05)[1] < 25
        plc.drive(0)
    with plc.fault("fouling"):
        plc.drive(100, hot=True)
        assert plc.until(lambda _, jacket, __: jacket > 59.9)[0] < 25
        plc.drive(0)
    with plc.fault("exotherm"):
        plc.until(lambda core, jacket, _: core > max(jacket, 65))

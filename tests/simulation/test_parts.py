"""Plants built from parts: the wiring, the order of stepping, and all that acts on a plant."""

import json
import math
import tomllib
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from pytest import approx

import scanrig
from scanrig import InputError, RunError, Simulation
from scanrig.project.json_schema import project_schema
from scanrig.simulation.steppers import open_stepper
from tests.plants.fmu.building import write_project

ALL_PARTS = Path(__file__).parents[1] / "parts.toml"
HEAD = """
format = 1
name = "rig"
tasks.main.period = {period}
devices.io.url = "modbus://127.0.0.1:5020"
tags.valve = {{ output = "io", register = "40001", type = "int16", safe = 0, initial = 50 }}
tags.level = {{ input = "io", register = "holding:2", type = "float32" }}
[plant.parts]
"""
DRAINING = """
gauge = { type = "sensor", inputs.input = "tank.level", outputs.output = "level" }
tank = { type = "tank", inputs.demand = "outlet.flow", params.initial_level = 100 }
outlet = { type = "control_valve", inputs = { command = "valve", pressure_drop = "tank.pressure" } }
"""


def rig(folder, parts, period=1):
    (folder / "rig.toml").write_text(HEAD.format(period=period) + parts, "utf-8")
    return Simulation(folder / "rig.toml")


@pytest.mark.parametrize("period", [0.2, 1, 5])
def test_a_tank_drains_by_torricellis_law_whatever_the_period(tmp_path, period):
    trace = rig(tmp_path, DRAINING, period).run("15min")
    empty_at = 2 * 100 / (50 / 60 * math.sqrt(0.0980665))
    exact = 100 * np.maximum(1 - trace.time / empty_at, 0) ** 2
    assert np.abs(trace["plant.tank.level"] - exact).max() < 0.1 * period
    assert trace["plant.tank.level"][-1] == 0
    # The gauge comes first in the file, yet shows the level of the same instant, from the start.
    assert list(trace["level"]) == list(trace["plant.tank.level"])


def test_the_order_in_the_file_changes_nothing(tmp_path):
    backwards = "\n".join(reversed(DRAINING.splitlines()))
    first, second = (rig(tmp_path, it).run(30)["level"] for it in (DRAINING, backwards))
    assert list(first) == list(second)


def test_no_liquid_is_made_or_lost_while_one_tank_runs_empty_and_another_over():
    trace = Simulation(ALL_PARTS).run("3min")
    held = sum(trace[f"plant.{it}"] for it in ("lower.volume", "upper.volume", "upper.lost"))
    on_its_way = trace["plant.upper.outflow"] * 0.25 / 60
    assert held + on_its_way == approx(98, abs=1e-9)
    assert (trace["plant.lower.level"].min(), trace["plant.upper.level"].max()) == (0, 100)


def test_constants_parameters_and_malfunctions_go_by_their_parts_name():
    simulation = Simulation(ALL_PARTS)
    simulation.disturb("switch.mark", 5)
    simulation.disturb("pump.max_flow", 10, ramp=2)
    simulation.run(5)
    assert simulation["high"] and simulation["plant.pump.flow"] == approx(10, abs=0.1)
    simulation.fault("motor.trip", duration=3)
    assert simulation.run_until("not running", 1) == 5.5
    assert simulation.run_until("running", 4) == 8.5
    with pytest.raises(InputError, match="no unwired input"):
        simulation.disturb("pump.speed", 5)
    with pytest.raises(InputError, match=r'did you mean "motor\.trip"'):
        simulation.fault("motor.trips")


def test_a_snapshot_from_the_middle_of_a_stroke_and_a_fault_goes_on_bit_for_bit():
    events = [
        {"at": 0.5, "disturb": {"switch.mark": 5, "pump.max_flow": 20}, "ramp": 5},
        {"at": 1, "fault": {"kind": "upper.leak", "duration": 4}},
    ]
    project = scanrig.load(ALL_PARTS).changed({"scenario": {"events": events}})
    stepper = open_stepper(project, 3, None)

    def rows(scans):
        return [(stepper.step(), list(stepper.row))[1] for _ in range(scans)]

    rows(6)
    saved = json.dumps(stepper.snapshot())
    first = rows(40)
    stepper.restore(json.loads(saved))
    assert rows(40) == first


def test_units_have_their_own_parts_and_the_parent_can_read_them(tmp_path):
    (tmp_path / "two.toml").write_text(
        f"""
        format = 1
        name = "two"
        units.A.template = "{ALL_PARTS}"
        units.B = {{ template = "{ALL_PARTS}", bind.level = "total", set.devices.io.unit_id = 2 }}
        tags.total = {{ input = "A.io", register = "holding:20", type = "float32" }}
        scenario.events = [{{ at = 0, fault.kind = "B.motor.trip", disturb.A.switch.mark = 0 }}]
        [plant.parts.sum]
        type = "formula"
        inputs = {{ a = "A.upper.volume", b = "B.upper.volume" }}
        outputs.value = "total"
        params.expression = "a + b"
        """,
        "utf-8",
    )
    simulation = Simulation(tmp_path / "two.toml")
    simulation.run(10)
    assert [simulation[it] for it in ("A.running", "A.high", "B.running", "B.high")] == [1, 1, 0, 0]
    a, b = simulation["A.plant.upper.volume"], simulation["B.plant.upper.volume"]
    assert simulation["total"] == a + b and a > 15 and b < 8
    with pytest.raises(InputError, match=r"parts\.toml.*plant\.parts\.pump\.inputs\.speed"):
        wrong = {"plant.parts.pump.inputs.speed": "motor.sped"}
        Simulation(scanrig.load(tmp_path / "two.toml").changed({"units": {"A": {"set": wrong}}}))


def test_an_fmu_a_users_plant_and_a_vector_are_parts_too(tmp_path):
    write_project(tmp_path)
    (tmp_path / "own.py").write_text(
        "import numpy as np\n"
        "from scanrig import Plant, Vector, input_port, output_port\n"
        "class Three(Plant):\n"
        "    x: float = input_port('x')\n"
        "    all: Vector = output_port('x, three times')\n"
        "    def reset(self): self.all = np.zeros(3)\n"
        "    def step(self, dt): self.all[:] = self.x\n",
        "utf-8",
    )
    simulation = rig(
        tmp_path,
        """
        sum = { type = "formula", inputs.v = "fmu.doubled", params.expression = "sum(v)" }
        clock = { type = "sensor", inputs.input = "fmu.solver.clock" }
        fmu = { type = "fmu", inputs = { given = "three.all", flow = 3 }, params.file = "tank.fmu" }
        three = { type = "own:Three", inputs.x = "valve" }
        """,
    )
    simulation.run(2)
    assert (simulation["plant.sum.value"], simulation["plant.clock.output"]) == (300, 102)
    assert simulation["plant.fmu.level"] == approx(6 * (1 - math.exp(-0.2)))


LOOP = """
a = { type = "formula", inputs.x = "b.value", params.expression = "x + 1" }
b = { type = "formula", inputs.y = "a.value", params.expression = "y" DELAY }
"""


def test_a_loop_is_broken_by_a_lag_or_by_delayed(tmp_path):
    counted = rig(tmp_path, LOOP.replace("DELAY", ', delayed = ["y"]')).run(3)["plant.a.value"]
    assert list(np.diff(counted)) == [1, 1, 1]
    closed = """
    error = { type = "formula", inputs.y = "lag.output", params.expression = "3 - y" }
    lag = { type = "transfer_function", inputs.input = "error.value", params.lags = [5] }
    """
    assert rig(tmp_path, closed).run(60)["plant.lag.output"][-1] == approx(1.5)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (LOOP.replace("DELAY", ""), r'b\.inputs\.y: the loop a\.value → b\.value → a .*\["y"\]'),
        (DRAINING.replace("tank.level", "tank.levl"), 'tank has no output "levl"; did you mean'),
        (DRAINING.replace("tank.level", "tnak.level"), 'no part "tnak"; did you mean "tank"'),
        (DRAINING.replace("tank.level", "tank"), '"tank" is a part; name one of its outputs'),
        (DRAINING.replace("tank.level", "level"), '"level" is no output'),
        (DRAINING.replace("inputs.demand", "inputs.demnd"), r"tank\.inputs\.demnd: no input port"),
        (DRAINING + 'm = { type = "motor", inputs.run = "tank.level" }', "the port is a bool, but"),
        (DRAINING + 't = { type = "tank", delayed = ["inflow"] }', r"t\.delayed: no input from a"),
        (DRAINING + 't = { type = "tank", outputs.level = "level" }', "already driven by"),
        ('f = { type = "formula", params.expression = "1 / time" }', "f: fails on its first"),
        ('alarm.type = "tank"', "rename the part"),
        ('t.type = "tank"\n[plant.noise]\nlevel = 1', r"move it to \[plant\.parts\.NAME\]"),
        ("", '"type" is missing'),
    ],
)
def test_a_mistake_is_named_with_its_key_and_fix(tmp_path, parts, message):
    with pytest.raises(InputError, match=message):
        rig(tmp_path, parts)


def test_a_part_that_fails_is_named(tmp_path):
    with pytest.raises(RunError, match="the part f failed at 2s"):
        rig(tmp_path, 'f = { type = "formula", params.expression = "1 / (2 - time)" }').run(5)


def test_the_json_schema_knows_each_parts_parameters():
    validator, text = (
        jsonschema.Draft202012Validator(project_schema()),
        ALL_PARTS.read_text("utf-8"),
    )
    validator.validate(tomllib.loads(text))
    assert not validator.is_valid(tomllib.loads(text.replace("stiction", "stickiness")))

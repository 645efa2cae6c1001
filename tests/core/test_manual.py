"""An output's own manual mode, its timed runs, and requests that wait."""

import json

import pytest
from pydantic import ValidationError

from scanrig import Simulation
from scanrig.core import snapshots
from scanrig.core.carry_over import carry_over, outline, resume
from scanrig.core.commands import Act, Force, Run, Unforce, Withdraw
from scanrig.core.errors import InputError
from scanrig.core.schedule import Schedule
from scanrig.messaging.watcher import Watcher
from tests.racks import BAD, Rack

SKID = """
tags.temp = { input = "io", register = "30001" }
tags.level = { input = "io", register = "30002" }
tags.sp = { initial = 37.0, writable = true }
tags.seen = {}
tags.heater = { output = "io", register = "40001", range = [0, 100], safe = 0, manual = true }
tags.pump = { output = "io", register = "40002", range = [0, 100], safe = 0, manual = true }
tags.lamp = { output = "io", register = "00001", safe = false, manual = true }
interlocks.dry = { when = "level < 1", force = { pump = 0 } }
blocks.pump = { type = "formula", outputs = { out = "pump" }, params = { expr = "temp / 2" } }
blocks.copy = { type = "formula", outputs = { out = "seen" }, params = { expr = "pump" } }
[blocks.loop]
type = "pid"
inputs = { pv = "temp", sp = "sp" }
outputs = { out = "heater" }
params = { kp = 2, ti = "50s" }
"""


@pytest.fixture
def rack():
    return Rack.of(SKID).scan(temp=37, level=5)


def run_for(name, **args):
    return Act(name=f"{name}.run_for", args=args)


def waiting(rack):
    return Watcher(rack.program).status().waiting


def successor(rack, tables, how):
    stored = json.loads(json.dumps(snapshots.take(rack.program)))
    new = Rack.of(tables)
    new.notes = how(new.program, stored, outline(Rack.of(SKID).program))
    new.schedule = Schedule(new.program.project.tasks, rack.schedule.next_deadline())
    return new


def test_an_output_in_manual_ignores_its_formula_and_bad_data_but_not_an_interlock(rack):
    with pytest.raises(InputError, match=r"set pump\.mode to manual first"):
        rack.set("pump", 60)
    assert rack.set("pump.mode", "manual").scan(temp=50)["pump"] == 18.5
    rack.set("pump", 60).scan(temp=BAD)
    assert (rack["pump"], rack["seen"]) == (60, 60)
    assert rack.scan(level=0)["pump"] == 0
    assert rack.scan(level=5)["pump"] == 60
    assert rack.set("pump.mode", "auto").scan(temp=50)["pump"] == 25


def test_a_controller_takes_its_output_back_without_a_bump(rack):
    rack.set("heater.mode", "manual").set("heater", 40).scan(100, temp=30)
    assert rack.set("heater.mode", "auto").scan()["heater"] == pytest.approx(40, abs=0.5)


def test_a_timed_run_lasts_its_time_and_leaves_the_controller_where_it_was(rack):
    rack.set("heater.mode", "manual").set("heater", 40).scan(3).set("heater.mode", "auto").scan()
    rack.do(run_for("heater", value=100, duration="4s"), run_for("lamp", duration=3))
    seen = [(rack.scan()["heater"], rack["lamp"]) for _ in range(5)]
    assert seen == [(100, True), (100, True), (100, False), (40, False), (40, False)]
    assert not rack.program.image.manual


@pytest.mark.parametrize(
    ("end", "after"),
    [
        (lambda rack: rack.do(Withdraw(name="pump")), 18.5),
        (lambda rack: rack.set("pump.mode", "manual"), 18.5),
        (lambda rack: rack.set("pump", 5), 5),
        (lambda rack: rack.do(Run(do="stop")).scan().do(Run(do="start")), 18.5),
        (lambda rack: successor(rack, SKID, lambda *it: resume(*it, only_retained=True)), 18.5),
        (lambda rack: successor(rack, SKID.replace(", manual = true", ""), carry_over), 18.5),
    ],
    ids=["withdraw", "mode", "set", "stop", "restart", "reload without manual"],
)
def test_a_timed_run_never_outlives_what_ends_it(rack, end, after):
    assert rack.do(run_for("pump", value=90)).scan(2)["pump"] == 90
    assert set(end(rack).record("pump", 15, temp=37, level=5)) == {after}


def test_a_timed_run_that_could_do_nothing_is_refused(rack):
    for args, why in (({}, '"value"'), ({"value": 101}, "range"), ({"time": 1}, "time")):
        with pytest.raises(InputError, match=why):
            rack.do(run_for("pump", **args))
    with pytest.raises(InputError, match="interlock dry holds it"):
        rack.scan(level=0).do(run_for("pump", value=5))
    with pytest.raises(InputError, match="control is stopped"):
        rack.do(Run(do="stop"), run_for("lamp"))


def test_manual_outlasts_a_restart_and_a_run_goes_on_exactly_from_a_snapshot(rack):
    rack.set("lamp.mode", "manual").set("lamp", True).set("heater.mode", "manual").set("heater", 7)
    rack.do(run_for("pump", value=90), run_for("heater", value=50, duration=5)).scan(2)
    copies = [rack.restarted(), successor(rack, SKID, carry_over)]
    woken = successor(rack, SKID, lambda *it: resume(*it, only_retained=True))
    assert woken.scan(temp=37, level=5).outputs == {"heater": 7, "pump": 18.5, "lamp": True}
    assert snapshots.take(copies[0].program) == snapshots.take(rack.program)
    expected = [rack.scan().outputs for _ in range(12)]
    assert [expected[0]["pump"], expected[-1]["pump"], expected[-1]["heater"]] == [90, 18.5, 7]
    for copy in copies:
        assert [copy.scan().outputs for _ in range(12)] == expected


def test_a_blocked_request_shows_as_waiting_until_it_is_withdrawn(rack):
    rack.set("pump.mode", "manual").scan(level=0).set("pump", 60).scan()
    assert waiting(rack) == {"pump": {"value": 60, "by": "interlock dry"}}
    assert not waiting(rack.do(Withdraw(name="pump")))
    assert rack.scan(level=5)["pump"] == 0
    with pytest.raises(InputError, match="no request for pump is waiting"):
        rack.do(Withdraw(name="pump"))
    rack.set("pump", 30).do(Run(do="stop"), Force(name="sp", value=20)).set("sp", 25).scan()
    assert {name: it["by"] for name, it in waiting(rack).items()} == {
        "pump": "stopped",
        "sp": "force",
    }
    assert not waiting(rack.do(Run(do="start"), Unforce()).scan())


def test_an_operator_takes_an_output_from_a_sequence():
    tables = """
    tags.pump = { output = "io", register = "40001", range = [0, 100], safe = 0, manual = true }
    sequences.feed.steps = [{ name = "feeding", follow = { pump = "10" }, wait = "1h" }]
    """
    rack = Rack.of(tables).scan().do(Act(name="feed.start")).scan(2)
    assert rack.set("pump.mode", "manual").set("pump", 3).record("pump", 2) == [3, 3]
    assert rack.set("pump.mode", "auto").scan()["pump"] == 10
    with pytest.raises(InputError, match="would set it even in manual"):
        Rack.of(tables.replace("manual = true", "manual = true, writable = true"))


def test_a_manual_mode_that_could_not_work_is_refused_at_load():
    with pytest.raises(ValidationError, match="acts on outputs only"):
        Rack.of("tags.x = { manual = true }")
    with pytest.raises(InputError, match="rename one"):
        Rack.of(SKID.replace("blocks.loop", "blocks.heater"))


def test_a_scenario_and_python_give_the_same_commands(tmp_path):
    (project := tmp_path / "p.toml").write_text("""
    format = 1
    name = "p"
    tasks.control.period = "1s"
    devices.io.url = "modbus://127.0.0.1:5020"
    tags.flow = { input = "io", type = "int16", register = "30001" }
    tags.pump = { output = "io", register = "40001", type = "int16", safe = 0, manual = true }
    scenario.events = [
        { at = "2s", act = "pump.run_for", args = { value = 80, duration = "3s" } },
        { at = "7s", set = { pump = 5, "pump.mode" = "manual" } },
    ]
    [plant]
    type = "transfer_function"
    inputs = { input = "pump" }
    outputs = { output = "flow" }
    params = { gain = 1.0, lags = ["1s"] }
    """)
    simulation = Simulation(project)
    assert list(simulation.run(8)["pump"]) == [0, 0, 80, 80, 80, 0, 0, 5, 5]
    simulation.act("pump.run_for", value=9, duration=2)
    assert list(simulation.run(3)["pump"][-3:]) == [9, 9, 5]


@pytest.mark.parametrize("value", [True, False])
def test_a_bool_is_no_gain(rack, value):
    with pytest.raises(InputError, match=r"loop\.kp"):
        rack.set("loop.kp", value)
    assert rack.block("loop").params.kp == 2


def test_a_trip_on_bad_data_leads_with_that_for_as_long_as_it_is_the_cause():
    rack = Rack.of(
        SKID.replace('"level < 1",', '"level < 1", priority = "high", description = "Dry",')
    )
    alarm = rack.program.alarms["dry.tripped"]
    rack.scan(temp=37, level=BAD)
    assert alarm.message == "Bad signal from level (wire break). As a precaution: Dry"
    rack.scan(level=0)
    assert alarm.message == "Dry: level < 1"

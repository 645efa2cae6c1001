"""Separate tasks in virtual time. The oven's optimiser asks for 45 %, and its PID for 30 %."""

import json
import shutil
import tomllib
from itertools import pairwise
from pathlib import Path

import pytest

import scanrig
from scanrig import InputError
from scanrig.core import snapshots
from scanrig.core.carry_over import carry_over, outline, resume
from scanrig.core.commands import Act, Run, Set
from scanrig.records.recording.frames import segment_name
from scanrig.simulation.steppers import open_stepper
from tests.core import heavy
from tests.records.replay.recordings import replayed

OVEN = """
format = 1
name = "oven"
tasks.control.period = "100ms"
tasks.optimise = { period = "1s", separate = true, simulated_delay = "300ms" }
devices.skid.url = "modbus://127.0.0.1:5020"

[tags]
temp = { input = "skid", register = "30001", type = "float32" }
heater = { output = "skid", register = "40001", type = "float32", range = [0, 100], safe = 0 }
setpoint = { initial = 50.0, writable = true }
mood = { initial = 0.0, writable = true }
press = { initial = false, writable = true, momentary = true }
best = { range = [0, 100] }
plain = { range = [0, 100] }
count = {}
sum = {}
in_charge = { states = ["optimiser", "pid"] }

[blocks.optimiser]
type = "heavy:Optimiser"
task = "optimise"
inputs = { mood = "mood" }
outputs = { out = "best", count = "count" }

[blocks.tally]
type = "heavy:Tally"
task = "optimise"
inputs = { press = "press" }
outputs = { out = "sum" }

[blocks.loop]
type = "pid"
task = "control"
inputs = { pv = "temp", sp = "setpoint" }
outputs = { out = "plain" }
params = { kp = 0.5, ti = "2s" }

[blocks.choice]
type = "fallback"
task = "control"
inputs = { first = "best", second = "plain" }
outputs = { out = "heater", in_charge = "in_charge" }
params = { return_delay = "3s", transfer_time = "5s" }

[plant]
type = "transfer_function"
inputs = { input = "heater" }
outputs = { output = "temp" }
params = { gain = 1.0, lags = ["2s"], output_at_rest = 20 }
"""
SEPARATE_PID = """
[blocks.optimiser]
outputs.out = "spare"
[tags]
spare = {}
[blocks.slow_loop]
type = "pid"
task = "optimise"
inputs = { pv = "temp", sp = "setpoint" }
outputs = { out = "best" }
params = { kp = 0.3, ti = "2s" }
"""


class Bench:
    def __init__(self, project):
        self.stepper = open_stepper(project)
        self.heater = []

    def __getitem__(self, name):
        return self.stepper.row[self.stepper.symbols[name].slot]

    def why_bad(self, name):
        return self.stepper.quality[self.stepper.symbols[name].slot].reason

    def until(self, time):
        """Up to and with the scan at this time."""
        while self.stepper.next_time < time + 1e-6:
            self.stepper.step()
            self.heater.append(self["heater"])
        return self

    def give(self, command):
        return self.stepper.command(command)

    def alarm(self, name):
        alarm = self.stepper.program.alarms[name]
        return alarm.active and alarm.message

    def largest_move(self, since):
        seen = self.heater[round(10 * since) :]
        return max(abs(b - a) for a, b in pairwise(seen))


@pytest.fixture(scope="module")
def oven(tmp_path_factory):
    folder = tmp_path_factory.mktemp("separate")
    shutil.copy(Path(heavy.__file__), folder)
    (folder / "oven.toml").write_text(OVEN, "utf-8")

    def load(overlay="", **fault):
        faults = {"scenario": {"events": [{"at": 20, "fault": fault}] if fault else []}}
        return scanrig.load(folder / "oven.toml", [tomllib.loads(overlay), faults])

    return load


def test_a_result_comes_after_the_stated_delay_with_its_alarms(oven):
    bench = Bench(oven()).until(0.2)
    assert bench.why_bad("best") == "not computed yet"
    assert (bench.until(0.3)["best"], bench["count"], bench.why_bad("best")) == (45, 1, "")
    assert (bench.until(2.2)["count"], bench.alarm("optimiser.busy")) == (2, False)
    assert bench.until(2.3).alarm("optimiser.busy")
    assert not bench.until(3.3).alarm("optimiser.busy")
    assert not bench.stepper.program.alarms["choice.fallen_back"].raised_at


@pytest.mark.parametrize(
    ("fault", "bad_at", "alarm", "why"),
    [
        ({"kind": "task_late", "value": 2}, 21.0, "optimise.late", "none came within 1s"),
        ({"kind": "task_late", "value": 99}, 21.0, "optimise.down", "did not end within 10s"),
        ({"kind": "task_dead"}, 20.1, "optimise.down", "a simulated fault"),
    ],
)
def test_a_pid_takes_over_and_hands_back_without_a_bump(oven, fault, bad_at, alarm, why):
    bench = Bench(oven(**fault, duration=30)).until(bad_at - 0.1)
    assert (bench["heater"], bench["in_charge"]) == (45, 0)
    assert (bench.until(bad_at)["heater"], bench["in_charge"]) == (45, 1)
    assert bench.until(49)["heater"] == pytest.approx(30, abs=0.05)
    assert why in bench.alarm(alarm)
    assert bench.alarm("choice.fallen_back")
    assert bench.until(53)["in_charge"] == 1
    assert (bench.until(60)["heater"], bench["in_charge"]) == (45, 0)
    assert not any(map(bench.alarm, ("optimise.late", "optimise.down", "choice.fallen_back")))
    assert bench.largest_move(since=19) < 0.4


def test_a_separate_controller_tracks_what_is_applied_and_is_tuned_without_a_bump(oven):
    bench = Bench(oven(SEPARATE_PID)).until(60)
    bench.give(Set(name="choice.mode", value="manual"))
    bench.give(Set(name="heater", value=70))
    assert bench.until(70)["best"] == 70
    bench.give(Set(name="choice.mode", value="auto"))
    before = bench.until(73)["best"]
    bench.give(Set(name="slow_loop.kp", value=0.6))
    assert bench.until(74.2)["best"] < before < 70
    assert bench["best"] == bench.until(74.3)["best"]
    assert bench.until(150)["heater"] == pytest.approx(30, abs=0.01)


def test_an_outer_loop_does_not_wind_up_behind_a_separate_one_that_is_late(oven):
    outer = """
        tags.inner_sp = { range = [0, 100] }
        blocks.slow_loop.inputs.sp = "inner_sp"
        [blocks.outer]
        type = "pid"
        task = "control"
        inputs = { pv = "temp", sp = "setpoint" }
        outputs = { out = "inner_sp" }
        params = { kp = 0.2, ti = "5s" }
    """
    bench = Bench(oven(SEPARATE_PID, kind="task_late").changed(tomllib.loads(outer)))
    bench.until(22).give(Set(name="choice.mode", value="manual"))
    bench.give(Set(name="heater", value=0))
    waiting = bench.until(23)["inner_sp"]
    assert bench.until(80)["inner_sp"] == waiting < 100


def test_with_no_first_result_the_fallback_alarms_in_the_end_and_with_no_choice_it_is_safe(oven):
    events = [{"at": 0, "fault": {"kind": "task_dead"}}]
    events += [{"at": 40, "fault": {"kind": "wire_break", "tag": "temp"}}]
    bench = Bench(oven().changed({"scenario": {"events": events}}))
    assert not bench.until(29).alarm("choice.fallen_back")
    assert bench.until(31).alarm("choice.fallen_back")
    assert bench["heater"] > 25
    assert bench.until(40)["heater"] == 0


def test_the_first_choice_need_not_wait_if_the_second_fails(oven):
    events = [{"at": 20, "fault": {"kind": "task_dead", "duration": 5}}]
    events += [{"at": 26, "fault": {"kind": "wire_break", "tag": "temp"}}]
    bench = Bench(oven().changed({"scenario": {"events": events}}))
    assert (bench.until(25.9)["in_charge"], bench.until(26)["in_charge"]) == (1, 0)
    assert bench.until(32).largest_move(since=19) < 0.4


def test_the_sample_of_a_recording_with_results_replays(tmp_path):
    (tmp_path / "recording").mkdir()
    sample = Path(__file__).parents[1] / "formats" / "recording-separate-1.rec"
    shutil.copy(sample, tmp_path / "recording" / segment_name(1))
    result = replayed(tmp_path)
    assert (result["exact"], result["scans"], result["snapshots_checked"]) == (True, 40, 1)
    assert "optimise.late" in [event["name"] for event in result["events"]]


def test_commands_act_at_once_and_overrule_the_step_under_way(oven):
    bench = Bench(oven(kind="task_dead", duration=5))
    with pytest.raises(InputError, match="it is at zero"):
        bench.give(Act(name="tally.zero"))
    assert bench.until(5.1).give(Act(name="tally.zero")).before == {"out": 5}
    bench.give(Set(name="tally.rate", value=2))
    assert bench.until(6.3)["sum"] == 2
    bench.give(Set(name="press", value=True))
    assert bench.until(8.3)["sum"] == 106
    bench.until(9.1).give(Set(name="optimiser.mode", value="manual"))
    bench.give(Set(name="best", value=12))
    assert bench.until(22)["best"] == 12
    bench.give(Set(name="optimiser.level", value=60))
    bench.give(Set(name="optimiser.mode", value="auto"))
    assert bench.until(25.3)["best"] == 60


def test_a_result_from_before_a_stop_is_not_used_after_the_start(oven):
    bench = Bench(oven()).until(10)
    bench.give(Run(do="stop"))
    bench.until(10.1).give(Run(do="start"))
    assert bench.until(11.2).why_bad("best") == "control is stopped"
    assert bench["heater"] < 10
    assert not bench.until(11.3).why_bad("best")


@pytest.mark.parametrize(
    ("mood", "why"), [(heavy.RAISES, "no feasible point"), (heavy.SWELLS, "the limit is 1,000,000")]
)
def test_a_block_that_fails_says_why_and_goes_on_from_its_state(oven, mood, why):
    bench = Bench(oven()).until(4.5)
    bench.give(Set(name="mood", value=mood))
    assert why in bench.until(5.3).alarm("optimiser.failed")
    assert (bench.why_bad("best"), bench["sum"]) == ("block optimiser failed", 6)
    bench.give(Set(name="mood", value=0))
    assert (bench.until(6.3)["count"], bench.alarm("optimiser.failed")) == (6, False)


def test_a_snapshot_taken_during_a_step_goes_on_bit_for_bit(oven):
    project = oven(SEPARATE_PID, kind="task_late", duration=4)
    first, second = Bench(project), Bench(project).until(40)
    first.until(10.5).give(Set(name="slow_loop.kp", value=0.2))
    second.stepper.restore(json.loads(json.dumps(first.until(21.5).stepper.snapshot())))
    assert second.until(40).stepper.snapshot() == first.until(40).stepper.snapshot()


def test_state_outlasts_an_outage_and_a_move_into_or_out_of_the_process(oven):
    apart = oven()
    path = apart.path.with_name("joined.toml")
    path.write_text(OVEN.replace(', separate = true, simulated_delay = "300ms"', ""), "utf-8")
    joined = scanrig.load(path)
    for old, new in ((apart, joined), (joined, apart), (apart, apart)):
        state = json.loads(json.dumps(snapshots.take(Bench(old).until(4.5).stepper.program)))
        bench = Bench(new)
        assert not resume(
            bench.stepper.program, state, outline(old.new_program()), only_retained=True
        )
        assert bench.until(0)["in_charge"] == (new is apart)
        assert (bench.until(0.3)["count"], bench["sum"]) == (6, 6)


@pytest.mark.parametrize(("level", "count"), [(45, 6), (60, 5)])
def test_a_reload_takes_the_step_under_way_only_if_its_block_is_unchanged(oven, level, count):
    old, bench = oven(), Bench(oven()).until(5.1)
    change = f"blocks.optimiser.params.level = {level}" if level != 45 else ""
    state, bench.stepper.program = snapshots.take(bench.stepper.program), oven(change).new_program()
    assert not carry_over(bench.stepper.program, state, outline(old.new_program()))
    assert (bench.until(5.3)["count"], bench["sum"], bench["in_charge"]) == (count, 6, 0)


def test_each_unit_has_its_own_task_and_its_own_faults(oven):
    path = oven().path.with_name("rack.toml")
    path.write_text(
        """
        format = 1
        name = "rack"
        units = { A.template = "oven.toml", B.template = "oven.toml" }
        scenario.events = [{ at = 5, fault = { kind = "A.task_dead" } }]
        """,
        "utf-8",
    )
    second_port = {"devices": {"B.skid": {"url": "modbus://127.0.0.1:5021"}}}
    stepper = open_stepper(scanrig.load(path, [second_port]))
    for _ in range(80):
        stepper.step()
    active = {name for name, it in stepper.program.alarms.by_name.items() if it.active}
    assert active == {"A.optimise.down", "A.choice.fallen_back"}


@pytest.mark.parametrize(
    ("overlay", "message"),
    [
        ("tasks.control.timeout = 1", "is for a separate task; add separate = true"),
        ("tasks.optimise.simulated_delay = 2", "every result would be late"),
        ("tasks.optimise.restart_after = 0.5", 'must not be shorter than "timeout"'),
        (
            'blocks.optimiser = { inputs.mood = "in_charge", delayed = ["mood"] }',
            "choice, optimiser feed each other across tasks",
        ),
        (
            'scenario.events = [{ at = 1, fault = { kind = "task_dead", task = "control" } }]',
            'no separate task "control"',
        ),
        (
            'scenario.events = [{ at = 1, fault = { kind = "freeze", task = "optimise" } }]',
            "is no fault of a task",
        ),
    ],
)
def test_what_cannot_work_is_refused(oven, overlay, message):
    with pytest.raises(InputError, match=message):
        open_stepper(oven().changed(tomllib.loads(overlay)))

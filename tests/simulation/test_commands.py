"""Every command works from everywhere, with the same result at the same scan."""

import asyncio
import json
import threading
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import pytest

from scanrig import InputError, Simulation, load
from scanrig.core.commands import COMMANDS, parse
from scanrig.messaging.journal import ScanRecord
from scanrig.realtime.control.remote import ControlProcess
from scanrig.realtime.control.requests import Begin
from scanrig.simulation.served.free_run import FreeRun
from scanrig.simulation.served.placing import pointed_at, private_places
from scanrig.training.timeline import Given
from tests.drivers.bench import in_a_loop, until
from tests.processes import scanrig
from tests.training.classroom import classroom

SKID = Path(__file__).with_name("skid.toml")
PERIOD = 0.05
SIGNALS = ("pump", "valve", "go", "heat", "echo", "interlock.hot", "alarm.warm", "feed", "titre")
LAB = {
    "tags.titre": {"sample": True, "initial": 0.0},
    "tags.feed": {
        "output": "io",
        "register": "40005",
        "type": "float32",
        "unit": "mL/h",
        "range": [0, 300],
        "initial": 5,
        "safe": 0,
        "writable": True,
        "manual": True,
        "calibration": "pump",
    },
}
EVERY_COMMAND = [
    {"do": "act", "name": "counter.clear"},
    {"do": "act", "name": "counter.preset", "args": {"value": 5}},
    {"do": "set", "name": "go", "value": True},
    {"do": "force", "name": "valve", "value": 70, "duration": 0.125},
    {"do": "force", "name": "pump", "value": 33},
    {"do": "set", "name": "counter.most", "value": 10},
    {"do": "act", "name": "counter.correct", "args": {"way": "down", "by": 2}},
    {"do": "unforce", "name": "pump"},
    {"do": "set", "name": "heat", "value": 60},
    {"do": "reset", "name": "hot"},
    {"do": "acknowledge", "name": "warm"},
    {"do": "shelve", "name": "warm", "duration": "1h"},
    {"do": "unshelve", "name": "warm"},
    {"do": "service", "name": "warm", "in_service": False},
    {"do": "set", "name": "heat", "value": 0},
    {"do": "reset", "name": "hot"},
    {"do": "set", "name": "counter.mode", "value": "manual"},
    {"do": "set", "name": "pump", "value": 44},
    {"do": "act", "name": "feed.run_for", "args": {"value": 80, "duration": "1h"}},
    {"do": "withdraw", "name": "feed"},
    {"do": "sample", "name": "titre", "value": 2.5},
    {"do": "note", "text": "Foam at the lid"},
    {"do": "calibrate", "name": "feed", "step": "start"},
    {"do": "calibrate", "name": "feed", "step": "run", "value": 120, "duration": "1h"},
    {"do": "calibrate", "name": "feed", "step": "abandon"},
    {"do": "stop"},
    {"do": "start"},
]


@asynccontextmanager
async def real_control(project):
    """The control process of `run`, with the plant behind sockets."""
    plant, reports = FreeRun(project), []
    control = ControlProcess(reports.append)
    places = await plant.start(private_places(plant.project, "modbus"))
    await control.begin(Begin(pointed_at(plant.project, places), every_scan=True))
    watching = asyncio.create_task(control.watch(60))
    try:
        await until(lambda: scans_in(reports))
        yield control, reports, plant
    finally:
        control.finish()
        await watching
        await control.close()
        await plant.stop()


@contextmanager
def pacing(room):
    """Run the demo's own loop."""
    thread = threading.Thread(target=room.pacer.run, args=(room.timeline, dict, float("inf")))
    thread.start()
    try:
        yield lambda **command: room.pacer.submit(Given(parse(command), "otto")).result(60)
    finally:
        room.pacer.end()
        thread.join()


def scans_in(reports):
    return [it for report in reports for it in report.journal if isinstance(it, ScanRecord)]


def story(events):
    ours = [it for it in events if it.name in ("warm", "hot", "hot.tripped", "valve")]
    return [(round(it.time / PERIOD), it.kind, it.name, it.state) for it in ours]


@in_a_loop
async def by_run(project):
    async with real_control(project) as (control, reports, _):
        outcomes = [await control.command(parse(command)) for command in EVERY_COMMAND]
    scans = [round(it.now / PERIOD) for it in scans_in(reports) for _ in it.commands]
    slots = [project.layout.slot(name) for name in SIGNALS]
    samples = [sample for report in reports for sample in report.update.samples]
    rows = {round(it.time / PERIOD): [it.values[slot] for slot in slots] for it in samples}
    return scans, outcomes, rows, story(e for report in reports for e in report.update.events)


def test_a_run_the_demo_a_simulation_and_a_scenario_agree_scan_by_scan(tmp_path):
    assert {command["do"] for command in EVERY_COMMAND} == COMMANDS.keys()
    project = load(SKID, (), LAB)
    # A run decides by its clock which scan gets a command. The others give it to the same one.
    scans, outcomes, rows, events = by_run(project)
    plan, last = dict(zip(scans, EVERY_COMMAND, strict=True)), max(rows)
    refusals = [outcome.refusal for outcome in outcomes if outcome.refusal]
    assert [text.split()[0] for text in refusals] == ["counter.clear:", "hot"]
    assert rows[scans[3]][:5] == [6, 70, False, 0, 70]
    lab = [rows[scan][-2:] for scan in scans[-9:-2]]
    assert lab == [[80, 0], [5, 0], [5, 2.5], [5, 2.5], [0, 2.5], [120, 2.5], [5, 2.5]]

    demo_outcomes, demo_rows = [], {}
    with classroom(tmp_path, SKID, LAB) as room:
        for scan in range(1, last + 1):
            room.timeline.step([Given(parse(plan[scan]))] if scan in plan else [])
            demo_outcomes += room.timeline.outcomes
            demo_rows[scan] = [room.value(name) for name in (*SIGNALS, "plant.output")]
        demo_events = room.timeline.take(current=False).events
    assert demo_outcomes == outcomes

    by_hand, refused_at_once = Simulation(project), []
    for scan in range(last + 1):
        try:
            if fields := dict(plan.get(scan, {})):
                by_hand.command(fields.pop("do"), **fields)
        except InputError as refusal:
            refused_at_once.append(str(refusal))
        by_hand.step()
    assert refused_at_once == refusals

    written = [{"at": scan * PERIOD, "commands": [command]} for scan, command in plan.items()]
    scenario = Simulation(project.changed({"scenario": {"events": written}})).run(last * PERIOD)
    assert [event.text for event in scenario.events if event.kind == "refused"] == refusals

    for trace in (by_hand.trace, scenario):
        for scan, row in demo_rows.items():
            for name, value in zip((*SIGNALS, "plant.output"), row, strict=True):
                # While control is stopped, what blocks compute is bad, and a trace leaves it out.
                stopped = name == "echo" and scans[-2] <= scan < scans[-1]
                assert stopped or trace[name][scan] == value, (scan, name)
        assert story(trace.events) == story(demo_events)
    # A busy machine skips scans, and a force then ends in the next one that the run makes.
    assert all(demo_rows[scan][:-1] == row for scan, row in rows.items() if scan)
    assert [it for it in events if it[1] != "force"] == [
        it for it in story(demo_events) if it[1] != "force"
    ]


@in_a_loop
async def test_with_a_slow_task_a_run_and_the_demo_put_a_force_on_the_plant_at_once(tmp_path):
    slow, force = {"tasks.control.period": "1h"}, {"do": "force", "name": "valve", "value": 70}
    async with real_control(load(SKID, (), slow)) as (control, reports, plant):
        outcome = await control.command(parse(force))
        await until(lambda: plant.rig.commanded["valve"] == 70)
        assert [it.due for it in scans_in(reports)] == [("control",), ()]

    def in_the_demo():
        with classroom(tmp_path, SKID, slow) as room:
            room.pacer.set_pace(1.0, frozen=False)
            with pacing(room) as give:
                assert give(**force) == outcome
            assert room.field.snapshot()["rig"]["commanded"]["valve"] == room.value("valve") == 70
            assert (room.timeline.now, room.value("echo")) == (0, 10)

    await asyncio.to_thread(in_the_demo)


def test_the_demo_gives_a_command_to_a_near_scan_and_backtracks_through_it(tmp_path):
    with classroom(tmp_path, SKID) as room:
        room.pacer.set_pace(1.0, frozen=False)
        with pacing(room) as give:
            assert give(do="act", name="counter.preset", args={"value": 5}).after == {"count": 5}
            # Only a scan with the block's task in it can have brought the count to the pump.
            assert room.news[-1].samples[-1].values[room.stepper.symbols["pump"].slot] == 5
        given_by = room.timeline.now
        rows = room.run_to(given_by + 1)
        room.instruct("backtrack", to=given_by)
        assert room.run_to(given_by + 1) == rows


def test_a_simulation_gives_actions_and_reads_their_effect_after_a_scan():
    sim = Simulation(SKID)
    sim.act("counter.preset", value=5)
    sim.step()
    assert sim["pump"] == 5
    with pytest.raises(InputError, match="outside the range 0 to 100"):
        sim.act("counter.preset", value=101)
    with pytest.raises(InputError, match='did you mean "shelve"'):
        sim.command("shelf")
    with pytest.raises(InputError, match='no command "signal"'):
        sim.command("signal", name="warm", active=True)


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        ({"act": "counter.prest"}, 'did you mean "counter.preset"'),
        ({"act": "counter.preset", "args": {"value": 101}}, "value: 101 is outside the range"),
        ({"act": "counter.correct"}, '"way" is missing'),
        ({"args": {"value": 1}}, 'add act = "BLOCK.ACTION"'),
        ({"commands": ["stop"]}, r"commands\[0\]: that is no command"),
        ({"commands": [{"do": "shelve", "name": "warm"}]}, "duration: is missing"),
        ({"commands": [{"do": "unshelve", "name": "worm"}]}, 'did you mean "warm"'),
    ],
)
def test_a_wrong_command_in_a_scenario_is_found_before_the_run(event, reason):
    with pytest.raises(InputError, match=rf"(?s)skid.toml.*scenario.events\[0\].*{reason}"):
        Simulation(load(SKID).changed({"scenario": {"events": [{"at": 1, **event}]}}))


def test_a_test_file_gives_actions_and_commands(tmp_path):
    (tmp_path / "count.toml").write_text(f"""
format = 1
project = {json.dumps(str(SKID))}
[scenario]
duration = "3s"
events = [
  {{ at = "1s", act = "counter.preset", args = {{ value = 5 }} }},
  {{ at = "2s", commands = [{{ do = "stop" }}] }},
]
[expect.counts]
always = "pump == 5"
from = "1s"
until = "1.9s"
[expect.stops]
always = "valve == 0"
from = "2s"
""")
    scanrig("test", tmp_path / "count.toml")

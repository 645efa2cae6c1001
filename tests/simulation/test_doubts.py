"""What loads and simulates as ever, but is flagged: numbers for conditions, and idle events."""

from pathlib import Path

import pytest

from scanrig.core.expressions import Symbol, condition
from scanrig.project.examples import examples
from scanrig.project.loading import load
from scanrig.simulation.checks import check_simulation
from scanrig.simulation.doubts import doubts_about
from tests.processes import scanrig

HEATER = Path(__file__).parents[1] / "formats" / "trainer-project-1.toml"
LEAK = {"kind": "leak", "tag": "valve"}


def doubts(settings, project="bioreactor"):
    loaded = load(project, settings=settings)
    return [f"{key}: {text}" for key, text in doubts_about(loaded, check_simulation(loaded))]


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("x - 37", "x - 37"),
        ("x", "x"),
        ("on and not abs(x)", "abs(x)"),
        ("x > 1 or x + 1", "x + 1"),
        ("on if x else true", "x"),
        ("1", "1"),
        ("on", None),
        ("not on and 1 < x - 1 < 3", None),
        ("max(on, x > 1)", None),
        ("on if x in (1, 2) else false", None),
    ],
)
def test_a_number_is_found_wherever_true_or_false_is_due(text, number):
    symbols = {"x": Symbol(0, number=True), "on": Symbol(1)}
    assert condition(text, symbols).stray_number() == number


def test_every_kind_of_condition_in_a_project_is_looked_at():
    step = {"name": "one", "until": "temp", "next": [{"when": "temp / 2", "go": "complete"}]}
    found = doubts(
        {
            "interlocks.no_power.when": "temp - 24",
            "interlocks.no_power.reset_when": "temp",
            "alarms.warm.when": "temp - 22",
            "alarms.warm.suppress_when": "power",
            "sequences.heat": {"hold_when": "power", "steps": [step]},
            "scenario.events": [{"when": "plant.output - 1", "set": {"setpoint": 1}}],
        },
        HEATER,
    )
    assert len(found) == 8 and all("is a number" in it for it in found), found


@pytest.mark.parametrize(
    ("events", "complaint"),
    [
        ([{"at": 1, "set": {"valve": 5}}], "[0]: it will be refused"),
        (
            [{"at": 9, "set": {"selector.mode": "manual"}}, {"at": 1, "set": {"valve": 5}}],
            "[1]: it will be refused",
        ),
        ([{"at": 1, "unforce": ["valve"]}], "no event forces valve"),
        ([{"at": 1, "reset": ["no_heat_when_jacket_hot"]}], "does not latch"),
        ([{"when": "false", "fault": LEAK}], "never happens"),
        ([{"when": "time > 1e6", "fault": LEAK}], "never happens"),
        ([{"at": 9, "fault": LEAK}, {"at": 1, "end_fault": "valve.leak"}], "only begins later"),
        ([{"at": 1, "fault": LEAK | {"value": 150}}], "up to 100 %, not at 150"),
        ([{"at": 1, "fault": LEAK | {"tag": "hot_valve", "value": 150}}], "has no size"),
        ([{"at": 1, "fault": {"kind": "fouling", "value": 5}}], "a share from 0 to 1, not 5"),
        ([{"at": 1, "fault": LEAK}, {"at": 9, "fault": LEAK}], "[1].fault: it replaces"),
        (
            [{"at": at, "fault": {"kind": "fouling", "name": f"f{at}"}} for at in (1, 2)],
            "it replaces",
        ),
    ],
)
def test_an_event_that_cannot_do_what_it_says_is_flagged(events, complaint):
    (found,) = doubts({"scenario.events": events, "scenario.duration": 60})
    assert complaint in found


def test_events_that_can_work_are_not_flagged():
    events = [
        {"when": "core_temp > 38", "set": {"selector.mode": "manual"}},
        {"at": 5, "set": {"valve": 5}, "force": {"hot_valve": True}},
        {"at": 6, "unforce": ["hot_valve"], "reset": ["no_heat_when_overheated"]},
        {"when": "time == 7", "fault": {"kind": "exotherm", "value": -500}},
        {"at": 1, "fault": LEAK | {"duration": 4}},
        {"at": 5, "fault": LEAK | {"value": 100}},
        {"at": 9, "end_fault": "valve.leak", "fault": LEAK},
        *({"at": 1, "fault": {"kind": "bias", "tag": "core_temp", "name": it}} for it in "ab"),
    ]
    assert doubts({"scenario.events": events}) == []


@pytest.mark.parametrize("example", examples())
def test_no_example_is_flagged(example):
    assert doubts({}, example) == []


def test_check_simulate_and_test_warn_and_go_on(tmp_path):
    (tmp_path / "heater.toml").write_text(
        HEATER.read_text("utf-8").replace('"temp > 22"', '"temp - 22"'), "utf-8"
    )
    (folder := tmp_path / "heater").mkdir()
    exercise = HEATER.with_name("exercise-1.toml").read_text("utf-8")
    (folder / "exercise-a.toml").write_text(exercise.replace("temp < 22", "temp - 22"), "utf-8")
    (folder / "test-a.toml").write_text('project = "../heater.toml"\nexpect.a.always = "temp"')
    checked = scanrig("check", "heater.toml", cwd=tmp_path).stderr
    assert 'exercise-a.toml: limits.reading.keep: "temp - 22" is a number' in checked
    for said in (checked, scanrig("simulate", "heater.toml", cwd=tmp_path).stderr):
        assert 'warning: heater.toml: alarms.warm.when: "temp - 22" is a number' in said
    tested = scanrig("test", "heater/test-a.toml", cwd=tmp_path).stdout
    assert 'note: expect.a.always: "temp" is a number' in tested

import re
import tomllib
from pathlib import Path

import jsonschema
import pytest
from pydantic import ValidationError

import scanrig
from scanrig import InputError, Simulation
from scanrig.core.schema.project import ProjectSpec
from scanrig.project.warnings import warnings_about
from scanrig.simulation.trace_csv import write_csv
from tests.core.sequences.tanks import steps, tank
from tests.training.classroom import classroom

FILL = Path(__file__).with_name("fill.toml")
EVENTS = [
    {"at": 1, "act": "fill.start", "args": {"target": 9}},
    {"when": 'fill.step == "check"', "act": "fill.confirm"},
    {"at": 3, "set": {"fill.target": 2}},
    {"at": 4, "act": "fill.hold"},
    {"at": 6, "act": "fill.resume"},
    {"when": 'fill.step == "weigh"', "act": "fill.confirm", "args": {"value": 7}},
]


def step(text, head=""):
    return steps(f'name = "a", {text}', head=head)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (steps('name = "a", next.go = "complete"', 'name = "b"'), '[1]: the step "b" is unreach'),
        (steps('name = "a", next = { when = "air > 1", go = "a" }', 'name = "b"'), "unreachable"),
        (steps('name = "a"', 'name = "a"'), 'two steps are called "a"'),
        (step('next.go = "complet"'), 'go: no step "complet"; did you mean "complete"?'),
        (step('next = [{ go = "a" }, { go = "a" }]'), "before it is always taken"),
        (step("set.level = 1"), 'set.level: "level" is an input'),
        (step("set.pmp = 1"), 'did you mean "pump"?'),
        (step("set.pump = 101"), "101 is outside the range 0 to 100"),
        (step('set.pump = "2 * 60"'), "120 is outside the range 0 to 100"),
        (step('set.pump = "1 / 0"'), "1 / 0 cannot be computed"),
        (step('set.pump = "levl"'), 'did you mean "level"?'),
        (step("set.count = 1.5"), "expected a whole number"),
        (step('set.stage = "ful"'), 'no state "ful"; did you mean "full"?'),
        (step("set.jacket = 1"), 'already written by blocks.loop; set "loop.mode" = "manual"'),
        (step('set.loop.mode = "hand"'), 'no mode "hand"'),
        (step("set.loop.kq = 1"), 'no parameter "kq"'),
        (step("set.loop.ti = -1"), "steps[0].set.loop.ti"),
        (step("set.fill.step = 1"), "fill.step is read-only"),
        (step('follow.loop.kp = "level"'), "cannot be followed"),
        (step("wait = 1", "on_abort.level = 0"), "on_abort.level"),
        (step("wait = 1", 'hold_when = "alarm.no_ar"'), 'did you mean "alarm.no_air"?'),
        (step("set.pump = 1") + steps('name = "a", set.pump = 2', name="b"), "by sequences.fill"),
        (step('act = "loop.preset"'), "steps[0].act"),
        (step('act = "fill.stop"'), "cannot command itself"),
        (step('start = "fill"'), "fill → fill would wait for itself"),
        (step('start = "b"'), 'no sequence "b"'),
        (step('start = "b", args.x = 1') + steps('name = "a"', name="b"), "takes no arguments"),
        (step('start = "b"') + steps('name = "a"', head="parameters.x = {}", name="b"), '"x" is m'),
        (step('wait = "5 mins"'), "is no duration"),
        (step('wait = "5min", timeout = "1min"'), "runs out before the step can end"),
        (step('until = "level"', "parameters.step.default = 1"), "fill.step is built in"),
        (step("wait = 1", "parameters.x = { default = 9, range = [0, 1] }"), "outside the range"),
        (step('ask.name = "x"'), "add prompt"),
        (steps(), "needs a step"),
        (steps('name = "a"', name="loop"), 'a block is called "loop" too'),
    ],
)
def test_a_sequence_that_cannot_work_is_refused_at_its_key(tables, message):
    with pytest.raises((InputError, ValidationError), match=re.escape(message)):
        tank(tables)


def test_the_json_schema_takes_one_entry_in_place_of_a_list():
    short = step('act = "a.b", next.go = "a", wait = "1s"', 'hold_when = "x"')
    document = tomllib.loads(FILL.read_text("utf-8")) | tomllib.loads(short)
    jsonschema.validate(document, ProjectSpec.model_json_schema())


def test_two_sequences_may_share_a_writable_output_with_a_warning():
    drain = {"steps": [{"name": "a", "set": {"pump": 0}}]}
    shared = {"tags": {"pump": {"writable": True}}, "sequences": {"drain": drain}}
    (warning,) = warnings_about(scanrig.load(FILL, [shared]))
    assert (warning.key, "fill and drain" in warning.message) == ("tags.pump", True)


def test_a_scenario_starts_a_sequence_and_answers_its_prompts(tmp_path):
    simulation = Simulation(scanrig.load(FILL, settings={"scenario.events": EVENTS}))
    # 2 L at 0.2 L/s, with the start, the hold and the settling.
    assert simulation.run_until('fill.state == "complete"', within=30) == pytest.approx(14, abs=0.5)
    assert (simulation["fill.mass"], simulation["pump"]) == (7, 0)
    write_csv(simulation.trace, scanrig.load(FILL).spec, csv := tmp_path / "run.csv")
    header, *_, last = (line.split(",") for line in csv.read_text("utf-8").splitlines())
    assert (last[header.index("fill.state")], last[header.index("fill.mass")]) == ("3", "7")


def test_a_sequence_repeats_exactly_after_a_backtrack(tmp_path):
    with classroom(tmp_path, FILL, settings={"scenario.events": EVENTS}) as room:
        first = room.run_to(20)
        assert room.value("fill.mass") == 7
        for scans in (135, 50, 10):
            room.instruct("backtrack", to=scans / 10)
            assert room.run_to(20) == first[scans:]

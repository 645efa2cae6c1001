"""Tags with `integer`, `states` and `momentary`, in the scan."""

import json
import re

import pytest
from pydantic import ValidationError

from scanrig.core import snapshots
from scanrig.core.carry_over import carry_over, outline, resume
from scanrig.core.commands import Force, Set, Unforce
from scanrig.core.errors import InputError
from scanrig.core.scan import scan
from scanrig.core.schedule import NANOSECONDS
from scanrig.core.schema.tags import TagSpec
from tests.racks import Rack

STAGES = 'states = ["idle", "filling", "full"]'
TANK = f"""
[tags]
port = {{ initial = 1, integer = true, range = [1, 6], writable = true }}
stage = {{ initial = "idle", {STAGES}, writable = true, retain = true }}
x = {{ initial = 0.0, writable = true }}
count = {{ integer = true, range = [0, 10] }}
drive = {{ input = "io", register = "30001", type = "int16", states = ["off", "on", "fault"] }}
position = {{ input = "io", register = "30002", type = "float32", integer = true, range = [1, 6] }}

[tags.route]
output = "io"
register = "40001"
type = "int16"
states = ["shut", "tank", "drain"]
safe = "shut"
writable = true

[blocks.count]
type = "formula"
inputs = {{ x = "x" }}
outputs = {{ out = "count" }}
params.expr = "x"

[interlocks.brim]
when = 'stage == "full"'
force = {{ route = "drain" }}

[alarms.late]
when = 'stage >= "filling"'
deadband = 5
"""

BUTTON = """
[tasks.slow]
period = "5s"

[tags]
go = { writable = true, momentary = true }
"""
BUTTON += "".join(f"{name} = {{ initial = 0 }}\n" for name in ("fast", "slow", "late"))
BUTTON += "".join(
    f"""
[blocks.{name}]
type = "formula"
task = "{task}"
inputs = {{ go = "go", sum = "{name}" }}
outputs = {{ out = "{name}" }}
delayed = {delayed}
params.expr = "sum + go"
"""
    for name, task, delayed in (
        ("fast", "control", ["sum"]),
        ("slow", "slow", ["sum"]),
        ("late", "slow", ["sum", "go"]),
    )
)


def give(rack, *commands):
    """Scan once with these commands, and return their outcomes."""
    deadline = rack.schedule.next_deadline()
    due = list(rack.schedule.take_due(deadline))
    return scan(rack.program, deadline / NANOSECONDS, due, (), commands).outcomes


def press(rack):
    return give(rack, Set(name="go", value=True))[0]


def stored(rack):
    return json.loads(json.dumps([snapshots.take(rack.program), outline(rack.program)]))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"integer": True, "initial": 2.5}, "expected a whole number, not 2.5"),
        ({"integer": True, "range": [0, 2.5]}, "has whole ends"),
        ({"integer": True, "length": 3}, 'a vector cannot have "integer"'),
        ({"integer": True, "output": "io", "safe": 0, "rate": 1}, "would give fractions"),
        ({"states": ["a", "b"], "initial": "c"}, 'no state "c"'),
        ({"states": ["a", "a"]}, "listed twice"),
        ({"states": ["a", "<b>"]}, "cannot name a state"),
        ({"states": ["a", "true"]}, "make the tag a bool"),
        ({"states": ["a", "b"], "range": [0, 1]}, 'remove "range"'),
        ({"states": ["a", "b"], "type": "bool"}, 'a bool cannot have "states"'),
        ({"states": ["a", "b"], "output": "io"}, 'such as safe = "a"'),
        ({"initial": "idle"}, "expected a number"),
        ({"momentary": True}, "add writable = true"),
        ({"momentary": True, "writable": True, "initial": True}, "rests at false"),
        ({"momentary": True, "writable": True, "retain": True}, 'remove "retain"'),
        ({"momentary": True, "output": "io", "safe": False}, "could miss one scan"),
    ],
)
def test_a_tag_that_cannot_work_is_refused(keys, message):
    with pytest.raises(ValidationError, match=re.escape(message)):
        TagSpec.model_validate(keys)


def test_a_command_takes_a_name_or_an_index_and_answers_with_names():
    rack = Rack.of(TANK)
    outcomes = give(
        rack,
        Set(name="stage", value="full"),
        Set(name="stage", value=1),
        Force(name="drive", value="fault"),
        Unforce(name="drive"),
    )
    assert [(it.before, it.after) for it in outcomes] == [
        ("idle", "full"),
        ("full", "filling"),
        ("off", "fault"),
        ({"drive": "fault"}, None),
    ]
    assert rack["stage"] == 1.0


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("port", 2.5, "expected a whole number"),
        ("port", 7, "outside the range"),
        ("stage", "ful", 'did you mean "full"'),
        ("stage", 3, 'no state "3"'),
        ("stage", 0.5, 'no state "0.5"'),
        ("stage", True, 'no state "True"'),
    ],
)
def test_a_value_that_the_tag_cannot_hold_is_refused(name, value, message):
    for command in (Set, Force):
        assert message in give(Rack.of(TANK), command(name=name, value=value))[0].refusal


def test_interlocks_and_alarms_go_by_name_and_a_deadband_moves_no_state():
    rack = Rack.of(TANK).set("route", "tank").set("stage", "filling").scan()
    assert (rack.outputs["route"], rack.alarm("late")) == (1, "unacknowledged")
    assert rack.set("stage", "full").scan().outputs["route"] == 2
    assert rack.set("stage", "idle").scan().alarm("late") == "returned"


@pytest.mark.parametrize(
    ("when", "holds"),
    [
        ('stage in ("filling", "full")', True),
        ('stage not in ["filling"]', False),
        ('"idle" < stage < "full"', True),
        ("port in (2, 3)", False),
        ("stage == 1", True),
        ('stage == ("full" if port > 1 else "filling")', True),
    ],
)
def test_a_state_is_compared_by_name(when, holds):
    rack = Rack.of(TANK.replace('stage == "full"', when)).set("stage", "filling").scan()
    assert rack["interlock.brim"] is holds


@pytest.mark.parametrize(
    ("when", "message"),
    [
        ('stage == "ful"', 'no state "ful"; did you mean "full"?'),
        ('stage in ("idle", "on")', 'no state "on"'),
        ("stage == full", "the name of a state goes in quotes"),
        ('port == "full"', 'no tag with "states" goes with it'),
        ("stage == drive", "whose states differ"),
        ("stage", "neither true nor false"),
        ('stage == "idle" or "full"', "names a state"),
        ("not stage", "neither true nor false"),
    ],
)
def test_a_wrong_state_is_found_at_load(when, message):
    with pytest.raises(InputError, match=f"interlocks.brim.when: .*{re.escape(message)}"):
        Rack.of(TANK.replace('stage == "full"', when))


def test_a_blocks_result_is_rounded_for_an_integer():
    rack = Rack.of(TANK)
    counts = [rack.set("x", x).scan()["count"] for x in (0.4, 0.5, 2.5, 2.49, 12.7, -3.2)]
    assert counts == [0, 1, 3, 2, 10, 0]
    assert all(type(count) is float for count in counts)


def test_a_block_that_gives_no_state_fails():
    rack = Rack.of(TANK.replace("integer = true, range = [0, 10]", STAGES))
    assert rack.set("x", 2).scan()["count"] == 2
    assert rack.set("x", 1.5).scan().quality("count").level == "bad"
    assert rack.alarm("count.failed") == "unacknowledged"


def test_a_reading_out_of_the_set_is_bad_and_raises_the_sensors_alarm():
    rack = Rack.of(TANK).scan(drive=1, position=3.0000002)
    assert (rack["drive"], rack["position"], rack.quality("position").level) == (1, 3, "good")
    rack.scan(drive=7, position=2.5)
    assert str(rack.quality("drive")) == "bad: 7 is none of its states"
    assert str(rack.quality("position")) == "bad: not a whole number"
    assert (rack["drive"], rack.alarm("drive.bad")) == (1, "unacknowledged")
    rack.scan(drive=2, position=9)
    assert (rack.quality("drive").level, rack.quality("position").level) == ("good", "uncertain")


@pytest.mark.parametrize("restart", [False, True])
def test_a_state_carries_over_by_its_name(restart):
    def changed(states):
        rack = Rack.of(TANK.replace(STAGES, f"states = {states}").replace('>= "filling"', "> 9"))
        if restart:
            return rack, resume(rack.program, *stored(old), only_retained=True)
        return rack, carry_over(rack.program, *stored(old))

    old = Rack.of(TANK).set("stage", "filling").do(Force(name="stage", value="filling")).scan()
    rack, notes = changed(["idle", "rinse", "filling", "full"])
    assert (rack["stage"], rack.do(Unforce()).scan()["stage"], notes) == (2, 2, [])
    rack, notes = changed(["full", "idle"])
    assert rack["stage"] == 1
    assert notes == [
        "stage: is now idle, since the state that it was in has gone",
        "stage: its force has ended",
    ]


def test_a_number_that_becomes_an_integer_is_rounded_with_a_note():
    old = Rack.of(TANK).set("x", 2.7).scan()
    rack = Rack.of(TANK.replace("x = { initial = 0.0,", "x = { integer = true,"))
    assert carry_over(rack.program, *stored(old)) == ["x: moved into its new range"]
    assert rack["x"] == 3


@pytest.mark.parametrize("scans_before", range(6))
def test_each_reader_sees_a_press_once_whatever_its_period(scans_before):
    rack = Rack.of(BUTTON).scan(scans_before)
    press(rack)
    assert rack["go"] is True
    rack = rack.restarted()
    assert rack.record("go", 12) == [False] * 12
    assert (rack["fast"], rack["slow"], rack["late"]) == (1, 1, 1)


def test_a_press_outlasts_a_reload_but_not_an_outage():
    old = Rack.of(BUTTON).scan()
    press(old)
    reloaded, restarted = Rack.of(BUTTON), Rack.of(BUTTON)
    carry_over(reloaded.program, *stored(old))
    resume(restarted.program, *stored(old), only_retained=False)
    assert [(rack.scan(6)["fast"], rack["slow"]) for rack in (reloaded, restarted)] == [
        (1, 1),
        (1, 0),
    ]


def test_letting_go_in_the_same_scan_does_not_undo_a_press():
    rack = Rack.of(BUTTON)
    outcomes = give(rack, Set(name="go", value=True), Set(name="go", value=False))
    assert ([it.refusal for it in outcomes], rack["fast"]) == ([None, None], 1)


def test_a_press_that_nothing_would_see_is_refused():
    rack = Rack.of(BUTTON)
    assert "it is forced" in press(rack.do(Force(name="go", value=False))).refusal
    rack.do(Unforce()).program.running = False
    assert "control is stopped" in press(rack).refusal


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"length": 3, "labels": ["a", "b"]}, "3 different words, one for each element"),
        ({"type": "bool", "labels": ["a", "b", "c"]}, "2 different words"),
        ({"type": "bool", "labels": ["a", "a"]}, "2 different words"),
        ({"labels": ["a", "b"]}, "for a bool or a vector"),
    ],
)
def test_labels_must_fit_their_tag(keys, problem):
    with pytest.raises(ValidationError, match=problem):
        TagSpec(**keys)

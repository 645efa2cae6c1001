import json

import pytest

from scanrig.core import snapshots
from scanrig.core.carry_over import carry_over, outline, resume
from scanrig.core.commands import Force, Set
from scanrig.project.examples import examples
from scanrig.project.loading import load
from scanrig.simulation.steppers import open_stepper
from tests.racks import BAD, Rack

TANK = """
[tags]
temp = { input = "io", register = "30001", type = "float32" }
setpoint = { initial = 30.0, range = [0, 50], writable = true, retain = true }
spare = { initial = 1.0, writable = true }
limit = { initial = 80.0 }

[tags.heater]
output = "io"
register = "40001"
type = "float32"
range = [0, 100]
safe = 0
hold = 60

[blocks.loop]
type = "pid"
inputs = { pv = "temp", sp = "setpoint" }
outputs = { out = "heater" }
params = { kp = 2.0, ti = 10 }

[interlocks.hot]
when = "temp > limit"
latch = true
force = { heater = 0 }
"""


def stored(rack):
    pair = snapshots.take(rack.program), outline(Rack.of(TANK).program)
    return json.loads(json.dumps(pair))


def reloaded(rack, *edits):
    text = TANK
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    changed = Rack.of(text)
    changed.schedule = rack.schedule
    return changed, carry_over(changed.program, *stored(rack))


@pytest.fixture
def rack():
    return Rack.of(TANK).scan(20, temp=25.0)


@pytest.mark.parametrize("name", examples())
def test_a_reload_that_leaves_the_blocks_alone_changes_no_bit_of_any_example(name):
    project = load(name)
    plain, swapped = open_stepper(project), open_stepper(project)
    for scan in range(60):
        if scan % 20 == 10:
            program = project.changed({"description": "edited"}).new_program()
            old = json.loads(json.dumps(outline(project.new_program())))
            assert carry_over(program, snapshots.take(swapped.program), old) == []
            swapped.program = program
        plain.step()
        swapped.step()
    assert snapshots.take(swapped.program) == snapshots.take(plain.program)


def test_a_new_gain_takes_effect_without_a_bump(rack):
    changed, notes = reloaded(rack, ("kp = 2.0", "kp = 8.0"))
    assert changed.scan(temp=25.0)["heater"] == rack["heater"]
    assert changed.scan(temp=26.0)["heater"] == pytest.approx(rack["heater"] - 8 + 3.2)
    assert not notes


def test_tuning_stays_unless_the_file_changes_that_parameter(rack):
    rack.do(Set(name="loop.kp", value=3), Set(name="loop.ti", value=20))
    changed, notes = reloaded(rack, ("ti = 10", "ti = 50"))
    assert (changed.block("loop").params.kp, changed.block("loop").params.ti) == (3, 50)
    assert notes == ["loop: ti is now as in the file, not as tuned"]


def test_a_set_value_stays_and_a_constant_follows_the_file(rack):
    rack.do(Set(name="setpoint", value=45), Set(name="spare", value=2))
    edits = ("[0, 50]", "[0, 40]"), ("initial = 80.0", "initial = 90.0"), ("= 1.0", "= 5.0")
    changed, notes = reloaded(rack, *edits)
    assert [changed[name] for name in ("setpoint", "spare", "limit")] == [40, 2, 90]
    assert notes == ["setpoint: moved into its new range"]


@pytest.mark.parametrize("how", [Set(name="heater", value=90), Force(name="heater", value=90)])
def test_a_narrower_range_holds_for_a_manual_or_forced_output_too(rack, how):
    rack.do(Set(name="loop.mode", value="manual"), how)
    changed, _ = reloaded(rack.scan(), ("[0, 100]", "[0, 60]"))
    assert changed.scan(temp=25.0).outputs["heater"] == 60


def test_a_latched_trip_outlasts_an_edit_of_its_condition(rack):
    changed, _ = reloaded(rack.scan(temp=85.0), ("temp > limit", "temp > 200"))
    assert changed.scan(3, temp=25.0).outputs["heater"] == 0


def test_a_block_of_another_type_or_a_tag_of_another_kind_starts_afresh(rack):
    rack.do(Force(name="spare", value=3))
    changed, notes = reloaded(
        rack,
        ('"pid"', '"formula"'),
        ("kp = 2.0, ti = 10", 'expr = "sp - pv"'),
        ("initial = 1.0", "initial = true"),
    )
    assert changed.scan(temp=25.0)["heater"] == 5
    assert changed["spare"] is True
    assert notes == [
        "loop: starts afresh, since its type has changed",
        "spare: its force has ended",
    ]


def test_after_an_outage_the_integral_goes_on_and_does_not_count_the_gap(rack):
    back = Rack.of(TANK)
    resume(back.program, *stored(rack), only_retained=True)
    back.schedule.deadlines["control"] = 500 * 10**9
    assert back.scan(temp=25.0)["heater"] == rack.scan(temp=25.0)["heater"]


def test_after_an_outage_bad_data_holds_the_safe_value_and_not_the_old_one(rack):
    back = Rack.of(TANK.replace("temp > limit", "spare > 5"))
    resume(back.program, *stored(rack), only_retained=True)
    assert back.scan(temp=BAD).outputs["heater"] == 0

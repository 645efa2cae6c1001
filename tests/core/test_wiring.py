"""Constants on a block's inputs, and tags that a block's parameters name."""

import re

import pytest

from scanrig import Block, input_port
from scanrig.core import snapshots
from scanrig.core.carry_over import carry_over, outline
from scanrig.core.errors import InputError
from tests.racks import BAD, Rack

TANK = """
[tags]
ph = { input = "io", register = "30001", type = "float32" }
base = { output = "io", register = "40001", type = "float32", range = [0, 100], safe = 0 }
demand = { range = [0, 400] }
error = {}
total = { initial = 0 }
band = { states = ["acid", "neutral"] }
time = { initial = -1 }

[blocks.band]
type = "formula"
outputs = { out = "band" }
params.expr = '"acid" if error > 0.5 or interlock.sour else "neutral"'

[blocks.error]
type = "formula"
inputs = { weights = [0.5, 0.5], wanted = 7 }
outputs = { out = "error" }
params.expr = "sum(weights) * wanted - ph + 0 * time"

[blocks.loop]
type = "pid"
inputs = { pv = "ph", sp = 7.0, feedforward = 4 }
outputs = { out = "demand" }
params = { kp = 10, ti = 10 }

[blocks.share]
type = "formula"
outputs = { out = "base" }
params.expr = "demand / 2"

[blocks.total]
type = "formula"
outputs = { out = "total" }
delayed = ["total"]
params.expr = "total + base * dt"

[interlocks.sour]
when = "ph < 1"
force = { base = 0 }
"""


def test_a_constant_stands_in_for_a_tag_and_outlasts_a_snapshot():
    rack = Rack.of(TANK).scan(ph=6)
    assert (rack["demand"], rack["error"]) == (15, 1)
    assert rack.block("loop").modes == ("manual", "auto")
    rack = rack.restarted().scan(ph=6)
    assert (rack["demand"], rack["error"]) == (16, 1)


def test_a_reload_takes_a_new_constant_without_a_bump():
    old = Rack.of(TANK).scan(ph=6)
    new = Rack.of(TANK.replace("sp = 7.0", "sp = 8.0").replace("wanted = 7", "wanted = 8"))
    carry_over(new.program, snapshots.take(old.program), outline(old.program))
    new.schedule = old.schedule
    assert (new.record("demand", 2, ph=6), new["error"]) == ([15, 17], 2)


def test_named_tags_decide_the_order_and_the_quality():
    rack = Rack.of(TANK)
    assert [rack.scan(ph=ph)["band"] for ph in (6, 7, 6)] == [0, 1, 0]
    assert rack["total"] == 7.5 + 2.5 + 8
    assert str(rack.scan(ph=BAD).quality("band")) == "bad: wire break"
    assert "time" not in rack.block("error").wired


def test_a_controller_hears_of_the_limit_behind_a_formula_that_names_its_output():
    rack = Rack.of(TANK).scan(200, ph=2)
    assert (rack["base"], rack["demand"]) == (100, pytest.approx(200, abs=6))


def test_tuning_cannot_make_a_formula_read_another_tag():
    rack = Rack.of(TANK).scan(ph=6).set("share.expr", "demand / 4")
    assert rack.scan(ph=6)["base"] == 4
    with pytest.raises(InputError, match="edit the project file and reload"):
        rack.set("share.expr", "ph")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sp = 7.0", "sp = true", "inputs.sp: the port is a number; give a constant like 7.0"),
        ("sp = 7.0", "sp = [7.0]", "inputs.sp: the port is a number"),
        ("sp = 7.0", "spp = 7.0", 'no input port "spp"; did you mean "sp"?'),
        ("ti = 10 }", 'ti = 10 }\ndelayed = ["sp"]', 'no wired input "sp"'),
        ("demand / 2", "demnd / 2", 'share.params: no tag or input "demnd"; did you mean "demand"'),
        ("interlock.sour", "interlock.sur", 'did you mean "interlock.sour"'),
        ('"acid" if', '"acidic" if', 'no state "acidic"; did you mean "acid"?'),
        ('delayed = ["total"]', "", 'add delayed = ["total"]'),
        ("total + base * dt", "total +", "total.params: expr: cannot read"),
        ('"acid" if', "acid if", "the name of a state goes in quotes"),
    ],
)
def test_wrong_wiring_is_refused_with_the_reason(old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Rack.of(TANK.replace(old, new))


@pytest.mark.parametrize("name", ["reset", "step", "configure"])
def test_a_port_that_would_hide_a_vital_method_is_refused_by_name(name):
    with pytest.raises(TypeError, match=f'Latch: the name "{name}" is taken.*"{name}_input"'):
        type("Latch", (Block,), {name: input_port("A button")})

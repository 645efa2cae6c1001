import math

import pytest

from scanrig.core.commands import Force, Unforce
from tests.racks import BAD, Rack

TAGS = """
[tags]
x = { input = "io", range = [0, 100] }
sp = { initial = 50.0, writable = true }
u = {}
out = { output = "io", range = [0, 100], safe = 0 }
"""
BLOCK = '[blocks.b]\ntype = "%s"\ninputs.x = "%s"\noutputs.out = "out"\nparams = { %s }\n'
PI = """
[blocks.loop]
type = "pid"
inputs = { pv = "x", sp = "sp" }
outputs.out = "u"
params = { kp = 1, ti = 10 }
"""
SMOOTHERS = [("filter", "time_constant = 5"), ("rate_limit", "up = 0.1")]


def smoother(kind, params):
    return Rack.of(TAGS + BLOCK % (kind, "x", params))


def test_a_filter_starts_at_its_input_and_covers_63_percent_in_its_time_constant():
    rack = smoother("filter", "time_constant = 5")
    assert rack.scan(x=10)["out"] == 10
    assert rack.scan(5, x=20)["out"] == pytest.approx(20 - 10 / math.e)


def test_a_filter_forgets_one_garbled_reading_within_a_minute():
    rack = smoother("filter", "time_constant = 5").scan(x=10).scan(x=3e38)
    assert rack.scan(60, x=10)["out"] == pytest.approx(10, abs=0.01)


def test_a_measurements_filter_starts_again_after_bad_data():
    rack = Rack.of(TAGS + BLOCK.replace('"out"', '"u"') % ("filter", "x", "time_constant = 5"))
    assert rack.scan(x=10).scan(x=BAD).scan(x=30)["u"] == 30


def test_a_rate_limit_has_a_slope_for_each_way():
    rack = smoother("rate_limit", 'up = 120, down = 300, per = "1min"').scan(x=10)
    assert rack.record("out", 3, x=15) + rack.record("out", 4, x=0) == [12, 14, 15, 10, 5, 0, 0]


@pytest.mark.parametrize(("kind", "params"), SMOOTHERS)
def test_a_force_behind_it_ends_without_a_bump_or_windup(kind, params):
    rack = Rack.of(TAGS + PI + BLOCK % (kind, "u", params)).scan(x=45)
    rack.do(Force(name="out", value=30)).scan(3600).do(Unforce())
    assert rack.record("out", 2) == pytest.approx([30, 30.1], abs=0.01)


def test_an_integral_does_not_run_ahead_of_a_rate_limit_block():
    rack = Rack.of(TAGS + PI + BLOCK % ("rate_limit", "u", "up = 0.1")).scan(300, x=45)
    assert 0 < rack["u"] - rack["out"] < 0.6

import itertools
import math

import pytest

from scanrig import InputError
from scanrig.core.commands import Force, Run, Unforce
from tests.racks import BAD, Rack

TAGS = """
[tags]
pv = { input = "io" }
outer_pv = { input = "io" }
remote = { input = "io" }
ff = { initial = 0.0, writable = true }
sp = { initial = 50.0, writable = true }
trip = { initial = false, writable = true }
inner_sp = { range = [0, 200] }
out = { output = "io", range = [0, 100], safe = 0 }
[interlocks.trip]
when = "trip"
force = { out = 10 }
"""
LOOP = """
[blocks.loop]
type = "pid"
inputs = { pv = "pv", sp = "%s", feedforward = "ff" }
outputs.out = "out"
params = { %s }
"""
OUTER = """
[blocks.outer]
type = "pid"
inputs = { pv = "outer_pv", sp = "sp" }
outputs.out = "inner_sp"
params = { kp = 1, ti = 10, bias = 60 }
"""
MODES = ("manual", "auto", "cascade")


def single(params, tags=TAGS):
    return Rack.of(tags + LOOP % ("sp", params))


def cascade(params="kp = 1, ti = 100"):
    return Rack.of(TAGS + OUTER + LOOP % ("inner_sp", params))


def test_the_proportional_term_adds_to_the_bias():
    assert single("kp = 2, bias = 30").record("out", 2, pv=45) == [40, 40]


def test_direct_action_raises_the_output_with_the_measurement():
    assert single('kp = 2, ti = 10, action = "direct"').record("out", 2, pv=55) == [11, 12]


def test_the_integral_repeats_the_proportional_term_in_one_integral_time():
    assert single("kp = 2, ti = 20").scan(20, pv=45)["out"] == pytest.approx(20)


def test_the_derivative_opposes_a_ramp_of_the_measurement():
    rack = single("kp = 2, td = 5, bias = 50")
    for step in range(41):
        rack.scan(pv=46 + 0.1 * step)
    assert rack["out"] == pytest.approx(50 - 2 * 5 * 0.1)


def test_the_derivative_ignores_the_setpoint_and_its_filter_bounds_a_kick():
    rack = single("kp = 1, td = 1000, derivative_filter = 8, bias = 50").scan(pv=50)
    assert rack.set("sp", 55).scan()["out"] == 55
    assert rack.scan(pv=51)["out"] == pytest.approx(54 - 8, abs=0.1)


def test_the_setpoint_weight_softens_a_setpoint_step_but_not_a_disturbance():
    rack = single('kp = 2, ti = "1000d", setpoint_weight = 0.25, bias = 30')
    assert rack.scan(pv=50)["out"] == 30
    assert rack.set("sp", 60).scan()["out"] == pytest.approx(35)
    assert rack.scan(pv=45)["out"] == pytest.approx(45)


def test_feedforward_acts_at_once_and_leaves_the_integral_alone_even_in_saturation():
    rack = single("kp = 1, ti = 10, feedforward_gain = 2").scan(50, pv=45).scan(pv=50)
    assert rack["out"] == 25
    assert rack.set("ff", 10).scan()["out"] == 45
    assert rack.set("ff", 500).scan(100)["out"] == 100
    assert rack.set("ff", 0).scan()["out"] == 25


@pytest.mark.parametrize(("far", "limit", "past"), [(20, 100, 50.1), (80, 0, 49.9)])
def test_the_output_leaves_its_limit_as_soon_as_the_error_turns(far, limit, past):
    rack = single("kp = 1, ti = 7, bias = 50").scan(3600, pv=far)
    assert rack["out"] == limit
    assert abs(rack.scan(pv=past)["out"] - limit) == pytest.approx(30.1, abs=0.1)


def test_the_integral_does_not_run_ahead_of_a_rate_limit():
    rack = single("kp = 1, ti = 2", TAGS.replace("safe = 0", "safe = 0, rate = 0.5"))
    assert rack.scan(100, pv=40)["out"] == 50
    assert rack.scan(pv=51)["out"] == 49.5


def test_a_transfer_at_a_large_error_leaves_no_integral_beyond_the_limit():
    rack = single("kp = 20, ti = 1000").scan(pv=90).set("loop.mode", "manual").scan()
    assert rack.set("loop.mode", "auto").scan().scan(pv=50)["out"] == 100
    assert rack.scan(pv=51)["out"] == pytest.approx(80, abs=0.1)


@pytest.mark.parametrize("wild", [3e38, -3e38, 1e308, -1e308])
def test_one_wild_reading_at_the_worst_moment_does_not_poison_the_state(wild):
    rack = single("kp = 5, ti = 10, td = 1").scan(pv=50).set("loop.kp", 6).scan(pv=wild)
    assert rack.block("loop").is_finite()
    assert rack.scan(600, pv=49)["out"] == 100
    assert rack.scan(600, pv=51)["out"] == 0


@pytest.mark.parametrize(
    ("begin", "end", "applied", "reading"),
    [
        (lambda r: r.set("trip", True), lambda r: r.set("trip", False), 10, 40),
        (lambda r: r.do(Force(name="out", value=70)), lambda r: r.do(Unforce()), 70, 40),
        (
            lambda r: r.set("loop.mode", "manual").set("out", 33),
            lambda r: r.set("loop.mode", "auto"),
            33,
            40,
        ),
        (lambda r: r.do(Run(do="stop")), lambda r: r.do(Run(do="start")), 0, 40),
        (lambda r: r, lambda r: r, 0, BAD),
    ],
    ids=["interlock", "force", "manual", "stop", "bad data"],
)
def test_after_an_hour_held_control_goes_on_from_what_was_applied(begin, end, applied, reading):
    rack = single("kp = 2, ti = 20, td = 3").scan(30, pv=45)
    end(begin(rack).scan(3600, pv=reading))
    assert rack.record("out", 3, pv=40) == pytest.approx([applied, applied + 1, applied + 2])


def test_manual_starts_where_auto_left_off_and_works_without_a_measurement():
    rack = single("kp = 2, ti = 20").scan(10, pv=45)
    assert rack.set("loop.mode", "manual").record("out", 3, pv=BAD) == [15] * 3


@pytest.mark.parametrize(
    ("name", "value"),
    [("kp", 9), ("ti", 0), ("td", 20), ("action", "direct"), ("bias", 5), ("setpoint_weight", 0)],
)
def test_a_change_of_tuning_does_not_bump(name, value):
    rack = single("kp = 2, ti = 20").scan(10, pv=45)
    assert rack.set(f"loop.{name}", value).scan()["out"] == 15


def test_without_an_integral_the_output_returns_to_its_law_with_the_balance_time():
    rack = single("kp = 2, bias = 30, balance_time = 20").scan(pv=45)
    rack.set("loop.mode", "manual").set("out", 90).scan().set("loop.mode", "auto")
    assert rack.scan()["out"] == 90
    assert rack.scan(20)["out"] == pytest.approx(40 + 50 / math.e)


def test_only_a_computed_setpoint_brings_cascade_mode_and_a_local_setpoint():
    assert (cascade().block("loop").modes, cascade().block("loop").mode) == (MODES, "cascade")
    with pytest.raises(InputError, match="no mode"):
        single("kp = 1").set("loop.mode", "cascade")
    with pytest.raises(InputError, match="no parameter"):
        single("kp = 1").set("loop.local_sp", 1)
    with pytest.raises(InputError, match="outside the range 0 to 200"):
        cascade().set("loop.local_sp", 300)


@pytest.mark.parametrize(("first", "second"), list(itertools.permutations(MODES, 2)))
def test_no_change_of_mode_bumps(first, second):
    rack = cascade().scan(5, pv=40, outer_pv=48).set("loop.mode", first)
    before = rack.set("loop.local_sp", 45).scan(50)["out"]
    assert 0 < before < 100
    assert rack.set("loop.mode", second).scan()["out"] == before
    assert rack.scan()["out"] == pytest.approx(before, abs=0.6)


def test_the_outer_loop_tracks_the_inner_while_the_cascade_is_open():
    rack = cascade().scan(pv=40, outer_pv=30)
    assert rack.set("loop.mode", "auto").set("loop.local_sp", 45).scan(600)["inner_sp"] == 45
    assert rack.set("loop.mode", "manual").scan(600)["inner_sp"] == 40
    assert rack.set("loop.mode", "cascade").set("trip", True).scan(600, pv=20)["inner_sp"] == 20


@pytest.mark.parametrize(("action", "pv", "limit"), [("reverse", 40, 100), ("direct", 70, 0)])
def test_the_outer_integral_stops_while_the_inner_output_is_at_its_limit(action, pv, limit):
    rack = cascade(f'kp = 10, ti = 100, action = "{action}"').scan(3600, pv=pv, outer_pv=38)
    assert (rack["out"], rack["inner_sp"]) == (limit, pytest.approx(73.2))


def test_a_bad_remote_setpoint_stops_cascade_but_not_auto():
    rack = cascade().scan(pv=40, outer_pv=50)
    assert rack.scan(outer_pv=BAD)["out"] == 0
    assert rack.set("loop.mode", "auto").scan(11)["out"] == pytest.approx(2)


def test_a_loop_that_starts_in_auto_holds_the_measurement_that_it_finds():
    rack = cascade().set("loop.mode", "auto").scan(pv=40, outer_pv=50)
    assert (rack.block("loop").local_sp, rack["out"]) == (40, 0)


def test_a_closed_loop_settles_without_offset():
    rack, level = single("kp = 2, ti = 30, td = 2"), 0.0
    for _ in range(400):
        level += (0.8 * rack.scan(pv=level)["out"] - level) / 30
    assert level == pytest.approx(50, abs=1e-3)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ("kp = -1", "kp: should be greater than 0"),
        ("kp = 1, ti = -5", "ti: a duration"),
        ("kp = 1, derivative_filter = 0", "derivative_filter: should be greater"),
        ("kp = 1, ti = 1, setpoint_weight = 2", "setpoint_weight: should be less"),
        ("kp = 1, setpoint_weight = 0.5", 'set "ti"'),
        ('kp = 1, action = "revers"', 'did you mean "reverse"'),
    ],
)
def test_tuning_that_cannot_work_is_refused(params, message):
    with pytest.raises(InputError, match=message):
        single(params)

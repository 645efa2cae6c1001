import itertools

import pytest

from scanrig import InputError
from scanrig.core.commands import Force, Unforce
from tests.racks import Rack

TAGS = """
[tags]
x = { input = "io" }
sp = { initial = 50.0, writable = true }
u = {}
out = { output = "io", safe = false }
"""
BLOCK = '[blocks.%s]\ntype = "%s"\ninputs = { %s }\noutputs.out = "%s"\nparams = { %s }\n'


def on_off(params):
    return Rack.of(TAGS + BLOCK % ("b", "on_off", 'pv = "x", sp = "sp"', "out", params))


def pulses(params):
    return Rack.of(TAGS + BLOCK % ("b", "time_proportioning", 'x = "x"', "out", params))


def pattern(rack, values):
    return "".join("01"[rack.scan(x=x)["out"]] for x in values)


@pytest.mark.parametrize(("action", "seen"), [("reverse", "011001"), ("direct", "000110")])
def test_on_off_switches_half_the_hysteresis_from_the_setpoint(action, seen):
    rack = on_off(f'hysteresis = 2, action = "{action}"')
    assert pattern(rack, (49.1, 48.9, 50.9, 51.1, 49.1, 48.9)) == seen


def test_on_off_keeps_its_least_times():
    rack = on_off("hysteresis = 0, min_on = 3, min_off = 4")
    assert pattern(rack, (40, 60, 60, 60, 40, 40, 40, 40)) == "11100001"


def test_the_least_time_off_counts_from_when_something_else_switched_it_off():
    rack = on_off("hysteresis = 0, min_off = 4").scan(9, x=40)
    rack.do(Force(name="out", value=False)).scan().do(Unforce())
    assert pattern(rack, [40] * 5) == "00011"


@pytest.mark.parametrize(("duty", "seen"), [(-5, "00000"), (40, "11000"), (100, "11111")])
def test_time_proportioning_gives_one_pulse_in_each_cycle(duty, seen):
    assert pattern(pulses("cycle = 5"), [duty] * 15) == seen * 3


@pytest.mark.parametrize("duty", [1, 7, 33.3, 50, 91, 99])
def test_the_mean_is_right_although_no_pulse_or_pause_is_too_short(duty):
    seen = pattern(pulses("cycle = 10, min_pulse = 3"), [duty] * 2000)
    assert seen.count("1") / 20 == pytest.approx(duty, abs=0.25)
    assert min([len(list(run)) for _, run in itertools.groupby(seen)][1:-1]) >= 3


def test_a_pulse_ends_early_when_the_duty_drops():
    assert pattern(pulses("cycle = 10"), (90, 90, 0, 90)) == "1100"


def test_an_integral_behind_time_proportioning_neither_winds_up_nor_bumps():
    loop = BLOCK % ("loop", "pid", 'pv = "x", sp = "sp"', "u", "kp = 1, ti = 10")
    switch = BLOCK % ("b", "time_proportioning", 'x = "u"', "out", "cycle = 10")
    rack = Rack.of(TAGS + loop + switch)
    assert rack.scan(1000, x=45)["u"] == pytest.approx(100, abs=0.6)
    assert rack.do(Force(name="out", value=False)).scan(1000).do(Unforce()).scan()["u"] == 0


def test_a_cycle_too_short_for_its_pulses_is_refused():
    with pytest.raises(InputError, match="at least twice"):
        pulses("cycle = 5, min_pulse = 3")

import json

import numpy as np
import pytest

from scanrig import InputError
from scanrig.core.commands import Act, Force, Unforce
from tests.controllers.wiring import BOOL, COIL, CONTACT, LOOP_TAGS, PUMP, loop, one_block
from tests.racks import BAD

EFFECT = "limit = 1000, window = 100, per = 1, effect = 0.1, effect_within = 30"


def through(rack, values):
    return np.array([rack.scan(x=float(x))["out"] for x in values])


def test_the_slope_in_noise_is_that_of_the_least_squares_line():
    time = np.arange(1000)
    values = 1e6 + 0.05 * time + np.random.default_rng(1).normal(0, 1, 1000)
    slopes = through(one_block("slope", "x", "out", 'window = 200, per = "1min"'), values)
    assert not slopes[:199].any()
    for end in range(199, 1000, 7):
        # The window begins with the slice of 10 s in which its 200 s begin.
        held = slice((end - 199) // 10 * 10, end + 1)
        assert slopes[end] == pytest.approx(
            60 * np.polyfit(time[held], values[held], 1)[0], abs=0.02
        )


def test_a_step_across_bad_data_is_no_slope():
    rack = one_block("slope", "x", "out ready", "window = 10", {"ready": BOOL})
    rack.scan(30, x=1).scan(x=BAD)
    assert (rack.record("out", 9, x=50), rack["ready"]) == ([0] * 9, False)
    assert (rack.scan()["out"], rack["ready"]) == (0, True)


def test_the_rise_is_the_height_above_the_least_of_the_window():
    values = np.random.default_rng(2).normal(0, 1, 1000).cumsum()
    rises = through(one_block("rise", "x", "out", "window = 100"), values)
    for end, rise in enumerate(rises):
        lows = [values[max(end - back, 0) : end + 1].min() for back in (99, 104)]
        assert values[end] - lows[0] <= rise <= values[end] - lows[1]


@pytest.mark.parametrize("seed", range(3))
def test_a_spike_stands_out_of_noise_and_a_wild_first_reading(seed):
    values = 30 + np.random.default_rng(seed).normal(0, 3, 1600)
    values[0] = 10
    values[1500:] += 0.5 * np.arange(100)
    rises = through(one_block("rise", "x", "out", "window = 600, smoothing = 20"), values)
    assert rises[:1500].max() < 5
    assert 1530 < np.argmax(rises > 15) < 1560


def test_the_low_is_forgotten_after_bad_data_and_on_clear():
    rack = one_block("rise", "x clear", "out", "window = 100", {"clear": CONTACT})
    assert rack.scan(5, x=10, clear=False).scan(x=BAD).scan(x=50)["out"] == 0
    assert rack.scan(x=60)["out"] == 10
    assert rack.scan(clear=True).scan(clear=False)["out"] == 0


@pytest.mark.parametrize(
    ("kind", "more"), [("slope", ""), ("rise", ""), ("dose_limit", ", limit = 9, per = 1")]
)
def test_the_state_is_small_however_many_scans_the_window_holds(kind, more):
    block = one_block(kind, "x", "out", 'window = "1min"' + more).scan(x=0.1).block("b")
    for _ in range(7000):
        block.step(0.0, 0.01)
    assert len(json.dumps(block.snapshot())) < 2500


def test_no_window_holds_more_than_the_limit_and_little_is_withheld():
    rack = one_block("dose_limit", "x", "out", 'limit = 2, window = 100, per = "1min"')
    given = through(rack, np.random.default_rng(3).uniform(0, 6, 2100)) / 60
    assert np.convolve(given, np.ones(100)).max() == pytest.approx(2)
    assert given.sum() >= 2 * 20


def test_a_pump_that_is_on_or_off_is_limited_in_its_running_time():
    tags = {"x": CONTACT, "out": COIL}
    rack = one_block("dose_limit", "x", "out", "limit = 3, window = 10, per = 1", tags)
    assert "".join("01"[it] for it in rack.record("out", 15, x=True)) == "111000000011100"
    assert rack.alarm("b.at_limit") == "unacknowledged"
    assert rack.do(Act(name="b.reset")).scan()["out"]


@pytest.mark.parametrize("forced", [0, 5])
def test_the_dose_is_what_the_pump_really_got(forced):
    rack = one_block(
        "dose_limit", "x", "out dosed", "limit = 99, window = 99, per = 1", {"out": PUMP}
    )
    rack.do(Force(name="out", value=forced)).scan(10, x=2).do(Unforce())
    assert rack.scan()["dosed"] == 10 * forced + 2


def test_the_controller_does_not_wind_up_against_the_dose_limit():
    tags, params = LOOP_TAGS | {"out": PUMP}, "limit = 50, window = 1000, per = 1"
    rack = one_block("dose_limit", "x", "out", params, tags, loop("kp = 1, ti = 10"))
    assert rack.scan(900, pv=-1)["x"] < 1.2


def test_an_empty_bottle_alarms_after_the_stated_dose_and_steady_dosing_does_not():
    rack, noise = one_block("dose_limit", "x pv sp", "out", EFFECT), np.random.default_rng(4)
    for _ in range(300):
        rack.scan(x=1, sp=7, pv=6.95 + noise.normal(0, 0.01))
    for second in range(300):
        rack.scan(pv=5 + second / 150 + noise.normal(0, 0.01))
    assert rack.alarm("b.no_effect") == "normal"
    raised = [rack.scan(pv=6.8 + noise.normal(0, 0.01))["alarm.b.no_effect"] for _ in range(99)]
    assert raised == [False] * 29 + [True] * 70
    assert not rack.scan(pv=6.95)["alarm.b.no_effect"]


def test_a_bad_measurement_neither_stops_the_pump_nor_blames_it():
    rack = one_block("dose_limit", "x pv sp", "out", EFFECT).scan(x=1, sp=7, pv=6).scan(99, pv=BAD)
    assert (rack["out"], rack.quality("out").level, rack.alarm("b.no_effect")) == (
        1,
        "good",
        "normal",
    )


def test_an_effect_without_a_measurement_is_refused():
    with pytest.raises(InputError, match="wire pv and sp"):
        one_block("dose_limit", "x", "out", EFFECT)

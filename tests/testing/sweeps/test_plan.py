import statistics

import pytest

from scanrig import InputError
from scanrig.testing.sweeps.plan import Plan


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ("30, 40,50,40", ["30", "40", "50"]),
        ("0:1:3", ["0", "0.5", "1"]),
        ("5s,1min", ["5s", "1min"]),
        ('[[1, 2], ["3s"]]', ["[1, 2]", '["3s"]']),
    ],
)
def test_a_grid_is_a_list_or_a_range(written, values):
    assert [case.values["k"] for case in Plan([f"k={written}"], [], None).cases(0)] == values


def test_a_seed_draws_the_same_at_every_point_and_in_a_longer_sweep():
    short = Plan(["g=1,2"], ["r=uniform(0, 1)"], 3).cases(5)
    assert [case.seed for case in short] == [5, 6, 7] * 2
    assert [case.values["r"] for case in short[:3]] == [case.values["r"] for case in short[3:]]
    assert set(short) < set(Plan(["g=1,2"], ["r=uniform(0, 1)"], 9).cases(5))


def test_draws_follow_their_laws_and_are_independent():
    laws = ["u=uniform(2, 4)", "n=normal(10, 2)", "l=loguniform(1, 100)"]
    cases = Plan([], laws, 4000).cases(0)
    uniform, normal, log = ([float(case.values[key]) for case in cases] for key in "unl")
    assert statistics.quantiles(uniform) == pytest.approx([2.5, 3, 3.5], abs=0.05)
    assert (statistics.mean(normal), statistics.stdev(normal)) == pytest.approx((10, 2), abs=0.1)
    assert statistics.median(log) == pytest.approx(10, rel=0.1)
    assert abs(statistics.correlation(uniform, normal)) < 0.05


@pytest.mark.parametrize(
    ("grids", "randoms", "message"),
    [
        ([], [], "nothing to sweep"),
        (["k"], [], "write it like"),
        (["k=1,,2"], [], "spare comma"),
        (["k=1:2"], [], "FIRST:LAST:COUNT"),
        (["k=1:2:99999999999"], [], "FIRST:LAST:COUNT"),
        (["a=0:1:1000", "b=0:1:1000"], [], "limit of 100,000"),
        (["k=1"], ["k=normal(1, 1)"], "swept twice"),
        (["scenario.seed=1,2"], [], "--seed and --runs"),
        ([], ["k=norml(1, 1)"], 'did you mean "normal"'),
        ([], ["k=normal(1, 0)"], "above 0"),
        ([], ["k=uniform(2, 1)"], "below HIGH"),
        ([], ["k=uniform(0, inf)"], "two plain numbers"),
    ],
)
def test_a_wrong_plan_is_refused(grids, randoms, message):
    with pytest.raises(InputError, match=message):
        Plan(grids, randoms, None)

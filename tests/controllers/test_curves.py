import numpy as np
import pytest

from scanrig import InputError
from scanrig.core.commands import Force, Unforce
from tests.controllers.wiring import LOOP_TAGS, PUMP, loop, one_block
from tests.racks import BAD

STAGES = [
    '{ output = "stirrer", x = [0, 50] }',
    '{ output = "gas", x = [50, 80], y = [2, 6] }',
    '{ output = "oxygen", x = [80, 100], y = [0, 60] }',
]
ACTUATORS = {
    "stirrer": 'output = "io", safe = 750, range = [300, 1200]',
    "gas": 'output = "io", safe = 2',
    "oxygen": PUMP,
}


def split(stages=STAGES, tags=None, more=""):
    params = f"stages = [{', '.join(stages)}]"
    return one_block(
        "split_range", "x", " ".join(ACTUATORS), params, ACTUATORS | (tags or {}), more
    )


def controlled(**tags):
    return split(tags=LOOP_TAGS | tags, more=loop("kp = 1, ti = 10"))


def actuators(rack):
    return [rack[name] for name in ACTUATORS]


def test_a_table_interpolates_as_numpy_does():
    rack = one_block("table", "x", "out", "points = [[0, 5], [1, 9], [4, 9], [6, -3]]")
    for x in np.linspace(-1, 7, 33):
        assert rack.scan(x=float(x))["out"] == pytest.approx(
            np.interp(x, [0, 1, 4, 6], [5, 9, 9, -3])
        )


def test_a_table_whose_inputs_do_not_rise_is_refused():
    with pytest.raises(InputError, match="1 follows 1"):
        one_block("table", "x", "out", "points = [[1, 5], [1, 9]]")


def test_a_controller_behind_a_falling_table_neither_winds_up_nor_bumps():
    tags = LOOP_TAGS | {"out": PUMP + ", range = [0, 90]"}
    points = "points = [[0, 100], [50, 20], [100, 0]]"
    rack = one_block("table", "x", "out", points, tags, loop("kp = 1, ti = 10"))
    assert rack.scan(600, pv=-5)["x"] == pytest.approx(100, abs=0.6)
    assert rack.scan(600, pv=5)["x"] == pytest.approx(6.25, abs=0.6)
    assert rack.do(Force(name="out", value=10)).scan(50).do(Unforce()).scan()["out"] == 10


def test_each_stage_moves_over_its_own_part_of_the_range():
    rack = split()
    for x in range(-10, 111, 5):
        lines = [([0, 50], [300, 1200]), ([50, 80], [2, 6]), ([80, 100], [0, 60])]
        assert actuators(rack.scan(x=x)) == pytest.approx([np.interp(x, *it) for it in lines])


def test_there_may_be_any_number_of_stages_in_either_direction():
    stages = ", ".join(f'{{ output = "p{i}", x = [{i}, {i + 1}], y = [1, 0] }}' for i in range(40))
    rack = one_block(
        "split_range", "x", " ".join(f"p{i}" for i in range(40)), f"stages = [{stages}]"
    )
    assert [rack.scan(x=30.25)[f"p{i}"] for i in (29, 30, 31)] == [0, 0.75, 1]


@pytest.mark.parametrize(("pv", "end"), [(-5, 100), (5, 0)])
def test_the_controller_stops_at_the_ends_of_the_stages(pv, end):
    assert controlled().scan(60, pv=-5).scan(600, pv=pv)["x"] == pytest.approx(end, abs=0.6)


def test_the_controller_stops_where_the_last_free_stage_ends():
    rack = controlled().do(Force(name="oxygen", value=0))
    assert rack.scan(600, pv=-5)["x"] == pytest.approx(80, abs=0.6)


def test_the_controller_waits_for_a_last_stage_that_is_slow():
    rack = controlled(oxygen=PUMP + ", rate = 0.01").scan(600, pv=-5)
    assert rack["x"] == pytest.approx(80 + rack["oxygen"] / 3, abs=0.6)


def test_control_goes_on_past_a_held_stage_which_then_returns_without_a_bump():
    rack = controlled().do(Force(name="stirrer", value=400)).scan(600, pv=-5)
    assert actuators(rack) == [400, 6, 60]
    speeds = rack.do(Unforce()).record("stirrer", 31)
    assert (speeds[0], speeds[30]) == pytest.approx((400, 1200 - 800 / np.e))


@pytest.mark.parametrize("resume", ["safe", "last"])
def test_after_bad_data_every_stage_goes_on_from_where_it_should(resume):
    rack = controlled(**{name: f'{keys}, resume = "{resume}"' for name, keys in ACTUATORS.items()})
    before = actuators(rack.scan(120, pv=-5))
    assert actuators(rack.scan(60, pv=BAD)) == [750, 2, 0]
    rack = rack.restarted().scan(pv=-5)
    assert actuators(rack) == pytest.approx(before if resume == "last" else [750, 2, 0])
    assert rack["x"] == pytest.approx(65 if resume == "last" else 25)


def test_stages_are_tuned_online_without_a_bump():
    rack = split().scan(x=25)
    stages = [it.model_dump() for it in rack.block("b").params.stages]
    stages[0]["y"] = [300, 900]
    speeds = rack.set("b.stages", stages).record("stirrer", 600)
    assert (speeds[0], speeds[-1]) == (750, 600)


@pytest.mark.parametrize(
    ("last", "says"),
    [
        ('{ output = "oxygn", x = [80, 100] }', 'did you mean "oxygen"'),
        ('{ output = "oxygen", x = [80, 100] }', "needs y"),
        ('{ output = "oxygen", x = [90, 80], y = [0, 1] }', "x must rise"),
        ('{ output = "oxygen", x = [80, 90], y = [1, 1] }', "never move"),
        ('{ output = "gas", x = [80, 90], y = [0, 1] }', "has two"),
        ("", '"oxygen" has none'),
    ],
)
def test_a_stage_that_cannot_work_is_refused(last, says):
    with pytest.raises(InputError, match=says):
        split([*STAGES[:2], last])


@pytest.mark.parametrize("port", ["step", "mode", "params", "offsets"])
def test_an_output_may_not_take_a_name_of_the_block(port):
    with pytest.raises(InputError, match="rename"):
        one_block(
            "split_range", "x", port, f'stages = [{{ output = "{port}", x = [0, 1], y = [0, 1] }}]'
        )

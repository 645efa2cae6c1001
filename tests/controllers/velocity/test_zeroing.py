import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import scanrig
from scanrig import InputError, Limit
from scanrig.core.component import Wire
from scanrig_controllers.velocity.zeroing import Zd, Zgd

LAWS = [{"type": "zd"}, {"type": "zgd", "params": {"decay_rate": 10, "descent_gain": 50}}]
both_laws = pytest.mark.parametrize("law", LAWS, ids=["zd", "zgd"])


def stepped(cls, inputs, **params):
    block = cls(cls.params_model(initial=2, **params), 0.01, {"out": Wire("v", range=(0.2, 10))})
    vars(block).update({"pv": 3.0, "sp": 3.1, "sp_rate": 0.2, "gradient": 2.0, "source": 4.0})
    vars(block).update(inputs)
    block.step(0.0, 0.01)
    return block


def exchanger(law, events, duration, settings=None):
    overlay = {"blocks": {"flow": law}, "scenario": {"events": events, "duration": duration}}
    return scanrig.Simulation(scanrig.load("heat-exchanger-zd", [overlay], settings)).run()


AUTO = {"at": 0, "set": {"flow.mode": "auto"}}


def test_zd_asks_for_the_velocity_that_zeroes_the_residual():
    assert stepped(Zd, {}, decay_rate=3).out == pytest.approx((4 - 3 * 0.1 - 0.2) / 2)


def test_a_rate_per_second_is_converted_to_the_time_unit():
    block = stepped(Zd, {"sp_rate": 0.2 / 60}, decay_rate=3, time_unit="1min")
    assert block.out == pytest.approx((4 - 3 * 0.1 - 0.2) / 2)


@pytest.mark.parametrize("gradient", [0.0, 1e-3, -1e-3])
def test_zd_holds_the_velocity_on_a_flat_profile(gradient):
    assert stepped(Zd, {"gradient": gradient}).out == 2


@pytest.mark.parametrize("gradient", [0.0, 1e-200, 0.5, 2.0])
@pytest.mark.parametrize("gain", [0.1, 1e3])
def test_zgd_solves_its_differential_equation_exactly_over_a_scan(gain, gradient):
    def descent(_, v):
        return -gain * gradient * (gradient * v + 0.2 - 4 + 0.1)

    exact = solve_ivp(descent, (0, 0.01), [2.0], rtol=1e-10, atol=1e-12).y[0, -1]
    assert stepped(Zgd, {"gradient": gradient}, descent_gain=gain).out == pytest.approx(exact)


@pytest.mark.parametrize(
    ("inputs", "velocity", "reference_limit"),
    [
        ({"sp": 9.0}, 0.2, Limit.HIGH),
        ({"sp": -30.0}, 10, Limit.LOW),
        ({"sp": 30.0, "gradient": -2.0}, 10, Limit.HIGH),
    ],
)
def test_at_a_limit_the_block_says_which_way_its_reference_cannot_go(
    inputs, velocity, reference_limit
):
    block = stepped(Zd, inputs)
    assert block.out == velocity
    assert block.passed_up == {"sp": (3.0, reference_limit)}


def test_a_profile_that_stays_flat_raises_an_alarm_until_it_has_a_slope():
    block = stepped(Zd, {"gradient": 0.0}, alarm_delay=0.015)
    assert not block.singular
    block.step(0.01, 0.01)
    assert block.singular
    block.gradient = 1.0
    block.step(0.02, 0.01)
    assert not block.singular


@both_laws
def test_manual_to_auto_starts_from_the_operators_velocity_and_the_outlet(law):
    events = [{"at": 0.5, "set": {"velocity": 4}}, {"at": 0.6, "set": {"flow.mode": "auto"}}]
    trace = exchanger(law, events, 15)
    assert trace["velocity"][60] == pytest.approx(4)
    assert trace["reference"][60] == trace["outlet"][60]
    assert trace["plant.outlet"][-1] == pytest.approx(3, abs=2e-3)


@both_laws
def test_a_broken_sensor_gives_the_safe_flow_and_control_resumes_from_it(law):
    fault = {"kind": "wire_break", "tag": "outlet", "duration": 2}
    settings = {"tags.setpoint.initial": 4, "tags.velocity.resume": "safe"}
    trace = exchanger(law, [AUTO, {"at": 5, "fault": fault}], 20, settings)
    assert trace["velocity"][499] < 1.5
    assert trace["velocity"][500:701] == pytest.approx(2)
    assert trace["reference"][700] == trace["outlet"][700]
    assert trace["plant.outlet"][-1] == pytest.approx(4, abs=5e-3)


@both_laws
def test_the_example_goes_on_from_its_last_good_flow_after_a_broken_sensor(law):
    fault = {"kind": "wire_break", "tag": "outlet", "duration": 2}
    trace = exchanger(law, [AUTO, {"at": 5, "fault": fault}], 8, {"tags.setpoint.initial": 4})
    assert trace["velocity"][500:700] == pytest.approx(2)
    assert trace["velocity"][700] == pytest.approx(trace["velocity"][499])


@both_laws
def test_nothing_winds_up_behind_a_force(law):
    events = [AUTO, {"at": 1, "force": {"velocity": 6}}, {"at": 6, "unforce": ["velocity"]}]
    trace = exchanger(law, events, 15)
    assert trace["velocity"][600] == pytest.approx(6)
    assert trace["plant.outlet"][600:].max() <= 3.001


@both_laws
def test_the_velocity_leaves_its_limit_as_soon_as_the_reference_is_within_reach(law):
    events = [AUTO, {"at": 25, "set": {"setpoint": 3}}]
    settings = {"tags.velocity.range": [0.2, 3], "tags.setpoint.initial": 2}
    trace = exchanger(law, events, 30, settings)
    assert trace["velocity"][2499] == 3
    assert trace["alarm.flow.at_limit"][2499]
    within_reach = np.argmax((trace.time > 25) & (trace["reference"] > trace["outlet"]))
    assert trace["velocity"][within_reach] < 3
    assert not trace["alarm.flow.at_limit"][-1]


def test_zgd_goes_on_from_what_a_rate_limit_let_through():
    block = stepped(Zgd, {})
    block.track("out", 1.0, Limit.HIGH)
    block.step(0.01, 0.01)
    assert block.out == pytest.approx(1.85 - 0.85 * math.exp(-0.1 * 4 * 0.01))


def test_out_min_keeps_the_law_above_a_safe_value_of_zero():
    settings = {
        "tags.velocity.range": [0, 10],
        "tags.setpoint.initial": 4.8,
        "blocks.flow.params.out_min": 1.5,
    }
    assert exchanger(LAWS[0], [AUTO], 5, settings)["velocity"].min() == 1.5


@pytest.mark.parametrize(
    ("example", "settings", "reason"),
    [
        ("heat-exchanger-zd", {"blocks.flow.params.decay_rate": 51}, r"λh\) is 0.51.*to 50, or"),
        ("plug-flow-zgd", {"tasks.control.period": "1s"}, "scan every 300ms"),
        ("heat-exchanger-zd", {"tags.velocity.range": [0, 10]}, "set out_min above 0"),
        ("heat-exchanger-zd", {"blocks.flow.params.out_min": 10}, "out_min must be below 10"),
        ("heat-exchanger-zd", {"blocks.flow.outputs": {}}, "a tag with a range"),
    ],
)
def test_settings_that_cannot_work_are_refused_at_load(example, settings, reason):
    with pytest.raises(InputError, match=reason):
        scanrig.load(example, settings=settings)

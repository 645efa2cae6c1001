import numpy as np
import pytest

import scanrig
from scanrig import InputError
from scanrig.core.component import Wire
from scanrig.project.examples import FOLDER
from scanrig_controllers.lambda_tracker import LambdaTracker, LambdaTrackerParameters
from scanrig_plants.tubular_reactor import TubularReactor, TubularReactorParameters

EXAMPLE = "tubular-lambda"
CAP = 0.5 / (1.3 * 0.01)


def run(*overlays, settings=None):
    files = [FOLDER / EXAMPLE / f"{name}.toml" for name in overlays]
    return scanrig.Simulation(scanrig.load(EXAMPLE, files, settings), seed=1).run()


def whole_norm(trace):
    return np.sqrt(((trace["reference"] - trace["plant.temperature"]) ** 2).mean(axis=1))


def stepped(pv, sp, jacket_count, **params):
    """A block with a gain of 2 and a bias of 0, after one scan. A count of None is a number."""
    wired = {
        "pv": Wire("pv", len(pv) if np.ndim(pv) else None),
        "sp": Wire("sp", len(sp) if np.ndim(sp) else None),
        "out": Wire("out", jacket_count, (-50, 50)),
    }
    defaults = {"jacket_rate": 1, "bias": 0, "initial_gain": 2}
    block = LambdaTracker(LambdaTrackerParameters(**defaults | params), 0.01, wired)
    block.pv, block.sp = np.array(pv, float), np.array(sp, float)
    block.step(0.0, 0.01)
    return block


def test_the_examples_reference_is_the_steady_profile_with_the_jackets_at_510_kelvin():
    plant = TubularReactor(TubularReactorParameters(jackets=[(0.2, 0.4), (0.7, 0.9)]))
    plant.jacket = np.full(2, 510.0)
    plant.step(60)
    reference = scanrig.load(EXAMPLE).spec.tags["reference"].initial
    assert plant.temperature == pytest.approx(reference, abs=5e-4)


@pytest.mark.parametrize("delay", [0, 1])
def test_the_papers_layout_brings_the_whole_profile_within_lambda(delay):
    trace = run("distributed", settings={"scenario.delay_scans": delay})
    assert 1.38 <= round(trace["zone_error"][-1], 2) <= 1.45
    assert 2.00 <= round(whole_norm(trace)[-1], 2) <= 2.09
    assert whole_norm(trace)[100:].max() <= 3
    assert 8.9 <= round(trace["gain"][-1], 1) <= 9.5


def test_two_noisy_sensors_and_two_jackets_do_as_well():
    trace = run()
    settled = trace["zone_error"][-500:]
    assert 1.54 <= settled.max() <= 1.60
    assert 1.38 <= settled.mean() <= 1.45
    assert 1.97 <= whole_norm(trace)[-1] <= 2.06
    assert 8.9 <= trace["gain"][-1] <= 9.5
    assert not trace["alarm.tracker.infeasible"].any()


def test_without_adaptation_the_whole_profile_stays_outside_lambda():
    trace = run("distributed", "fixed-gain")
    assert trace["zone_error"][-1] == pytest.approx(2.58, abs=5e-3)
    assert whole_norm(trace)[-1] == pytest.approx(3.71, abs=5e-3)
    assert (trace["gain"] == 3).all()


def test_the_papers_fixed_gain_tracks_by_banging_between_the_limits():
    settings = {f"blocks.tracker.params.{key}": 16e6 for key in ("initial_gain", "max_gain")}
    trace = run("distributed", "fixed-gain", settings=settings | {"scenario.delay_scans": 1})
    assert 0.35 <= trace["zone_error"][-500:].max() <= 0.41
    assert 0.40 <= whole_norm(trace)[-500:].max() <= 0.44
    assert np.isin(trace["jackets"], (470, 520)).mean() > 0.99


def test_the_papers_reference_is_infeasible_and_raises_the_alarm():
    trace = run("distributed", "infeasible")
    assert trace["zone_error"][-1] == pytest.approx(13.38, abs=5e-3)
    assert whole_norm(trace)[-1] == pytest.approx(23.00, abs=5e-3)
    assert trace["jackets"][-1] == pytest.approx(520)
    assert trace["gain"].max() == pytest.approx(CAP)
    assert trace["alarm.tracker.infeasible"][100:].all()


def test_without_the_cap_the_gain_grows_by_97_in_every_second():
    gain = run("distributed", "infeasible", settings={"blocks.tracker.params.max_gain": 1e9})[
        "gain"
    ]
    assert gain[-1] - gain[-101] == pytest.approx(97, abs=0.5)


def test_at_a_tenth_of_the_flow_500_kelvin_is_reached_at_the_cap():
    trace = run("distributed", "slow-flow")
    assert trace["zone_error"][-1] == pytest.approx(0.45, abs=5e-3)
    assert whole_norm(trace)[-1] == pytest.approx(1.69, abs=5e-3)
    assert whole_norm(trace)[250:].max() <= 3
    assert trace["gain"][-1] == pytest.approx(CAP)
    assert not trace["alarm.tracker.infeasible"][250:].any()


def test_each_sensor_weighs_by_the_part_of_its_zone_that_is_nearest_to_it():
    layout = {"zones": [(0, 0.4), (0.6, 0.7)], "sensors": [0.05, 0.15, 0.5, 0.65]}
    block = stepped([1, 2, 99, 3], 0, 4, **layout)
    assert block.error**2 == pytest.approx(0.1 * 1 + 0.3 * 4 + 0.1 * 9)
    assert block.out == pytest.approx([-2, -4, 0, -6])


def test_a_jacket_answers_the_mean_error_of_its_measured_part_or_else_stays_at_its_bias():
    layout = {"zones": [(0, 0.4)], "sensors": [0.05, 0.15], "jackets": [(0, 0.5), (0.5, 1)]}
    block = stepped([1, 5], 0, 2, bias=[10, 20], **layout)
    assert block.out == pytest.approx([10 - 2 * (0.25 * 1 + 0.75 * 5), 20])


@pytest.mark.parametrize(
    ("sp", "params", "at_sensors"),
    [
        (7, {}, [7, 7]),
        ([1, 9], {}, [1, 9]),
        ([0, 2, 4, 8], {}, [1, 6]),
        ([0, 8], {"sp_positions": [0, 1]}, [2, 6]),
    ],
)
def test_the_reference_is_a_number_or_any_profile(sp, params, at_sensors):
    assert stepped([0, 0], sp, 2, **params).out / 2 == pytest.approx(at_sensors)


def test_one_sensor_and_one_jacket_may_be_plain_numbers():
    assert stepped(1, 4, None).out == 6.0


def test_the_gain_grows_only_with_the_error_beyond_lambda_even_in_saturation():
    assert stepped([0], 3, 1).adapted == 0
    saturated = stepped([0], 33, 1)
    assert saturated.out == [50]
    assert saturated.adapted == pytest.approx(0.01 * 0.9 * 30**2)


def test_in_manual_the_gain_rests_and_auto_starts_from_the_operators_settings():
    events = [
        {"at": 0, "set": {"jackets": [470, 475]}},
        {"at": 3, "set": {"tracker.mode": "auto"}},
    ]
    trace = run(settings={"blocks.tracker.mode": "manual", "scenario.events": events})
    assert (trace["gain"][:301] == 3).all()
    assert trace["jackets"][300] == pytest.approx([470, 475])
    assert np.abs(np.diff(trace["jackets"][:310], axis=0)).max() < 2
    assert trace["zone_error"][-100:].max() <= 3


def test_a_broken_sensor_gives_the_safe_jackets_and_control_resumes_from_them():
    fault = {"kind": "wire_break", "tag": "temperatures", "duration": 2}
    settings = {"scenario.events": [{"at": 5, "fault": fault}]}
    last = run(settings=settings)["jackets"]
    assert last[700] == pytest.approx(last[499], abs=0.5), "the example has resume = last"
    trace = run(settings=settings | {"tags.jackets.resume": "safe"})
    assert trace["jackets"][500:701] == pytest.approx(470)
    assert trace["gain"][700] == trace["gain"][499]
    assert whole_norm(trace)[-1] <= 3


def test_an_operator_can_take_the_gain_back_to_its_start():
    events = [{"at": 2, "set": {"tracker.adapted": 0}}]
    gain = run(settings={"scenario.events": events, "scenario.duration": 3})["gain"]
    assert gain[199] > 8
    assert gain[200] == 3


@pytest.mark.parametrize(
    ("key", "value", "reason"),
    [
        ("zones", [[0.2, 0.75], [0.7, 0.9]], r"zones: \[0.2, 0.75\] and \[0.7, 0.9\] overlap"),
        ("jackets", [[0.2, 0.75], [0.7, 0.9]], "jackets: .* overlap"),
        ("zones", [[0.2, 0.4], [0.7, 1.9]], "within 0 to 1"),
        ("zones", [[0.2, 0.4], [0.5, 0.6]], r"no sensor lies in \[0.5, 0.6\]"),
        ("sensors", [0.3], "1 positions, but pv has 2"),
        ("sensors", [0.8, 0.3], "must rise"),
        ("jackets", [[0.2, 0.4]], "1 zones, but out has 2"),
        ("jackets", [[0, 0.1], [0.5, 0.6]], "none would ever move"),
        ("bias", 20, "outside the output's range, 470 to 520"),
        ("bias", [480, 480, 480], "one for each jacket"),
        ("initial_gain", 16e6, "above the cap.*38.46"),
    ],
)
def test_settings_that_cannot_work_are_refused_at_load(key, value, reason):
    with pytest.raises(InputError, match=reason):
        scanrig.load(EXAMPLE, settings={f"blocks.tracker.params.{key}": value})

"""The example and its variants against figures from an independent implementation."""

import numpy as np
import pytest
from scipy.special import betainc

import scanrig
from scanrig.project.examples import FOLDER

FROM_Y = FOLDER / "diffusion-mpc" / "from-y.toml"
LASTING = FOLDER / "diffusion-mpc" / "lasting-disturbance.toml"
PULSE = [{"at": 0.4, "disturb": {"d": -0.4}}, {"at": 0.6, "disturb": {"d": 0.0}}]

CALM = {"scenario.events": []}
NO_BOX = {"tags.u.range": [-100, 100]}
FEEDFORWARD = {"blocks.mpc.params.feedback": "none"}
SHORT = {"blocks.mpc.params.horizon": 0.1}
STEP = {
    "blocks.mpc.params.transition": "step",
    "tags.setpoint.initial": 1.0,
    "scenario.events": [{"at": 0.1, "set": {"setpoint": 2.0}}, *PULSE],
}


def simulate(overlays=(), settings=None):
    return scanrig.Simulation(scanrig.load("diffusion-mpc", overlays, settings), seed=1).run()


def figures(trace):
    """The largest distance from the polynomial, y(1) and y(1.5)."""
    y = trace["plant.y"]
    return np.abs(y - 1 - betainc(12, 12, np.minimum(trace.time, 1))).max(), y[200], y[300]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        pytest.param(CALM | NO_BOX | FEEDFORWARD, (0.0041, 1.9983, 1.9974), id="nominal, open"),
        pytest.param(CALM | NO_BOX, (0.0033, 1.9996, 1.9992), id="nominal"),
        pytest.param(NO_BOX | FEEDFORWARD, (0.1930, 2.1196, 2.1743), id="disturbance, open"),
        pytest.param(NO_BOX, (0.1810, 2.0105, 1.9995), id="disturbance"),
        pytest.param(CALM | FEEDFORWARD, (0.6951, 1.5169, 1.3049), id="box, open"),
        pytest.param(CALM, (0.0636, 1.9946, 1.9990), id="box"),
        pytest.param({}, (0.1296, 2.0078, 1.9995), id="the example"),
        pytest.param(SHORT, (0.0406, 1.9951, 1.9988), id="short horizon"),
        pytest.param(STEP, (0.2790, 1.9971, 1.9991), id="step"),
        pytest.param(STEP | SHORT, (0.2674, 1.9882, 1.9982), id="step, short horizon"),
    ],
)
def test_the_transition_matches_the_reference_figures(settings, expected):
    trace = simulate(settings=settings)
    assert figures(trace) == pytest.approx(expected, abs=0.0005)
    assert not trace["alarm.mpc.solve_failed"].any()


def test_the_example_follows_the_polynomial_within_its_box_and_raises_no_alarm():
    trace = simulate()
    assert trace["reference"] == pytest.approx(1 + betainc(12, 12, np.minimum(trace.time, 1)))
    assert (trace["u"].min(), trace["u"].max()) == pytest.approx((-4, 4))
    assert not [event for event in trace.events if event.kind == "alarm"]


def test_measurements_that_are_one_scan_old_raise_the_largest_error():
    trace = simulate(settings={"blocks.mpc.delayed": ["y", "profile"]})
    # The first scan has no measurement yet, so the plan starts with the second.
    error = (trace["plant.y"] - trace["reference"])[1:]
    assert np.abs(error).max() == pytest.approx(0.139, abs=0.003)


def test_outputs_that_are_one_scan_late_lower_it():
    trace = simulate(settings={"scenario.delay_scans": 1})
    assert figures(trace) == pytest.approx((0.127, 2.008, 1.9995), abs=0.001)


def test_the_kalman_filter_on_y_alone_matches_the_reference_figures():
    trace = simulate([FROM_Y], {"blocks.mpc.params.offset_removal": False})
    assert figures(trace) == pytest.approx((0.131, 2.007, 2.000), abs=0.001)


def test_the_variant_from_y_needs_no_other_sensor():
    broken = [{"at": 0, "fault": {"kind": "wire_break", "tag": "profile"}}, *PULSE]
    trace = simulate([FROM_Y], {"scenario.events": broken})
    assert figures(trace) == pytest.approx((0.127, 1.972, 1.999), abs=0.001)
    assert trace["estimate"][-1] == pytest.approx(trace["plant.sensors"][-1], abs=0.005)


def test_a_lasting_disturbance_leaves_an_offset_with_the_papers_controller():
    assert simulate([LASTING])["plant.y"][-1] == pytest.approx(2.23, abs=0.003)


def test_the_disturbance_estimate_removes_that_offset_through_noise_and_delay():
    trace = simulate([LASTING, FROM_Y], {"plant.noise.y": 0.002, "scenario.delay_scans": 1})
    settled = trace.time > 2
    assert trace["plant.y"][settled] == pytest.approx(2, abs=0.003)
    assert trace["disturbance"][settled].mean() == pytest.approx(-0.4, abs=0.005)


@pytest.mark.parametrize("feedback", ["profile", "output"])
def test_a_wrong_model_leaves_no_offset_either(feedback):
    wrong = {"plant.params.reaction": [1.2, 0.2], "plant.params.transfer": 0.9}
    wrong |= {"blocks.mpc.params.feedback": feedback, "scenario.duration": 4}
    assert simulate([FROM_Y], CALM | wrong)["plant.y"][-1] == pytest.approx(2, abs=1e-4)


def test_the_gevrey_transition_needs_about_half_the_input():
    trace = simulate(settings=CALM | NO_BOX | {"blocks.mpc.params.transition": "gevrey"})
    assert trace["plant.y"] == pytest.approx(trace["reference"], abs=0.003)
    assert trace["u"].max() == pytest.approx(4.7, abs=0.1)

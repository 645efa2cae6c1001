"""The examples against figures from independent implementations."""

import numpy as np
import pytest

import scanrig
from scanrig.project.examples import FOLDER

pytestmark = pytest.mark.slow


def figures(example, overlays=(), settings=None):
    """The largest error after t = 15 and after t = 38, and the mean velocity after 38."""
    files = [FOLDER / example / f"{name}.toml" for name in overlays]
    trace = scanrig.Simulation(scanrig.load(example, files, settings), seed=1).run()
    time = trace.time / (60 if example.startswith("plug-flow") else 1)
    error = np.abs(trace["plant.outlet"] - trace["reference"])
    return error[time >= 15].max(), error[time >= 38].max(), trace["velocity"][time >= 38].mean()


# The reactor's velocity still swings at the end, so its mean over two minutes
# depends on the phase, which the method of integration shifts.
@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize(
    ("example", "early", "late", "velocity"),
    [
        ("heat-exchanger-zd", 5e-3, 1e-3, pytest.approx(1.656, abs=1e-3)),
        ("heat-exchanger-zgd", 0.12, 5e-3, pytest.approx(1.657, abs=1e-3)),
        ("plug-flow-zd", 1e-3, 1e-4, pytest.approx(0.931, abs=2e-3)),
        ("plug-flow-zgd", 3e-3, 1e-4, pytest.approx(0.925, abs=2e-3)),
    ],
)
def test_the_papers_examples_follow_their_reference(example, early, late, velocity, delay):
    after_15, after_38, mean = figures(example, settings={"scenario.delay_scans": delay})
    assert after_15 <= early
    assert after_38 <= late
    assert mean == velocity


@pytest.mark.parametrize(
    "plant",
    [
        {},
        {"heat_transfer": 1.8},
        {"heat_transfer": 2.2},
        {"flow_factor": 0.9},
        {"flow_factor": 1.1},
    ],
    ids=str,
)
def test_the_exchanger_needs_one_sensor_and_only_a_rough_model(plant):
    after_15, after_38, _ = figures("heat-exchanger-outlet-only", settings={"plant.params": plant})
    assert after_15 <= 0.015
    assert after_38 <= 2e-3


def reactors_off_by(factor):
    rates = {"rate_1": 3e12 * factor, "rate_2": 8e11 * factor}
    return rates, {"heat_transfer": 2e4 * factor}, {"flow_factor": factor}


@pytest.mark.parametrize("overlays", [[], ["zgd"]], ids=["zd", "zgd"])
@pytest.mark.parametrize("plant", [{}, *reactors_off_by(0.9), *reactors_off_by(1.1)], ids=str)
def test_the_reactor_needs_one_sensor_and_only_a_rough_model(plant, overlays):
    after_15, after_38, _ = figures("plug-flow-outlet-only", overlays, {"plant.params": plant})
    assert after_15 <= 0.03
    assert after_38 <= 0.01


def test_a_source_term_from_the_project_file_controls_a_process_that_it_only_resembles():
    after_15, after_38, _ = figures("heat-exchanger-outlet-only", ["own-source"])
    assert after_15 <= 0.015
    assert after_38 <= 2e-3


def test_beyond_the_peak_of_the_yield_the_flow_latches_at_its_limit_and_an_alarm_says_so():
    settings = {
        "plant.params.initial_velocity": 3,
        "tags.velocity.initial": 3,
        "tags.setpoint.initial": 0.3,
        "scenario.events": [{"at": "1min", "set": {"flow.mode": "auto"}}],
        "scenario.duration": "10min",
    }
    trace = scanrig.Simulation(scanrig.load("plug-flow-zd", settings=settings)).run()
    assert trace["velocity"][-100:] == pytest.approx(5)
    assert trace["plant.outlet"][-1] > 0.4
    assert trace["alarm.flow.at_limit"][-1]

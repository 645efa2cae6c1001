import json

import numpy as np
import pytest
from scipy import signal, special

import scanrig
from scanrig_plants.transfer_function import TransferFunction, TransferFunctionParameters


def plant(**params):
    return TransferFunction(TransferFunctionParameters(**params))


def drive(process, inputs, steps):
    outputs = []
    for value, dt in zip(inputs, steps, strict=True):
        process.input = value
        process.step(dt)
        outputs.append(process.output)
    return np.array(outputs)


@pytest.mark.parametrize("dead_time", [0, 0.3, 2, 7.7])
@pytest.mark.parametrize(
    ("params", "above", "below"),
    [
        ({"lags": [5, "2s", 0]}, [1], [10, 7, 1]),
        ({"denominator": [4, 0.4, 1]}, [1], [4, 0.4, 1]),
        ({"numerator": [-3, 1], "denominator": [0, 6, 5, 1]}, [-3, 1], [6, 5, 1]),
        ({"denominator": [2, 1, 0]}, [1], [2, 1, 0]),
        ({"denominator": [50, -1]}, [1], [50, -1]),
        ({"numerator": [8, 1], "denominator": [2, 1]}, [8, 1], [2, 1]),
    ],
    ids=["lags", "oscillating", "inverse response", "integrating", "unstable", "lead"],
)
def test_uneven_steps_of_a_random_input_match_scipy(params, above, below, dead_time):
    random = np.random.default_rng(1)
    inputs, tenths = random.normal(size=60), random.integers(1, 25, 60)
    process = plant(gain=-1.5, dead_time=dead_time, input_at_rest=40, output_at_rest=20, **params)
    fine = np.r_[np.zeros(round(10 * dead_time)), np.repeat(inputs, tenths), 0]
    system = signal.StateSpace(*signal.tf2ss(-1.5 * np.array(above), below))
    states = signal.lsim(system, fine, np.arange(len(fine)) / 10, interp=False)[2]
    # A scan samples just before a change that arrives at that very time.
    ends = np.cumsum(tenths)
    expected = states.reshape(len(fine), -1)[ends] @ system.C[0] + system.D[0] * fine[ends - 1]
    assert drive(process, 40 + inputs, tenths / 10) == pytest.approx(20 + expected, abs=1e-9)


def test_twenty_equal_lags_give_the_gamma_distribution():
    outputs = drive(plant(lags=[1000] * 20), np.ones(50), np.full(50, 1000))
    assert outputs == pytest.approx(special.gammainc(20, np.arange(1, 51)), abs=1e-12)


def test_a_lag_far_below_the_step_is_stable():
    outputs = drive(plant(denominator=[1e-4, 100 + 1e-6, 1]), np.ones(5), np.full(5, 60))
    assert outputs == pytest.approx(1 - np.exp(-0.6 * np.arange(1, 6)), abs=1e-6)


def test_a_dead_time_of_whole_scans_never_slips_by_rounding():
    outputs = drive(plant(dead_time=0.3), np.arange(1.0, 20_001), np.full(20_000, 0.1))
    assert list(outputs) == [0, 0, 0, *range(1, 19_998)]


def test_a_snapshot_holds_the_changes_on_their_way():
    first, second = (plant(lags=[3], dead_time=4.5) for _ in range(2))
    drive(first, [1, 5, 2], [1] * 3)
    second.restore(json.loads(json.dumps(first.snapshot())))
    assert list(drive(first, [0] * 9, [1] * 9)) == list(drive(second, [0] * 9, [1] * 9))
    assert second.output > 0


def test_the_example_rides_out_a_load_and_a_change_of_the_process():
    run = scanrig.Simulation(scanrig.load("dead-time"))
    assert run.run()["plant.output"][-1] == pytest.approx(40, abs=0.2)
    before = run["plant.output"]
    run.disturb("gain", 0.8)
    run.disturb("dead_time", "10s")
    run.step()
    assert run["plant.output"] == pytest.approx(before, abs=0.1)
    trace = run.run("20min")
    assert trace["power"][-100:].mean() == pytest.approx(20 / 0.8 + 10, abs=0.2)


def test_a_plant_that_runs_away_ends_the_run():
    project = scanrig.load("dead-time", settings={"plant.params": {"denominator": [0.1, -1]}})
    with pytest.raises(scanrig.RunError, match="output is not finite"):
        scanrig.Simulation(project).run()


@pytest.mark.parametrize(
    ("params", "reason"),
    [
        ({"lags": [1], "denominator": [1, 1]}, "not both"),
        ({"denominator": [0, 0]}, "is zero"),
        ({"numerator": [1, 1]}, "run ahead of the input"),
        ({"lags": [-1]}, "a duration lies between"),
        ({"lags": [1] * 21}, "at most 20"),
        ({"dead_time": "30d"}, "limit of 1,000,000 scans"),
        ({"denominator": [1e-300, 1e300]}, "too far apart"),
    ],
)
def test_what_is_no_process_is_refused_with_the_reason(params, reason):
    with pytest.raises(scanrig.InputError, match=rf"plant\.params.*{reason}"):
        scanrig.Simulation(scanrig.load("dead-time", settings={"plant.params": params}))

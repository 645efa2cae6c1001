"""The cascade in closed loop: the reference figures, and what upsets do to it."""

import numpy as np
import pytest

import scanrig
from scanrig.project.examples import FOLDER
from scanrig_plants.jacketed_reactor import JacketedReactor, JacketedReactorParameters
from tests.racks import Rack

pytestmark = pytest.mark.slow

SEEDS = (1, 2, 3)
SMALL_STEPS = FOLDER / "batch-reactor" / "small-steps.toml"


def run(example, *overlays, seed=1):
    return scanrig.Simulation(scanrig.load(example, overlays), seed=seed).run()


def figures(*arguments, seed):
    return run(*arguments, seed=seed).metrics()["temperature"]


def scenario(duration, *events):
    return {"scenario": {"duration": duration, "events": list(events)}}


def starting_at(temp):
    return {"plant": {"params": {"initial_temp": temp}}, "tags": {"setpoint": {"initial": temp}}}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_batch_reactor_meets_its_figures_and_settles_in_half_the_time_of_pi(seed):
    ours, pi = figures("batch-reactor", seed=seed), figures("batch-reactor-pi", seed=seed)
    assert ours["rms"] <= 5.55
    assert ours["switches"] <= 24
    assert ours["travel"] <= 36
    assert ours["overshoot"] <= 0.3
    assert len(ours["steps"]) == len(pi["steps"]) == 6
    settling = [sum(step["settling"] for step in each["steps"]) for each in (ours, pi)]
    assert settling[0] <= settling[1] / 2


@pytest.mark.parametrize("seed", SEEDS)
def test_on_small_steps_the_cascade_beats_pi_in_error_and_valve_travel(seed):
    ours = figures("batch-reactor", SMALL_STEPS, seed=seed)
    pi = figures("batch-reactor-pi", SMALL_STEPS, seed=seed)
    assert ours["rms"] / pi["rms"] <= 0.88
    assert ours["travel"] / pi["travel"] <= 0.72


@pytest.mark.parametrize(("seed", "delay"), [(1, 0), (2, 0), (3, 1)])
def test_the_bioreactor_settles_in_time_and_holds_its_band(seed, delay):
    trace = run("bioreactor", {"scenario": {"delay_scans": delay}}, seed=seed)
    down, up = trace.metrics()["temperature"]["steps"]
    assert down["settling"] <= 50 * 60
    assert up["settling"] <= 20 * 60
    assert np.abs(trace["plant.core_temp"] - 37)[trace.time >= 240 * 60].max() <= 0.2
    assert 19.9 <= trace["plant.jacket_temp"].min() <= trace["plant.jacket_temp"].max() <= 42


@pytest.mark.parametrize("load", [20, 100])
def test_the_bioreactor_holds_its_band_through_link_losses_of_up_to_a_minute(load):
    losses = [
        {"at": 300 * number, "fault": {"kind": "link_loss", "duration": seconds}}
        for number, seconds in enumerate((60, 1, 60, 5, 60, 30, 60, 60, 60), 1)
    ]
    trace = run("bioreactor", scenario("1h", {"at": 0, "disturb": {"load": load}}, *losses))
    assert np.isnan(trace["core_temp"]).sum() >= 390
    assert np.abs(trace["plant.core_temp"] - 37).max() <= 0.2


@pytest.mark.parametrize("warm", [True, False], ids=["warm", "cold"])
@pytest.mark.parametrize("shut", [True, False], ids=["valves shut", "valves left"])
def test_the_bioreactor_holds_its_band_through_restarts_of_a_minute(warm, shut):
    project, noise = scanrig.load("bioreactor"), np.random.default_rng(1)
    plant = JacketedReactor(JacketedReactorParameters(**project.spec.plant.params))
    plant.load, rack, errors = 100.0, Rack(project.new_program()), []
    for second in range(3600):
        if second % 400 < 340:
            sensed = {
                t: getattr(plant, t) + noise.normal(0, 0.02) for t in project.spec.plant.noise
            }
            outputs = rack.scan(**sensed).outputs
        elif second % 400 == 340:
            outputs = project.spec.safe_outputs() if shut else outputs
            rack = rack.restarted() if warm else Rack(project.new_program())
        for port, tag in project.spec.plant.inputs.items():
            setattr(plant, port, outputs[tag])
        plant.step(1.0)
        errors.append(abs(plant.core_temp - 37))
    assert max(errors) <= 0.2


def test_a_lost_poll_in_the_middle_of_a_step_costs_less_than_two_minutes():
    blip = {"at": 200, "fault": {"kind": "link_loss", "duration": 1}}
    clean, upset = (
        run("batch-reactor", scenario("30min", *events))["plant.core_temp"]
        for events in ([], [blip])
    )
    assert 200 < np.argmax(upset > 19.5) < np.argmax(clean > 19.5) + 120
    assert upset.max() <= 20.3


@pytest.mark.parametrize("force", [{"hot_valve": False}, {"valve": 0}], ids=["medium", "valve"])
@pytest.mark.parametrize("example", ["bioreactor", "batch-reactor", "batch-reactor-pi"])
def test_after_an_hour_under_an_interlock_a_step_is_no_worse_than_a_fresh_one(example, force):
    # A step this small leaves the outer loop off its own limits, where windup would be worst.
    def overshoot_and_error(tripped, duration):
        trip = {
            "tags": {"trip": {"initial": tripped, "writable": True}},
            "interlocks": {"trip": {"when": "trip", "force": force}},
            "plant": {"params": {"loss": 0}},
        }
        if example.endswith("-pi"):
            trip["blocks"] = {"jacket": {"params": {"bias": 35}}}
        events = {"at": 0, "set": {"setpoint": 36}}, {"at": "1h", "set": {"trip": False}}
        trace = run(example, starting_at(35), trip, scenario(duration, *events))
        core = trace["plant.core_temp"]
        assert not tripped or core[:3600].max() < 35.1
        return core.max() - 36, abs(core[-1] - 36)

    fresh_overshoot, fresh_error = overshoot_and_error(False, "1h")
    overshoot, error = overshoot_and_error(True, "2h")
    assert overshoot <= max(fresh_overshoot, 0) + 0.1
    assert error <= fresh_error + 0.2


def test_an_exotherm_that_locks_out_glycol_raises_the_alarm_and_a_normal_batch_does_not():
    runaway = scenario("30min", {"at": "5min", "fault": {"kind": "exotherm", "value": 120}})
    trace = run("batch-reactor", starting_at(22), runaway)
    assert trace["glycol_valve"].any()
    assert not trace["glycol_valve"][trace["core_temp"] >= 30].any()
    assert trace["alarm.selector.cooling_locked_out"][-1]
    turn = scenario("1h", {"at": 0, "set": {"setpoint": 100}}, {"at": 300, "set": {"setpoint": 10}})
    assert not run("batch-reactor", starting_at(60), turn)[
        "alarm.selector.cooling_locked_out"
    ].any()

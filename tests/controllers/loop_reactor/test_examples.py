import numpy as np
import pytest

import scanrig
from scanrig.project.examples import FOLDER

pytestmark = pytest.mark.slow

PAPER, LEAN = (FOLDER / "loop-reactor" / name for name in ("paper.toml", "lean-feed.toml"))
# One step per scan gives the same closed loop as the example's five, in a third of the time.
QUICK = {"plant": {"params": {"max_step": 10}}}


def run(example, *overlays, duration=None):
    return scanrig.Simulation(scanrig.load(example, overlays)).run(duration)


def tuned(**params):
    return {"blocks": {"velocity": {"params": params}}}


def first_time(trace, condition):
    assert condition.any()
    return trace.time[np.argmax(condition)]


def test_the_example_finds_its_pulse_from_outside_the_window():
    trace = run("loop-reactor")
    assert trace.time[-1] == 1e5
    assert trace["switch_velocity"][0] == 1.36e-3
    assert trace["switch_velocity"][-1] == pytest.approx(1.22e-3, abs=0.0001e-3)
    assert trace["front_temp"][-1] == pytest.approx(-4.4532, abs=1e-3)
    assert trace["plant.conversion"].min() > 0.99
    assert not [event for event in trace.events if event.kind == "alarm"]


@pytest.mark.parametrize("period", [400, 800])
def test_the_example_finds_it_with_rarer_samples(period):
    trace = run("loop-reactor", QUICK, tuned(sample_period=period))
    assert trace["switch_velocity"][-1] == pytest.approx(1.22e-3, abs=0.0001e-3)


@pytest.mark.parametrize(("period", "velocity"), [(100, 1.2501e-3), (400, 1.2506e-3)])
def test_the_papers_case_converges(period, velocity):
    trace = run("loop-reactor", PAPER, QUICK, tuned(sample_period=period))
    assert trace["switch_velocity"][-1] == pytest.approx(velocity, abs=0.0001e-3)


def test_the_papers_case_dies_at_one_sample_per_lap_and_the_velocity_freezes():
    trace = run("loop-reactor", PAPER, tuned(sample_period=800), duration=25_000)
    died = first_time(trace, trace["plant.conversion"] < 0.5)
    assert 20_800 < died <= 21_600
    assert first_time(trace, trace["alarm.reaction.extinct"] == 1) == died
    assert np.ptp(trace["switch_velocity"][trace.time >= died]) == 0


def test_the_example_survives_a_lean_feed_that_kills_the_papers_case():
    assert run("loop-reactor", LEAN, QUICK)["plant.conversion"].min() > 0.99
    assert run("loop-reactor", PAPER, LEAN, QUICK, duration=5e4)["plant.conversion"][-1] < 0.5


@pytest.mark.parametrize(
    ("units", "duration", "velocity"),
    [(3, 8e4, 1.2080e-3), (6, None, 1.2139e-3), (10, 3e4, 1.2184e-3)],
)
def test_the_ring_settles(units, duration, velocity):
    size = {
        "tags": {"thermocouples": {"length": units}, "feed_port": {"range": [1, units]}},
        "blocks": {"sequencer": {"params": {"units": units}}},
        "plant": {"params": {"units": units}},
    }
    trace = run("loop-reactor-ring", size, duration=duration)
    late = trace.time > 0.75 * trace.time[-1]
    assert trace["switch_velocity"][late].mean() == pytest.approx(velocity, abs=0.0005e-3)
    assert trace["front_temp"][late].mean() == pytest.approx(-3.8065, abs=0.02)
    assert trace["plant.conversion"][late].mean() > 0.99
    assert not trace["extinct"].any()


def test_the_ring_dies_without_feedback_and_its_thermocouples_raise_the_alarm():
    trace = run("loop-reactor-ring", tuned(gain=0), duration=6200)
    died = first_time(trace, trace["plant.conversion"] < 0.5)
    assert trace["plant.conversion"][-1] < 0.5
    assert died <= first_time(trace, trace["alarm.reaction.extinct"] == 1) < died + 800


def test_the_ring_keeps_turning_and_burning_while_its_thermocouples_are_broken():
    simulation = scanrig.Simulation(scanrig.load("loop-reactor-ring", [tuned(initial=1.214e-3)]))
    simulation.run(1000)
    velocity = simulation["switch_velocity"]
    simulation.fault("wire_break", "thermocouples", duration=2000)
    trace = simulation.run(4000)
    blind = np.isnan(trace["switch_velocity"])
    switches = np.count_nonzero(np.diff(trace["feed_port"][blind]))
    assert switches == pytest.approx(2000 * 6 * velocity, abs=1)
    assert trace["switch_velocity"][np.flatnonzero(blind)[-1] + 1] == velocity
    assert trace["plant.conversion"].min() > 0.9

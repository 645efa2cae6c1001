from functools import cache

import numpy as np
import pytest
from scipy.linalg import eigvals
from scipy.signal import cont2discrete

import scanrig
from scanrig.project.examples import FOLDER
from scanrig_controllers.design.choice import design_for
from scanrig_controllers.design.pulses import growth_rate

PAPER = FOLDER / "loop-reactor" / "paper.toml"


@cache
def papers_case(*settings):
    return design_for(scanrig.load("loop-reactor", [PAPER], settings))


def sampled_every(period):
    return papers_case(f"blocks.velocity.params.sample_period={period}")


def test_the_window_ends_where_the_pulse_loses_its_stability():
    design = sampled_every(100)
    assert design.window == pytest.approx((1.1826e-3, 1.2779e-3), abs=0.0002e-3)
    for pulse in (design.pulses[0], design.pulse, design.pulses[-1]):
        dense = eigvals(design.model.jacobian(*pulse)[0].toarray()).real.max()
        assert growth_rate(design.model, pulse) == pytest.approx(dense, abs=1e-9)
        assert (dense < -5e-5) if pulse is design.pulse else (abs(dense) < 1e-7)


@pytest.mark.parametrize(
    ("period", "radius", "alpha", "gain"),
    [(100, 0.99693, 0.803, 5.5e-5), (400, 0.98830, 0.717, 3.5e-5), (800, 0.97799, 0.631, 3.3e-5)],
)
def test_the_sampled_loop_has_its_reference_figures(period, radius, alpha, gain):
    design = sampled_every(period)
    figures = design.figures()["at_setpoint"]
    assert figures["switch_velocity"] == pytest.approx(1.25e-3, abs=1e-8)
    assert figures["closed_loop_radius"] == pytest.approx(radius, abs=1e-5)
    assert figures["alpha"] == pytest.approx(alpha, abs=0.0005)
    assert figures["largest_stable_gain"] == pytest.approx(gain, abs=0.05e-5)
    assert not list(design.warnings())


def test_theorem_2_admits_sensors_from_0_005_to_0_06_and_not_at_0_07():
    design = sampled_every(10)
    assert design.admissible() == [(0.005, 0.06)]
    assert [place.admits(1) for place in design.places if place.position == 0.07] == [False]


def test_alpha_is_the_sum_of_poles_and_zeros_of_eq_4_12():
    loop = sampled_every(100).loop
    assert (loop.roots(0).sum() - loop.zeros().sum()).real / 2 == pytest.approx(loop.asymptote())


def test_the_reduced_loop_has_the_radius_of_scipys_full_discretisation():
    design = sampled_every(400)
    matrix, drive = design.model.jacobian(*design.pulse)
    sensor = design.model.sensor(0.0195)[None]
    g, d, *_ = cont2discrete((matrix.toarray(), drive[:, None], sensor, np.zeros((1, 1))), 400)
    closed = np.block([[g, d], [-design.largest_gain * sensor, np.ones((1, 1))]])
    assert np.abs(eigvals(closed)).max() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(("share", "grows"), [(0.9, False), (1.1, True)])
def test_the_simulated_loop_turns_unstable_at_the_largest_gain(share, grows):
    settings = {
        "blocks.velocity.params.gain": share * sampled_every(100).largest_gain,
        "blocks.velocity.params.initial": 1.2501e-3,
    }
    trace = scanrig.Simulation(scanrig.load("loop-reactor", [PAPER], settings)).run(8000)
    swings = [np.ptp(part) for part in np.array_split(trace["switch_velocity"], 4)]
    assert (swings[3] > swings[1]) == grows


def test_a_ring_is_sampled_at_its_switches():
    design = design_for(scanrig.load("loop-reactor-ring"))
    assert design.period == pytest.approx(1 / (6 * 1.25e-3), rel=1e-4)


def test_a_sensor_on_the_falling_side_takes_a_negative_gain():
    design = papers_case(
        "plant.params.sensor_position=0.98",
        "tags.setpoint.initial=-5",
        "blocks.velocity.params.gain=-1e-5",
    )
    assert design.largest_gain < -1e-5
    assert design.loop.radius(-1e-5) < 1
    assert design.admissible()[0][0] > 0.2


@pytest.mark.parametrize(
    ("setting", "warning"),
    [
        ("blocks.velocity.params.gain=1e-4", "unstable. Keep the gain short of 5.46e-05"),
        ("plant.params.heat_of_reaction=0.47", "No stable pulse reads the setpoint -3.8065"),
    ],
)
def test_it_warns_of_settings_that_lose_the_pulse(setting, warning):
    assert warning in " ".join(papers_case(setting).warnings())


def test_a_feed_that_cannot_burn_has_no_window():
    with pytest.raises(scanrig.RunError, match="no switch velocity keeps a pulse alive"):
        papers_case("plant.params.heat_of_reaction=0.05")

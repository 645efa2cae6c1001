import numpy as np
import pytest
from scipy.integrate import solve_bvp

from scanrig.core.component import Wire
from scanrig_plants.tubular_reactor import TubularReactor, TubularReactorParameters


def reactor(**params):
    return TubularReactor(TubularReactorParameters(**params))


def steady_by_scipy():
    """T, T', C and C' from the paper's equations, with the wall at 480 K."""

    def slopes(_, y):
        temp, temp_z, conc, conc_z = y
        rate = 0.83 * conc * np.exp(-15 / temp)
        heat = temp_z - 13 * rate + 1.3 * (temp - 480)
        return np.array([temp_z, heat / 0.25, conc_z, (conc_z + rate) / 0.25])

    def ends(first, last):
        inlet = 0.25 * first[1::2] + (460, 0.07) - first[::2]
        return np.array([*inlet, *last[1::2]])

    guess = np.tile([[470.0], [0], [0.05], [0]], 20)
    return solve_bvp(slopes, ends, np.linspace(0, 1, 20), guess, tol=1e-8).sol


def test_the_steady_profiles_converge_to_scipys_at_second_order():
    exact = steady_by_scipy()

    def error(cells):
        plant = reactor(cells=cells, max_step=1)
        plant.step(100)
        return np.abs(plant.fields - exact((np.arange(cells) + 0.5) / cells)[::2]).max(axis=1)

    errors = np.array([error(cells) for cells in (25, 50, 100)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(2, abs=0.05)
    assert errors[-1, 0] < 2e-3


def test_a_closed_tube_converges_to_its_analytic_transient_at_first_order():
    def error(step):
        plant = reactor(velocity=0, activation=0, max_step=step)
        plant.step(1.0)
        released = 13 * 0.83 * 0.07 * (np.exp(-0.83) - np.exp(-1.3)) / (1.3 - 0.83)
        return np.abs(plant.temperature - (480 - 20 * np.exp(-1.3) + released)).max()

    errors = np.array([error(step) for step in (0.02, 0.01, 0.005)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(1, abs=0.02)


def test_heat_balances_over_a_step_with_jackets_that_end_inside_cells():
    plant = reactor(jackets=[(0.205, 0.333), (0.7, 0.9)])
    plant.jacket = np.array([520.0, 470.0])
    before = plant.temperature + 13 * plant.concentration
    plant.step(0.01)
    after = plant.temperature + 13 * plant.concentration
    wall = 480 + 0.128 * 40 - 0.2 * 10
    gained = (460 + 13 * 0.07 - after[-1]) + 1.3 * (wall - plant.temperature.mean())
    assert (after - before).mean() / 0.01 == pytest.approx(gained, rel=1e-8)


def test_a_sensor_between_two_cells_reads_their_mean():
    plant = reactor(sensors=[0.3])
    plant.step(1)
    assert plant.measured == pytest.approx([plant.temperature[29:31].mean()])


def test_without_a_layout_the_jackets_share_the_tube_equally():
    plant = TubularReactor(TubularReactorParameters(), wired={"jacket": Wire("jackets", 2)})
    halves = reactor(jackets=[(0, 0.5), (0.5, 1)])
    for each in (plant, halves):
        each.jacket = np.array([470.0, 520.0])
        each.step(1)
    assert plant.temperature == pytest.approx(halves.temperature)


@pytest.mark.parametrize(
    ("params", "reason"),
    [
        ({"cells": 4}, "too coarse.*10 or more"),
        ({"mass_dispersion": 0.001}, "too coarse.*500 or more"),
        ({"jackets": [(0.2, 0.205)]}, "too coarse.*shorter than a cell"),
        ({"jackets": [(0.5, 0.9), (0.2, 0.6)]}, "overlap"),
        ({"jackets": [(0.4, 0.2)]}, "must run forwards"),
        ({"sensors": [1.2]}, "outside the tube"),
    ],
)
def test_a_layout_that_cannot_work_is_refused(params, reason):
    with pytest.raises(ValueError, match=reason):
        reactor(**params)

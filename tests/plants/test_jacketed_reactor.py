import math

import pytest
from scipy.integrate import solve_ivp

from scanrig_plants.jacketed_reactor import JacketedReactor, JacketedReactorParameters


def reactor(params=None, **members):
    plant = JacketedReactor(JacketedReactorParameters(**params or {}))
    for name, value in members.items():
        setattr(plant, name, value)
    return plant


def after(plant, seconds):
    plant.step(seconds)
    return plant.core_temp, plant.jacket_temp


@pytest.mark.parametrize("dt", [0.1, 1, 900])
def test_it_agrees_with_a_tight_solution_of_the_equations_at_any_step(dt):
    def slopes(time, state):
        core, jacket, valve = state
        medium = 140 + math.sin(math.tau * time / 600)
        wall = 1391.6 * (jacket - core)
        return [
            (wall - 3000 - 50 * (core - 22)) / (550 * 4200),
            (2 * 3500 * valve * (medium - jacket) - wall) / (84 * 3500),
            (0.6 - valve) / 10,
        ]

    exact = solve_ivp(slopes, (0, 900), [0, 0, 0], rtol=1e-10, atol=1e-10).y[:, -1]
    plant = reactor({"ripple": 1, "loss": 50, "valve_lag": 10}, valve=60, hot=True, load=-3000)
    for _ in range(round(900 / dt)):
        plant.step(dt)
    found = [plant.core_temp, plant.jacket_temp, plant.valve_position / 100]
    assert found == pytest.approx(exact, abs=1e-3)


def test_the_time_constants_are_the_papers():
    heavy_core = reactor({"mass": 1e12}, valve=100, hot=True)
    assert after(heavy_core, 35)[1] / after(heavy_core, 1e4)[1] == pytest.approx(0.632, abs=0.002)
    heavy_jacket = reactor({"jacket_mass": 1e12}, jacket_temp=1.0)
    assert after(heavy_jacket, 1660)[0] == pytest.approx(0.632, abs=0.002)


def test_with_no_medium_open_heat_is_conserved_however_long_the_step():
    mean = 100 * 84 * 3500 / (84 * 3500 + 550 * 4200)
    assert after(reactor(valve=100, jacket_temp=100.0), 1e7) == pytest.approx((mean, mean))


def test_the_papers_dose_cools_the_batch_by_ten_kelvin_once():
    plant = reactor({"initial_temp": 80, "heat_transfer": 1e-9}, dose=80, dose_temp=1.25)
    assert [after(plant, 1)[0] for _ in range(2)] == pytest.approx([70, 70])
    plant.load = 630 * 4200
    assert after(plant, 1)[0] == pytest.approx(71)


@pytest.mark.parametrize(("medium", "temp"), [("glycol", -25), ("cold", 5), ("hot", 140)])
def test_each_medium_brings_the_batch_to_its_temperature_unless_it_is_lost(medium, temp):
    assert after(reactor(valve=100, **{medium: True}), 4e4)[0] == pytest.approx(temp, abs=1e-3)
    assert after(reactor(valve=100, **{medium: True, f"{medium}_loss": 1}), 600) == (0, 0)


def test_fouling_takes_its_share_of_the_heat_transfer():
    fouled = reactor(valve=100, hot=True, fouling=0.5)
    halved = reactor({"heat_transfer": 1391.6 / 2}, valve=100, hot=True)
    assert after(fouled, 600) == pytest.approx(after(halved, 600), abs=1e-2)


def test_an_exotherm_heats_an_insulated_batch_at_its_rate():
    assert after(reactor(exotherm=60, fouling=1), 600) == pytest.approx((10, 0))

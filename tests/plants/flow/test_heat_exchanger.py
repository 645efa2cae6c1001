import math

import numpy as np
import pytest

from scanrig_plants.flow.heat_exchanger import HeatExchanger, HeatExchangerParameters


def exchanger(**params):
    return HeatExchanger(HeatExchangerParameters(**params))


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


def test_the_open_loop_outlet_is_3_1514_and_not_the_papers_3_0783():
    assert exchanger().outlet == pytest.approx(3.1514, abs=5e-5)


def test_the_steady_outlet_converges_to_the_exact_3_1606_at_first_order():
    exact = 5 * (1 - math.exp(-1))
    assert exact == pytest.approx(3.1606, abs=5e-5)
    errors = [abs(exchanger(cells=cells).outlet - exact) for cells in (50, 100, 200)]
    assert orders(errors) == pytest.approx(1, abs=0.02)


def test_a_transient_converges_to_the_method_of_characteristics_at_first_order():
    def error(cells):
        plant = exchanger(cells=cells)
        plant.velocity = 1.0
        plant.step(0.4)
        # What leaves now was at z = 0.6 when the flow halved, and has heated for 0.4 s since.
        return abs(plant.outlet - (5 - 5 * math.exp(-0.6) * math.exp(-2 * 0.4)))

    assert orders([error(cells) for cells in (50, 100, 200)]) == pytest.approx(1, abs=0.05)


def test_gradient_and_source_balance_at_rest():
    plant = exchanger()
    assert plant.source == pytest.approx(2 * (5 - plant.outlet))
    assert plant.velocity * plant.gradient == pytest.approx(plant.source)


@pytest.mark.parametrize("velocity", [0.0, -3.0])
def test_without_flow_the_tube_reaches_the_steams_temperature(velocity):
    plant = exchanger()
    plant.velocity = velocity
    plant.step(1e6)
    assert plant.profile == pytest.approx(5)


def test_a_very_long_step_ends_at_the_new_steady_state():
    plant = exchanger()
    plant.velocity = 7.0
    plant.step(1e9)
    assert plant.profile == pytest.approx(exchanger(initial_velocity=7).profile)


def test_fouling_acts_like_less_heat_transfer():
    plant = exchanger()
    plant.fouling = 0.25
    plant.step(10)
    assert plant.outlet == pytest.approx(exchanger(heat_transfer=1.5).outlet)


def test_a_flat_start_has_no_gradient():
    plant = exchanger(initial_flat=3.0783)
    assert (plant.outlet, plant.gradient) == (3.0783, 0)


@pytest.mark.parametrize(
    ("params", "needed"), [({"cells": 5}, 10), ({"cells": 20, "heat_transfer": 30}, 60)]
)
def test_a_grid_too_coarse_is_refused_with_the_cells_that_it_needs(params, needed):
    with pytest.raises(ValueError, match=f"too coarse.*set cells to {needed} or more"):
        exchanger(**params)

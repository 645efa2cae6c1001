import numpy as np
import pytest
from scipy.integrate import solve_ivp

from scanrig_plants.flow.plug_flow_reactor import PlugFlowReactor, PlugFlowReactorParameters


def reactor(**params):
    return PlugFlowReactor(PlugFlowReactorParameters(**params))


def parcel_after(minutes):
    """A, B and T of a parcel of feed, from the paper's equations and scipy's stiff solver."""

    def rates(_, x):
        a, b, temp = x
        arrhenius = np.exp(-2e4 / (1.987 * temp))
        first, second = 3e12 * arrhenius * a, 8e11 * arrhenius * b
        return -first, first - second, (4e4 * first + 2e5 * second + 1e4 * (350 - temp)) / 231

    return solve_ivp(rates, (0, minutes), (1, 0, 350), "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]


def outlet_of(plant):
    return np.array([plant.reactant[-1], plant.outlet, plant.temperature[-1]])


def test_the_open_loop_outlet():
    a, b, temp = outlet_of(reactor())
    assert (a, b) == pytest.approx((0.0413, 0.5207), abs=5e-5)
    assert temp == pytest.approx(354.00, abs=5e-3)


def test_the_steady_outlet_converges_to_scipys_at_first_order():
    exact = parcel_after(2.0)
    errors = np.array([abs(outlet_of(reactor(cells=n)) - exact) for n in (200, 400, 800)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(1, abs=0.1)


def test_a_transient_converges_to_scipys_at_first_order():
    def error(cells):
        plant = reactor(cells=cells)
        plant.velocity = 2.0
        plant.step(15)
        # What leaves now has moved 0.5 m in 0.25 min, and took 1.5 min to get there before.
        return abs(plant.outlet - parcel_after(1.75)[1])

    errors = np.array([error(cells) for cells in (200, 400, 800)])
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx(1, abs=0.1)


def test_the_yield_peaks_at_0_6157_near_1_95_where_the_gradient_changes_sign():
    below, peak, above = (reactor(initial_velocity=v) for v in (1.9, 1.95, 2.0))
    assert peak.outlet == pytest.approx(0.6157, abs=5e-5)
    assert peak.outlet > max(below.outlet, above.outlet)
    assert below.gradient < 0 < above.gradient


def test_a_runaway_keeps_the_balances_of_moles_and_heat():
    plant = reactor(heat_transfer=0)
    a, b, temp = plant.fields
    assert min(a.min(), b.min()) >= 0
    assert temp == pytest.approx(350 + (4e4 * (1 - a) + 2e5 * (1 - a - b)) / 231)
    assert temp[-1] == pytest.approx(350 + 2.4e5 / 231)


@pytest.mark.parametrize("jacket", [-50.0, 0.0, 500.0])
def test_any_jacket_temperature_leaves_the_state_finite(jacket):
    plant = reactor()
    plant.jacket_temp = jacket
    plant.step(600)
    assert plant.is_finite()


def test_a_grid_too_coarse_for_the_reaction_is_refused():
    with pytest.raises(ValueError, match="too coarse"):
        reactor(cells=20, initial_velocity=0.2)

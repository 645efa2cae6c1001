import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from scanrig_plants.diffusion_reaction import DiffusionReaction, DiffusionReactionParameters


def new_plant(**params):
    return DiffusionReaction(DiffusionReactionParameters(**params))


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def test_the_rates_match_the_reference_values():
    plant = new_plant(intervals=10)
    plant.u, plant.d = 3.0, -0.4
    rates = plant.rates(1 + np.linspace(0, 1, 11) ** 2)
    assert rates[[0, 5, 10]] == pytest.approx([8.5856, 2.604356, -8.878248], abs=1e-6)


def test_a_mode_of_the_linear_plant_decays_as_the_analytic_one_with_second_order_in_space():
    # θ = exp(νz/2) (cos ωz − ν/2ω sin ωz) has no gradient at z = 0; ω fits the end z = 1.
    nu, p, r = 0.8, 1.2, 1.0

    def mode(z, w):
        return np.exp(nu * z / 2) * (np.cos(w * z) - nu / (2 * w) * np.sin(w * z))

    w = brentq(lambda w: mode(1, w) - np.exp(nu / 2) * (w + nu**2 / (4 * w)) * np.sin(w), 2.5, 4.5)
    errors = []
    for n in (10, 20, 40):
        linear = {"storage": (p, 0), "diffusion": (1, 0), "reaction": (r, 0), "convection": nu}
        plant = new_plant(**linear, intervals=n, max_step=2e-4)
        plant.theta = start = mode(np.linspace(0, 1, n + 1), w)
        plant.step(0.1)
        exact = start * np.exp(0.1 * (r - w**2 - nu**2 / 4) / p)
        errors.append(np.abs(plant.profile - exact).max())
    assert orders(errors) == pytest.approx(2, abs=0.05)
    assert errors[-1] < 5e-4


def test_the_steady_profile_converges_to_scipys_with_second_order():
    def gradients(z, state):
        theta, flux = state
        slope = flux / (1 - 0.05 * theta)
        return slope, 0.1 * slope - (1 + 0.2 * theta) * theta

    exact = solve_ivp(gradients, (0, 1), (2, 0), t_eval=np.linspace(0, 1, 11), rtol=1e-11).y[0]
    errors = [
        np.abs(new_plant(initial_y=2, intervals=n).sensors - exact).max() for n in (10, 20, 40)
    ]
    assert orders(errors) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(("start", "order", "error"), [(0.1, 2.0, 1e-5), (0.0, 1.5, 3e-4)])
def test_the_integrator_converges_to_radau_with_second_order_and_less_across_a_jump_in_u(
    start, order, error
):
    def driven(**params):
        plant = new_plant(**params)
        plant.u, plant.d = 3.0, -0.4
        return plant

    peer, times = driven(), (start, start + 0.2)
    exact = solve_ivp(
        lambda _, x: peer.rates(x), (0, times[1]), peer.theta, "Radau", times, rtol=1e-8, atol=1e-9
    ).y
    errors = []
    for max_step in (0.005, 0.0025, 0.00125):
        plant = driven(max_step=max_step)
        plant.theta = exact[:, 0]
        plant.step(0.2)
        errors.append(np.abs(plant.profile - exact[:, 1]).max())
    assert orders(errors) == pytest.approx(order, abs=0.06)
    assert errors[0] < error


def test_what_is_stored_is_what_came_in_at_the_ends_and_from_the_reaction():
    plant = new_plant(max_step=0.001)
    plant.u, plant.d = 2.0, -0.4
    plant.step(0.05)

    def stored_and_inflow():
        theta = plant.profile
        ends = plant.u - theta[-1] - (1 - 0.05 * theta[0]) * plant.d - 0.1 * (theta[-1] - theta[0])
        made = np.trapezoid((1 + 0.2 * theta) * theta, dx=0.01)
        return np.trapezoid(1.2 * theta + 0.025 * theta**2, dx=0.01), ends + made

    history = [stored_and_inflow()]
    for _ in range(200):
        plant.step(0.001)
        history.append(stored_and_inflow())
    stored, inflow = np.transpose(history)
    assert stored[-1] - stored[0] == pytest.approx(np.trapezoid(inflow, dx=0.001), rel=1e-4)


def test_the_plant_rests_at_its_start_but_is_unstable():
    plant = new_plant()
    plant.u = -0.5636443
    plant.step(2.0)
    assert plant.y == pytest.approx(1, abs=1e-6)
    plant.theta = plant.theta + 0.01
    plant.step(3.0)
    assert plant.y > 1.02


@pytest.mark.parametrize("u", [4.0, -1e6, 1e6])
def test_a_runaway_stops_at_the_bounds(u):
    plant = new_plant()
    plant.u = u
    plant.step(4.0)
    assert np.abs(plant.profile).max() == 15


@pytest.mark.parametrize(
    ("params", "reason"),
    [
        ({"convection": 10, "intervals": 10}, "grid is too coarse"),
        ({"diffusion": (1, -0.1)}, '"diffusion" must be positive'),
        ({"storage": (0, 0)}, '"storage" must be positive'),
        ({"bounds": (1, -1)}, "low to high"),
        ({"initial_y": 16}, 'leaves "bounds"'),
    ],
)
def test_settings_that_cannot_work_are_refused(params, reason):
    with pytest.raises(ValueError, match=reason):
        new_plant(**params)

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import CubicSpline

from scanrig_controllers.flat_mpc.feedforward import parametrise, plan
from scanrig_controllers.flat_mpc.model import DiffusionModel, jacobian
from scanrig_controllers.flat_mpc.transitions import transition

MODEL = DiffusionModel(storage=(1.2, 0.05), diffusion=(1, -0.05), reaction=(1, 0.2), convection=0.1)
PARABOLA = 1 + np.linspace(0, 1, 11) ** 2


def test_the_rates_of_the_model_match_the_reference_values():
    rates = MODEL.linearise(PARABOLA, 3.0, -0.4).rates
    assert rates[[0, 5, 10]] == pytest.approx([8.5856, 2.604356, -8.878248], abs=1e-6)


def test_the_jacobian_matches_finite_differences():
    model = MODEL.model_copy(update={"transfer": 0.7})
    point = np.append(PARABOLA, (3.0, -0.4))

    def rates(x):
        return model.linearise(x[:11], x[11], x[12]).rates

    numeric = np.transpose(
        [(rates(point + d) - rates(point - d)) / 2e-6 for d in 1e-6 * np.eye(13)]
    )
    at = model.linearise(PARABOLA, 3.0, -0.4)
    exact = np.hstack((jacobian(at), np.zeros((11, 2))))
    exact[-1, 11], exact[0, 12] = at.by_input, at.by_disturbance
    assert exact == pytest.approx(numeric, abs=1e-6)


def test_the_steady_inputs_match_the_reference_values():
    assert [MODEL.steady(y)[-1] for y in (1, 2)] == pytest.approx([-0.562965, -1.486717], abs=1e-6)


def test_a_steady_state_with_a_disturbance_is_at_rest():
    model = MODEL.model_copy(update={"transfer": 0.7})
    steady = model.steady(2.0, -0.4)
    assert model.linearise(steady[:-1], steady[-1], -0.4).rates == pytest.approx(0, abs=1e-10)


def test_the_polynomial_feedforward_matches_the_reference_values():
    output = transition("polynomial", 200, 0.005, 12)[:, [100, 200, 300]]
    output[0] += 1
    assert parametrise(MODEL, output)[1] == pytest.approx(
        [4.035858, -3.189937, -1.427121], abs=1e-6
    )


def test_the_gevrey_transition_is_the_integral_of_its_bump():
    def area(end):
        return quad(lambda t: np.exp(-((t * (1 - t)) ** -1.1)), 0, end, epsabs=1e-13)[0]

    values = transition("gevrey", 200, 0.005, 12)[0, [40, 100, 200, 340]]
    assert values == pytest.approx([area(t) / area(1) for t in (0.1, 0.25, 0.5, 0.85)], abs=1e-9)


@pytest.mark.parametrize("shape", ["polynomial", "gevrey"])
def test_the_feedforward_steers_the_model_exactly_through_a_reversal_in_mid_transition(shape):
    model, dt = MODEL.model_copy(update={"transfer": 0.7}), 0.001
    up, back = [0, 1.0, 1200, shape], [500, -0.7, 1200, shape]
    before, after = plan(model, dt, 2.0, [up], 0, 500), plan(model, dt, 1.3, [up, back], 500, 1300)
    time, wanted = dt * np.arange(1800), np.hstack((before.theta, after.theta))
    u = CubicSpline(time + dt / 2, np.append(before.u, after.u))
    solved = solve_ivp(
        lambda t, theta: model.linearise(theta, u(t), 0.0).rates,
        (0, time[-1]),
        model.steady(1.0)[:-1],
        "LSODA",
        t_eval=time,
        rtol=1e-8,
        atol=1e-9,
    )
    assert np.abs(solved.y - wanted).max() < 1e-5
    assert wanted[0, -1] == 1.3
    assert 1 <= wanted[0].min() < wanted[0].max() <= 2

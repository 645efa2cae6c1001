import numpy as np
import pytest
from scipy.optimize import least_squares, lsq_linear

from scanrig_controllers.flat_mpc.box_qp import solve_box_qp
from scanrig_controllers.flat_mpc.feedforward import plan
from scanrig_controllers.flat_mpc.horizon import Horizon
from scanrig_controllers.flat_mpc.model import DiffusionModel

LOW, HIGH = np.full(12, -1.0), np.full(12, 1.0)


def test_the_bounded_solver_agrees_with_scipy_from_any_guess():
    random = np.random.default_rng(1)
    for _ in range(200):
        matrix, wanted = random.normal(size=(13, 12)), 3 * random.normal(size=13)
        guess = random.integers(-1, 2, 12).astype(float)
        found = solve_box_qp(matrix.T @ matrix, -matrix.T @ wanted, LOW, HIGH, guess, 500)
        assert found.optimal
        assert found.x == pytest.approx(lsq_linear(matrix, wanted, (-1, 1), "bvls").x, abs=1e-7)


@pytest.mark.parametrize(
    ("curvature", "slope"), [(-1, 0.1), (np.nan, 0.1), (1, np.nan), (1, np.inf)]
)
def test_the_bounded_solver_gives_nothing_rather_than_a_wrong_answer(curvature, slope):
    hessian, gradient = curvature * np.eye(12), np.full(12, slope)
    with np.errstate(all="ignore"):
        assert solve_box_qp(hessian, gradient, LOW, HIGH, np.zeros(12), 20) is None


def test_a_search_that_runs_out_of_iterations_says_so_and_can_be_taken_up_again():
    problem = np.eye(12), np.linspace(-3, 3, 12), LOW, HIGH
    first = solve_box_qp(*problem, np.zeros(12), 1)
    assert not first.optimal
    assert solve_box_qp(*problem, first.x, 1).optimal


def test_gauss_newton_steps_reach_the_optimum_of_the_nonlinear_problem():
    model = DiffusionModel(storage=(1.2, 0.05), diffusion=(1, -0.05), reaction=(1, 0.2))
    dt, steps, weights = 0.005, 16, np.linspace(200, 2, 11)
    nominal = plan(model, dt, 2.0, [[0, 1.0, 200, "polynomial"]], 40, steps)
    first_error = np.linspace(-0.05, 0.2, 11)

    def residuals(moves):
        error, found = first_error, [np.sqrt(0.3 * dt) * (moves - nominal.u)]
        for k, u in enumerate(moves):
            rates = model.linearise(nominal.theta[:, k] + error, u, -0.2).rates
            error = error + dt * (rates - nominal.rates[:, k])
            found.append(np.sqrt((dt if k < steps - 1 else 0.1) * weights) * error)
        return np.concatenate(found)

    best = least_squares(residuals, np.zeros(steps), bounds=(-2, 2), method="dogbox", ftol=1e-12).x
    horizon = Horizon(model, dt, steps, weights, 0.1, 0.3)
    errors, moves = np.tile(first_error[:, None], steps), np.zeros(steps)
    for _ in range(4):
        box = np.full(steps, -2.0), np.full(steps, 2.0)
        errors, (moves, _) = horizon.improve(nominal, errors, moves, -0.2, box, 20)
    assert 0 < np.count_nonzero(np.isclose(best, 2)) < steps
    assert moves == pytest.approx(best, abs=1e-4)

import numpy as np
import pytest

from scanrig import InputError
from scanrig.tuning.analysis import analyse
from scanrig.tuning.response import Dynamics, Moves
from tests.tuning.records import PULSE, STEP, TIME, recorded, respond

pytestmark = pytest.mark.slow

SHAPES = {
    "step": STEP,
    "pulse": PULSE,
    "ramp": np.clip(TIME - 30, 0, 100),
    "sine": np.sin(TIME / 20),
    "square": TIME // 50 % 2,
    "random": np.repeat(np.random.default_rng(2).integers(0, 2, 120), 5),
}


def figures(fit):
    return fit.gain, fit.dynamics.lag, fit.dynamics.dead_time


@pytest.mark.parametrize(
    "dynamics",
    [
        Dynamics("first_order", 20, 7.3),
        Dynamics("integrating", 20, 7.3),
        *(Dynamics("second_order", 20, 7.3, damping) for damping in (0.1, 1 - 1e-12, 1, 4)),
    ],
)
def test_responses_are_scipys(dynamics):
    moved = SHAPES["sine"]
    found = dynamics.response(Moves(TIME[1:], np.diff(moved)), TIME)
    assert 20 + found == pytest.approx(respond(moved, 1, dynamics.denominator, 7.3, 0), abs=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_any_shape_of_input_gives_the_process_from_uneven_samples(tmp_path, shape):
    output = respond(SHAPES[shape], -0.8, [40, 1], 12.4)
    output = np.where(np.random.default_rng(3).random(600) < 0.6, output, np.nan)
    analysis = analyse(recorded(tmp_path, TIME, SHAPES[shape], output))
    assert figures(analysis.best) == pytest.approx((-0.8, 40, 12.4), rel=0.04)
    assert (analysis.best.dynamics.kind, analysis.warnings) == ("first_order", [])


def test_a_long_dead_time_is_found_among_its_local_minima(tmp_path):
    output = respond(SHAPES["random"], 3, [2.5, 1], 133.3)
    analysis = analyse(recorded(tmp_path, TIME, SHAPES["random"], output))
    assert figures(analysis.best) == pytest.approx((3, 2.5, 133.3), rel=0.01)


@pytest.mark.parametrize(("shape", "damping"), [("pulse", 1.2), ("step", 0.5), ("square", 0.15)])
def test_a_second_order_process_is_recognised(tmp_path, shape, damping):
    output = respond(SHAPES[shape], 2, [400, 40 * damping, 1], 42.9)
    best = analyse(recorded(tmp_path, TIME, SHAPES[shape], output)).best
    assert (*figures(best), best.dynamics.damping) == pytest.approx((2, 20, 42.9, damping), 0.03)


@pytest.mark.parametrize("balance", [40, 47])
def test_an_integrator_is_recognised_with_the_input_that_holds_it_level(tmp_path, balance):
    output = respond(PULSE, 0.01, [1, 0], 8) + 0.01 * (40 - balance) * TIME
    analysis = analyse(recorded(tmp_path, TIME, PULSE, output))
    assert analysis.best.dynamics.kind == "integrating"
    assert (analysis.best.gain, analysis.input_at_rest) == pytest.approx((0.01, balance), 0.01)
    assert "does not level off" in analysis.warnings[0]


@pytest.mark.parametrize(
    ("baseline", "warning"), [(6 * np.exp(-TIME / 60), "not at rest"), (TIME / 100, "drifts by 36")]
)
def test_a_process_that_was_not_at_rest_is_still_fitted(tmp_path, baseline, warning):
    analysis = analyse(recorded(tmp_path, TIME, PULSE, respond(PULSE, 0.5, [60, 1], 10) + baseline))
    assert figures(analysis.best) == pytest.approx((0.5, 60, 10), rel=0.03)
    assert warning in analysis.warnings[0]


@pytest.mark.parametrize(
    ("output", "warning"),
    [
        (respond(STEP, 1, [500, 1], 10), "ends early"),
        (respond(STEP, 1, [0.3, 1], 10), "Log more often"),
        (respond(STEP, 1, [30, 1], 10) + 2 * np.sin(TIME / 9), "Something else moved"),
    ],
)
def test_a_doubtful_fit_says_why(tmp_path, output, warning):
    assert warning in " ".join(analyse(recorded(tmp_path, TIME, STEP, output)).warnings)


@pytest.mark.parametrize("kind", ["noise", "drift", "wander", "cooling"])
@pytest.mark.parametrize("moved", [STEP, PULSE], ids=["step", "pulse"])
def test_an_output_that_goes_its_own_way_gets_no_settings(tmp_path, moved, kind):
    noise = np.random.default_rng(4).normal(size=600)
    own = {"noise": 0, "drift": TIME, "wander": noise.cumsum(), "cooling": 99 * np.exp(-TIME / 150)}
    with pytest.raises(InputError, match="shows no response"):
        analyse(recorded(tmp_path, TIME, moved, own[kind] + noise))


def test_a_dozen_samples_without_noise_are_enough(tmp_path):
    rows = slice(0, 360, 30)
    output = respond(STEP, 0.5, [90, 1], 40, noise=0)
    best = analyse(recorded(tmp_path, TIME[rows], STEP[rows], output[rows])).best
    assert figures(best) == pytest.approx((0.5, 90, 40), rel=1e-3)


def test_a_short_test_is_found_in_a_long_log_with_a_noisy_input(tmp_path):
    time = np.arange(40_000.0)
    moved = 20.0 * ((time > 31_000) & (time < 31_100))
    moved += np.random.default_rng(5).normal(0, 0.05, len(time))
    best = analyse(recorded(tmp_path, time, moved, respond(moved, 0.5, [12, 1], 4.5, 0.05))).best
    assert figures(best) == pytest.approx((0.5, 12, 4.5), rel=0.02)

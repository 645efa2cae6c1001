import math

import numpy as np
import pytest

import scanrig
from scanrig_controllers.design.choice import design_for
from scanrig_controllers.design.popov import frequencies, limits

# The example's round masses give 1659.96 s and 35.04 s. These give the paper's 1660 s and 35 s.
PAPERS = {"plant.params.mass": 1660 * 1391.6 / 4200, "plant.params.jacket_mass": 35 * 8391.6 / 3500}


def batch_reactor(settings=PAPERS, **options):
    return design_for(scanrig.load("batch-reactor", settings=settings), **options)


def test_the_imc_gains_are_the_papers():
    figures = batch_reactor({}).figures()
    assert figures["core_time_constant"] == pytest.approx(1660, abs=0.1)
    assert figures["jacket_time_constant"] == pytest.approx(35, abs=0.1)
    assert figures["imc"] == pytest.approx(
        {"time_constant": 335, "kp": 4.955, "ki": 2.985e-3}, 1e-4
    )


def test_the_imc_gains_follow_the_wanted_time_and_the_heat_loss():
    design = design_for(scanrig.load("bioreactor"), imc_time=500)
    assert (design.imc_kp, design.imc_ki) == pytest.approx((1, 337.4 / 334.4 / 500))


@pytest.mark.parametrize(
    ("lag", "printed", "built"), [(10, 64.03, 33.2), (20, 39.13, 16.6), (180, 17.00, 1.84)]
)
def test_the_limits_on_k0_have_their_reference_figures(lag, printed, built):
    figures = batch_reactor(valve_lag=lag).figures()
    assert figures["k0_paper_model"] == pytest.approx(printed, abs=0.005)
    assert figures["gain_margin"] == pytest.approx(built, abs=0.005)
    assert figures["largest_safe_k0"] == pytest.approx(built, abs=0.005)


def test_the_lag_is_the_plants_unless_one_is_given():
    design = batch_reactor({"plant.params.valve_lag": "40s"})
    assert [row.lag for row in design.table] == [10, 20, 40, 180]
    assert "max_boost = 100 is above the safe 8.3" in next(design.warnings())


def test_without_a_lag_only_the_filters_set_a_limit():
    design = batch_reactor()
    assert design.chosen.built.popov == design.chosen.printed.popov == math.inf
    assert 1 < design.chosen.filtered.popov < 100
    assert not list(design.warnings())


def test_the_filtered_margin_is_where_the_closed_loops_poles_cross():
    margin = batch_reactor(valve_lag=10).chosen.filtered.gain_margin
    s = np.polynomial.Polynomial([0, 1])
    inner = 35 * s * (10 * s + 1) * (0.5 * s + 1) * (5 * s + 1) + 2
    for share in (0.999, 1.001):
        poles = (s * (1660 * s + 1) * inner + share * margin * 2 * (5 * s + 3e-3)).roots()
        assert (poles.real.max() > 0) == (share > 1)


def test_an_unstable_jacket_loop_allows_no_boost():
    design = batch_reactor({"blocks.jacket.params.kp": 30}, valve_lag=20)
    assert design.chosen.filtered.popov == 0
    assert "unstable by itself" in next(design.warnings())


def test_gains_that_only_the_filters_make_unstable_are_warned_of():
    design = batch_reactor({"blocks.temperature.params.kp": 400})
    assert "not safe even without a boost" in next(design.warnings())


def test_popovs_limit_is_the_gain_margin_of_three_lags():
    found = limits(lambda w: 1 / (1j * w + 1) ** 3, frequencies(1, 1))
    assert found[:2] == pytest.approx((8, 8), rel=1e-5)


def test_popovs_limit_is_finite_for_fitts_loop_which_bears_any_constant_gain():
    def fitts(omega):
        s = 1j * omega
        return s**2 / (((s + 0.01) ** 2 + 0.81) * ((s + 0.01) ** 2 + 1.21))

    found = limits(fitts, frequencies(1, 1))
    assert found.gain_margin == math.inf
    assert found.popov < 1


def test_a_k0_near_the_limit_ends_the_switching_that_a_slow_valve_causes():
    def switches(k0):
        settings = {"plant.params.valve_lag": 10, "blocks.temperature.params.max_boost": k0}
        trace = scanrig.Simulation(scanrig.load("batch-reactor", settings=settings)).run()
        return trace.metrics()["temperature"]["switches"]

    assert switches(100) == pytest.approx(149, rel=0.1)
    assert switches(35) == pytest.approx(21, abs=2)

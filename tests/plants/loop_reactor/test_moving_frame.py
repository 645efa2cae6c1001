import json

import numpy as np
import pytest
from scipy.integrate import solve_bvp, solve_ivp

import scanrig
from scanrig_plants.loop_reactor.frame import FrameModel
from scanrig_plants.loop_reactor.moving_frame import LoopReactor, LoopReactorParameters


def reactor(velocity=1.25e-3, **params):
    plant = LoopReactor(LoopReactorParameters(**params))
    plant.switch_velocity = velocity
    return plant


def test_the_pulse_has_its_reference_shape_and_stands_still():
    plant = reactor()
    assert plant.peak == pytest.approx(3.832, abs=0.002)
    assert plant.front_temp == pytest.approx(-3.8065, abs=0.0005)
    before = plant.temperature
    plant.step(1000)
    assert plant.temperature == pytest.approx(before, abs=1e-8)
    assert reactor(pulse_velocity=1.22e-3).front_temp == pytest.approx(-4.4532, abs=0.0005)


@pytest.mark.parametrize(("strength", "shift"), [(1.0, 0.0), (1.1, -0.5)])
def test_all_the_heat_of_reaction_leaves_with_the_gas(strength, shift):
    plant = reactor(max_step=20)
    plant.feed_strength, plant.inlet_shift = strength, shift
    plant.step(1e5)
    rise = plant.temperature[0] - (-6.088 + shift)
    assert rise == pytest.approx(0.5233 * strength * plant.conversion, abs=1e-4)


def test_the_pulse_converges_on_that_of_scipys_collocation_at_second_order():
    drift = 1 - 800 * 1.25e-3

    def slopes(_, u):
        y, dy, x, dx = u
        rate = 3.1148 * (1 - x) * np.exp(9.1638 * y / (9.1638 + y))
        return np.array([dy, 194.17 * (drift * dy - 0.5233 * rate), dx, 200 * (dx - rate)])

    def ends(a, b):
        feed = (a[1] - b[1]) / 194.17 - (a[0] + 6.088)
        return np.array([a[0] - b[0], feed, a[3] / 200 - a[2], b[3]])

    start, z = reactor(), np.linspace(0, 1, 201)
    y, x = np.append(start.temperature, start.temperature[0]), start.conversions
    guess = np.array([y, np.gradient(y, z), x, np.gradient(x, z)])
    exact = solve_bvp(slopes, ends, z, guess, tol=1e-6, max_nodes=20_000)
    assert exact.success
    errors = [
        np.abs(reactor(cells=n).temperature - exact.sol(np.arange(n) / n)[0]).max()
        for n in (100, 200, 400)
    ]
    assert errors[1] < 5e-3
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)


def test_a_transient_converges_on_that_of_scipys_radau_at_first_order():
    start = reactor()
    frame = FrameModel(start.params)
    exact = solve_ivp(
        lambda _, state: frame.rates(state, 1.35e-3),
        (0, 400),
        np.concatenate((start.temperature, start.conversions)),
        method="Radau",
        jac=lambda _, state: frame.jacobian(state, 1.35e-3)[0],
        rtol=1e-8,
        atol=1e-9,
    ).y[:200, -1]
    errors = []
    for step in (8, 4, 2):
        plant = reactor(1.35e-3, max_step=step)
        plant.step(400)
        errors.append(np.abs(plant.temperature - exact).max())
    assert errors[-1] < 0.01 * np.abs(exact - start.temperature).max()
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(1, abs=0.1)


def test_the_jacobian_is_the_derivative_of_the_rates():
    frame = FrameModel(LoopReactorParameters())
    state = frame.pulse(1.25e-3)
    matrix, by_velocity = frame.jacobian(state, 1.25e-3)
    way = 1e-6 * np.random.default_rng(1).standard_normal(state.size)
    change = frame.rates(state + way, 1.25e-3 + 1e-9) - frame.rates(state - way, 1.25e-3 - 1e-9)
    assert change / 2 == pytest.approx(matrix @ way + 1e-9 * by_velocity, rel=1e-5, abs=1e-13)


@pytest.mark.parametrize(("velocity", "lifetime"), [(1.35e-3, 4600), (1.15e-3, 20_500)])
def test_the_pulse_goes_out_outside_the_window(velocity, lifetime):
    plant = reactor(velocity)
    plant.step(0.95 * lifetime)
    assert plant.conversion > 0.5
    plant.step(0.1 * lifetime)
    assert plant.conversion < 0.5


@pytest.mark.parametrize(("inside", "outside"), [(1.1846e-3, 1.1806e-3), (1.2759e-3, 1.2799e-3)])
def test_a_preheated_bed_forms_a_pulse_only_inside_the_window(inside, outside):
    assert reactor(pulse_velocity=inside).conversion > 0.8
    with pytest.raises(ValueError, match="no pulse lasts"):
        reactor(pulse_velocity=outside)


@pytest.mark.parametrize(
    ("member", "value"),
    [("feed_strength", 0.0), ("lean_feed", 1.0), ("poisoned_catalyst", 1.0)],
)
def test_each_disturbance_can_put_the_pulse_out(member, value):
    plant = reactor(max_step=20)
    setattr(plant, member, value)
    plant.step(3e4)
    assert plant.conversion < 0.01


@pytest.mark.parametrize("velocity", [0.0, -1.0, 1.0, 1e30])
def test_a_wild_switch_velocity_leaves_it_finite(velocity):
    plant = reactor(velocity)
    plant.step(200)
    assert plant.is_finite()


def test_a_snapshot_continues_bit_for_bit():
    plant, copy = reactor(1.3e-3), reactor(1.3e-3)
    plant.step(50)
    copy.restore(json.loads(json.dumps(plant.snapshot())))
    plant.step(50)
    copy.step(50)
    assert copy.snapshot() == plant.snapshot()


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("cells=99", "too coarse.*at least 100"),
        ("max_step=21", "max_step is too long.*at most 20"),
        ("max_step=1e-6", "over 10000 steps"),
        ("inlet_temperature=-10", "below absolute zero"),
        ("pulse_velocity=1.36e-3", "no pulse lasts.*scanrig design"),
    ],
)
def test_settings_that_cannot_work_are_refused(setting, reason):
    with pytest.raises(scanrig.InputError, match=reason):
        scanrig.Simulation(scanrig.load("loop-reactor", settings=[f"plant.params.{setting}"]))

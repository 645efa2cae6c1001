import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import scanrig
from scanrig_plants.loop_reactor.ring import LoopReactorRing, RingParameters


def ring(port=1, **params):
    plant = LoopReactorRing(RingParameters(**params))
    plant.port = port
    return plant


def centres(cells):
    return (np.arange(cells) + 0.5) / cells


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def test_an_isothermal_ring_converges_on_danckwerts_reactors_in_series_at_second_order():
    peclet, damkohler = 200 / 6, 3.1148 / 6
    a = np.sqrt(1 + 4 * damkohler / peclet)
    grown = (1 + a) ** 2 * np.exp(a * peclet / 2) - (1 - a) ** 2 * np.exp(-a * peclet / 2)
    exact = 1 - (4 * a * np.exp(peclet / 2) / grown) ** 6
    errors = []
    for cells in (120, 240, 480):
        plant = ring(cells=cells, heat_of_reaction=0, inlet_temperature=0)
        plant.temperature = np.zeros(cells)
        plant.step(60)
        errors.append(abs(plant.conversion - exact))
    assert errors[1] < 1e-4
    assert orders(errors) == pytest.approx(2, abs=0.15)


def test_an_inert_hot_spot_converges_on_a_spreading_gaussian_at_second_order():
    def spot(z, time):
        variance = 0.025**2 + 2 * time / (800 * 194.17)
        return 0.025 / np.sqrt(variance) * np.exp(-((z - 0.17 - time / 800) ** 2) / (2 * variance))

    errors = []
    for cells, step in ((200, 8), (400, 4), (800, 2)):
        plant = ring(units=2, cells=cells, max_step=step, damkohler=0, inlet_temperature=0)
        plant.temperature = spot(centres(cells), 0)
        plant.step(80)
        errors.append(np.abs(plant.temperature - spot(centres(cells), 80)).max())
    assert errors[-1] < 2e-3
    assert orders(errors) == pytest.approx(2, abs=0.15)


def test_a_reacting_ring_converges_on_scipys_bdf_at_first_order():
    def net_inflow(u, inlet, peclet):
        units = u.reshape(6, 20)
        inner = (units[:, 1:] + units[:, :-1]) / 2 - np.diff(units) * 120 / peclet
        faces = np.column_stack((np.append(inlet, units[:-1, -1]), inner, units[:, -1]))
        return -np.diff(faces).ravel() * 120

    def rates(_, state):
        y, x = state[::2], state[1::2]
        rate = 3.1148 * (1 - x) * np.exp(9.1638 * y / (9.1638 + y))
        warming = (net_inflow(y, -6.088, 194.17) + 0.5233 * rate) / 800
        return np.column_stack((warming, net_inflow(x, 0, 200) + rate)).ravel()

    start = ring(cells=120)
    state = np.column_stack((start.temperature, start.conversions)).ravel()
    band = np.abs(np.subtract.outer(np.arange(240), np.arange(240))) <= 2
    exact = solve_ivp(rates, (0, 100), state, "BDF", jac_sparsity=band, rtol=1e-8, atol=1e-9)
    errors = []
    for step in (1, 0.5, 0.25):
        plant = ring(cells=120, max_step=step)
        plant.step(100)
        errors.append(np.abs(plant.temperature - exact.y[::2, -1]).max())
    assert errors[0] < 0.05
    assert orders(errors) == pytest.approx(1, abs=0.15)


def test_heat_is_conserved_across_switches():
    plant, gained = ring(), 0.0

    def stored():
        return 800 * plant.temperature.mean() - 0.5233 * plant.conversions.mean()

    before = stored()
    for scan in range(500):
        plant.port = scan // 68 % 6 + 1
        exit_cell = (plant.port - 1) * 40 - 1
        leaving = plant.temperature[exit_cell]
        plant.step(2)
        leaving = (leaving + plant.temperature[exit_cell]) / 2
        gained += 2 * (-6.088 - leaving + 0.5233 * plant.conversion)
    assert abs(gained) > 10
    assert stored() - before == pytest.approx(gained, abs=1e-7)


def test_each_thermocouple_reads_its_own_unit():
    plant = ring()
    plant.step(50)
    wanted = np.interp(np.arange(6) / 6 + 0.0195, centres(240), plant.temperature)
    assert plant.thermocouples == pytest.approx(wanted)


@pytest.mark.parametrize(("asked", "fed"), [(0, 1), (-3, 1), (2.4, 2), (7, 6), (65535, 6)])
def test_the_valve_goes_to_the_nearest_port_that_exists(asked, fed):
    plant, twin = ring(asked), ring(fed)
    plant.step(10)
    twin.step(10)
    assert plant.snapshot() == twin.snapshot()


def test_a_snapshot_continues_bit_for_bit():
    plant, copy = ring(2), ring(3)
    plant.step(50)
    copy.restore(json.loads(json.dumps(plant.snapshot())))
    plant.port = 3
    plant.step(50)
    copy.step(50)
    assert copy.snapshot() == plant.snapshot()


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("cells=200", "set cells = 204"),
        ("cells=60", "too coarse"),
        ("sensor_position=0.2", "beyond its unit"),
        ("units=3", 'set length = 3 on tag "thermocouples"'),
    ],
)
def test_settings_that_cannot_work_are_refused(setting, reason):
    with pytest.raises(scanrig.InputError, match=reason):
        scanrig.Simulation(scanrig.load("loop-reactor-ring", settings=[f"plant.params.{setting}"]))

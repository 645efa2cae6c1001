"""Each shipped part against its closed form, and each of its malfunctions."""

import math
import random

import pytest
from pytest import approx

from scanrig import Wire
from scanrig_plants.parts.motor import Motor
from scanrig_plants.parts.pump import Pump
from scanrig_plants.parts.signals import Formula, Sensor
from scanrig_plants.parts.tank import Tank
from scanrig_plants.parts.valves import ControlValve, OnOffValve


def part(cls, wired=(), **params):
    checked = cls.params_model.model_validate(params)
    return cls.with_ports(checked, wired, ())(checked, 0.1, {it: Wire(it) for it in wired})


def run(plant, seconds, dt=0.1, **inputs):
    for name, value in inputs.items():
        assert name in plant.members
        setattr(plant, name, value)
    for _ in range(round(seconds / dt)):
        plant.step(dt)
    return plant


@pytest.mark.parametrize("dt", [0.01, 0.1, 0.5])
def test_a_motors_feedback_comes_and_goes_late_while_its_speed_ramps(dt):
    motor = part(Motor, feedback_delay=1.5, ramp_time=4)
    assert not run(motor, 1.5 - dt, dt, run=True, setpoint=80).running
    assert run(motor, dt, dt).running and motor.speed == approx(37.5)
    assert run(motor, 3, dt).speed == 80
    assert run(motor, 1.5 - dt, dt, run=False).running
    assert not run(motor, dt, dt).running and motor.speed == approx(42.5)


def test_a_trip_stops_a_motor_and_waits_for_a_reset_only_where_that_is_wired():
    for wired, restarts in (((), True), (("reset_trip",), False)):
        motor = run(part(Motor, wired), 1, run=True)
        run(motor, 1, trip=1, reset_trip=True)
        assert (motor.tripped, motor.healthy, motor.running, motor.speed) == (True, False, False, 0)
        assert run(motor, 1, trip=0, reset_trip=False).running is restarts
        assert run(motor, 1, reset_trip=True).running


def test_a_motors_other_malfunctions():
    assert run(part(Motor), 2, run=True, no_start=1).speed == 0
    blind = run(part(Motor), 2, run=True, no_feedback=1)
    assert (blind.speed, blind.running) == (100, False)
    welded = run(part(Motor), 2, welded=1)
    assert not welded.running
    assert run(run(welded, 1, run=True), 5, run=False).running


@pytest.mark.parametrize("dt", [0.01, 0.1, 1])
def test_an_on_off_valve_travels_between_its_switches(dt):
    valve = part(OnOffValve, travel_time=4, switch_band=0)
    seen = [(valve.closed, valve.opened)]
    for seconds in (dt, 4 - 2 * dt, dt):
        seen.append((run(valve, seconds, dt, command=True).closed, valve.opened))
    assert seen == [(True, False), (False, False), (False, False), (False, True)]
    assert run(valve, 1, dt, command=False).position == approx(75)


def test_a_valves_malfunctions():
    assert run(part(OnOffValve), 9, command=True, seized=1).closed
    assert run(part(OnOffValve), 5, command=True, sluggish=8).position == approx(50)
    passing = run(part(OnOffValve), 1, passing=5, pressure_drop=4)
    assert passing.closed and passing.flow == approx(10)
    blind = run(part(OnOffValve), 3, command=True, no_opened=1)
    assert (blind.position, blind.opened) == (100, False)
    assert not run(part(OnOffValve), 1, no_closed=1).closed
    vent = run(part(OnOffValve, fails_open=True), 3, command=True)
    assert vent.closed and run(vent, 3, air_loss=1).opened
    assert run(part(ControlValve), 1, command=60, clogged=0.25).flow == approx(45)
    assert run(part(ControlValve), 1, command=4, sticky=5).flow == 0
    assert run(part(ControlValve), 1, command=60, pressure_drop=-1).flow == 0


@pytest.mark.parametrize("dt", [0.05, 3])
@pytest.mark.parametrize(
    ("characteristic", "at_half", "mean"),
    [
        ("linear", 0.5, 0.5),
        ("equal_percentage", (math.sqrt(50) - 1) / 49, 1 / math.log(50) - 1 / 49),
        ("quick_opening", math.sqrt(0.5), 2 / 3),
    ],
)
def test_a_stroke_lets_through_the_integral_of_the_trim(characteristic, at_half, mean, dt):
    valve = part(ControlValve, characteristic=characteristic, travel_time=10, max_flow=60)
    litres = sum(run(valve, dt, dt, command=100).flow * dt / 60 for _ in range(round(12 / dt)))
    assert litres == approx(10 * mean + 2, rel=0.01)
    assert run(valve, 9, dt, command=50, pressure_drop=0.25).flow == approx(30 * at_half)


@pytest.mark.parametrize(
    ("params", "positions"),
    [
        ({"stiction": 2}, [50, 50, 53, 53, 50, 47, 0, 0, 100]),
        ({"backlash": 4}, [48, 49, 51, 51, 51, 49, 0, 0, 100]),
        ({}, [50, 51, 53, 52, 50, 47, 0, 1, 100]),
    ],
)
def test_a_control_valve_sticks_and_has_play_but_always_goes_home(params, positions):
    valve, commands = part(ControlValve, **params), [50, 51, 53, 52, 50, 47, 0, 1, 120]
    assert [run(valve, 1, command=it).position for it in commands] == positions


def test_a_tank_accounts_for_every_drop_as_it_runs_empty_and_over():
    chance, tank = random.Random(1), part(Tank, capacity=5, initial_level=40)
    balance, levels = tank.volume, set()
    for _ in range(2000):
        dt = chance.choice([0.01, 1, 7])
        flows = {name: chance.choice([0, chance.uniform(0, 60)]) for name in ("inflow", "demand")}
        run(tank, dt, dt, leak=chance.choice([0, 9]), blocked=chance.choice([0, 0.5]), **flows)
        balance += (tank.inflow - tank.outflow) * dt / 60
        levels.add(tank.level)
        assert 0 <= tank.outflow <= tank.demand
    assert balance == approx(tank.volume + tank.lost, abs=1e-9)
    assert (min(levels), max(levels)) == (0, 100)


def test_a_tank_gives_what_it_has_and_spills_what_it_cannot_hold():
    tank = part(Tank, capacity=60, height=2, initial_level=50)
    assert tank.pressure == approx(0.0980665)
    assert run(tank, 10, inflow=30, demand=90).volume == approx(20)
    assert (run(tank, 30).outflow, tank.supplied) == approx((30, 1 / 3))
    assert (run(tank, 40, inflow=210).overflow, tank.lost) == approx((120, 20))
    assert run(tank, 10, inflow=0, blocked=0.5, leak=15).volume == approx(50)


def test_a_pump_works_where_its_curve_meets_the_line():
    pump = part(Pump, max_flow=200, shutoff_pressure=4, authority=0.25)
    assert run(pump, 1, speed=50).flow == approx(100)
    run(pump, 1, speed=90, opening=40, back_pressure=1)
    share = pump.flow / 200
    assert pump.pressure == approx(4 * (0.81 - 0.75 * share**2))
    assert pump.pressure == approx(1 + 4 * 0.25 * (share / 0.4) ** 2)
    assert (run(pump, 1, speed=100, opening=0).flow, pump.pressure) == (0, 4)
    assert run(pump, 1, opening=100, back_pressure=5).flow == 0
    assert run(pump, 1, back_pressure=0, worn_impeller=0.36).flow == approx(160)
    assert run(pump, 1, air_lock=1).flow == 0


@pytest.mark.parametrize("dt", [0.01, 2])
def test_a_sensor_starts_settled_lags_and_rounds(dt):
    sensor = part(Sensor, lag=4, resolution=0.25)
    sensor.input = 20.1
    sensor.take_first_inputs()
    assert sensor.output == 20
    assert run(sensor, 4, dt, input=30.1).felt == approx(30.1 - 10 / math.e)
    assert sensor.output == 26.5
    assert run(part(Sensor), 6, dt, input=1, coated=6).output == approx(1 - 1 / math.e)
    assert run(part(Sensor), 2, dt, input=50, span_loss=0.1).output == 45


def test_a_formula_computes_from_its_inputs_and_the_time():
    formula = part(Formula, ("a", "on"), expression="a * time if on else 0")
    assert (run(formula, 1, a=3, on=True).value, formula.holds) == (3, True)
    assert (run(formula, 1, offset=1, stays_off=1).value, formula.holds) == (7, False)
    assert run(formula, 1, on=False, stays_off=0, stays_on=1).holds
    with pytest.raises(ValueError, match='"step" is taken'):
        part(Formula, ("step",), expression="step")
    with pytest.raises(ValueError, match=r'no input "flw".*"flow"'):
        part(Formula, ("flow",), expression="flw")

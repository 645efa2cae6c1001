import numpy as np
import pytest

import scanrig
from scanrig.core.component import Wire
from scanrig_controllers.loop_reactor.switch_velocity import (
    SwitchVelocity,
    SwitchVelocityParameters,
)


def controller(period=10.0, units=None, **params):
    wired = {"pv": Wire("front", units), "out": Wire("velocity", range=(1.0, 9.0))}
    wired |= {"port": Wire("port")} if units else {}
    block = SwitchVelocity(SwitchVelocityParameters(gain=0.5, initial=5, **params), period, wired)
    block.sp = 0.0
    return block


def scan(block, dt=None, **inputs):
    vars(block).update(inputs)
    block.step(0.0, dt or block.period)
    block.fresh = False
    return block.out


def example(**settings):
    return scanrig.Simulation(scanrig.load("loop-reactor", settings=settings))


def test_a_sample_acts_one_period_later_and_readings_between_samples_do_not_count():
    block = controller(sample_period=20)
    assert [scan(block, pv=pv) for pv in (2, 99, -4, 99, 0, 99, 0)] == [5, 5, 4, 4, 6, 6, 6]


def test_a_period_that_is_no_multiple_of_the_scan_keeps_its_mean():
    block = controller(sample_period=33)
    for _ in range(3301):
        scan(block, pv=1e-3)
    assert block.out == pytest.approx(5 - 1000 * 0.5e-3)


def test_samples_missed_in_an_overrun_are_not_made_up_for():
    block = controller(sample_period=100)
    scan(block, pv=1)
    assert [scan(block, dt=1000), *(scan(block) for _ in range(10))] == [4.5] * 10 + [4]


def test_at_a_switch_it_takes_the_new_ports_reading_from_before_the_switch():
    block = controller(units=3)
    scan(block, pv=np.array([7.0, 2.0, 7.0]), port=1)
    assert scan(block, pv=np.array([7.0, -9.0, 4.0]), port=2) == 5
    assert block.sample == 2
    assert scan(block, port=3) == 4
    assert scan(block, port=1) == 2


def test_a_switch_during_bad_data_is_not_sampled_from_stale_readings():
    block = controller(units=3)
    scan(block, pv=np.array([0.0, 8.0, 0.0]), port=1)
    block.fresh = True
    scan(block, pv=np.zeros(3), port=2)
    assert scan(block, port=3) == 5


@pytest.mark.parametrize("port", [0, 4])
def test_a_port_without_a_sensor_is_an_error(port):
    with pytest.raises(ValueError, match=f"no port {port}"):
        scan(controller(units=3), pv=np.zeros(3), port=port)


@pytest.mark.parametrize(("error", "limit"), [(-2, 9), (2, 1)])
def test_it_alarms_at_a_limit_and_leaves_it_without_windup(error, limit):
    block = controller(sample_period=10)
    assert [scan(block, pv=error) for _ in range(50)][-1] == limit
    assert block.at_limit
    scan(block, pv=-error)
    assert scan(block) == limit + error / 2
    assert not block.at_limit


def test_manual_and_a_force_end_without_a_bump():
    simulation = example()
    simulation.run(300)
    simulation.set("velocity.mode", "manual")
    simulation.set("switch_velocity", 1.2e-3)
    simulation.run(1050)
    simulation.set("velocity.mode", "auto")
    simulation.step()
    assert simulation["switch_velocity"] == 1.2e-3
    simulation.force("switch_velocity", 1.24e-3)
    simulation.run(1000)
    simulation.unforce("switch_velocity")
    simulation.step()
    assert simulation["switch_velocity"] == 1.24e-3
    simulation.run(200)
    assert 0 < abs(simulation["switch_velocity"] - 1.24e-3) < 2e-5


def test_a_broken_sensor_holds_the_velocity_then_takes_it_into_the_window():
    simulation = example()
    simulation.step()
    simulation.fault("wire_break", "front_temp", duration=1000)
    simulation.run(390)
    assert simulation["switch_velocity"] == 1.36e-3
    simulation.run(620)
    assert simulation["switch_velocity"] == 1.22e-3


def test_a_sensor_that_drops_out_more_often_than_it_is_sampled_still_controls():
    simulation = example()
    for _ in range(20):
        simulation.fault("wire_break", "front_temp", duration=20)
        simulation.run(50)
    assert simulation["switch_velocity"] < 1.35e-3


def test_a_broken_analyser_does_not_stop_the_control():
    broken, sound = example(), example()
    broken.fault("wire_break", "conversion")
    assert (broken.run(1000)["switch_velocity"] == sound.run(1000)["switch_velocity"]).all()


@pytest.mark.parametrize(
    ("project", "setting", "reason"),
    [
        ("loop-reactor", "blocks.velocity.params.sample_period=5", "shorter than the task"),
        ("loop-reactor", "blocks.velocity.params.initial=2e-3", "within the output's range"),
        ("loop-reactor", "tags.switch_velocity.range=[0, 1]", "a range above zero"),
        ("loop-reactor", "blocks.velocity.params={gain=1, initial=1e-3}", "add sample_period"),
        ("loop-reactor-ring", "blocks.velocity.params.sample_period=100", "remove sample_period"),
        ("loop-reactor-ring", "blocks.velocity.inputs.pv=setpoint", "one sensor for each unit"),
    ],
)
def test_settings_that_cannot_work_are_refused(project, setting, reason):
    with pytest.raises(scanrig.InputError, match=reason):
        scanrig.load(project, settings=[setting])

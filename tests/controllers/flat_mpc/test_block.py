import json

import numpy as np
import pytest

import scanrig
from scanrig import InputError, Limit
from scanrig_controllers.flat_mpc import horizon
from scanrig_controllers.flat_mpc.box_qp import Solution

FROM_Y = {"feedback": "output", "offset_removal": True}


def load(settings=None, **params):
    overlay = {"blocks": {"mpc": {"params": params}}, "scenario": {"events": []}}
    return scanrig.load("diffusion-mpc", [overlay], settings)


def start(settings=None, **params):
    return scanrig.Simulation(load(settings, **params))


def new_block(settings=None, **params):
    block = load(settings, **params).new_program().runners["mpc"].block
    block.setpoint, block.y, block.profile = 2.0, 1.0, block.params.model.steady(1.0)[:-1]
    return block


def step(block, scans):
    moves = []
    for scan in scans:
        block.step(scan * 0.005, 0.005)
        moves.append(block.u)
    return moves


@pytest.mark.parametrize("shape", ["polynomial", "gevrey"])
def test_a_setpoint_change_in_mid_transition_is_followed_without_a_jump(shape):
    run = start({"tags.u.range": [-30, 30]}, transition=shape)
    run.run(0.45)
    run.set("setpoint", 1.2)
    trace = run.run(1.2)
    assert trace["plant.y"] == pytest.approx(trace["reference"], abs=0.006)
    at_the_change = np.diff(trace["feedforward"][88:95], 2)
    assert np.abs(at_the_change).max() < 0.03
    assert trace["reference"][291:] == pytest.approx(1.2)


def test_a_setpoint_that_changes_in_every_scan_is_followed_with_bounded_work():
    block = new_block(feedback="none")
    for scan in range(620):
        block.setpoint = min(1 + scan / 400, 2.0)
        step(block, [scan])
        assert len(block.changes) <= 21
    assert block.reference == 2


def test_a_new_transition_time_leaves_the_transition_under_way_alone():
    run = start(feedback="none")
    run.run(0.3)
    run.set("mpc.transition_time", "2s")
    assert run.run(0.2)["reference"][-1] == pytest.approx(1.5)


def test_with_no_smooth_path_from_the_measurement_it_steps_and_says_so():
    run = start({"tags.setpoint.range": [1.99, 2.01]}, transition_time=0.3)
    trace = run.run(1.2)
    assert np.array_equal(trace["alarm.mpc.plan_failed"], trace.time < 0.299)
    assert run["y"] == pytest.approx(2, abs=0.01)


def test_the_example_recovers_a_plant_that_has_died_down_while_it_waited():
    run = start({"plant.params.initial_y": -2.43})
    run.run(3)
    assert run["y"] == pytest.approx(2, abs=0.005)
    assert not run["alarm.mpc.solve_failed"]


def test_after_skipped_scans_the_plan_keeps_to_true_time():
    block = new_block(**FROM_Y)
    step(block, [0, 1, 30, 31, 75, 100])
    assert block.reference == pytest.approx(1.5)


@pytest.mark.parametrize(
    "answer",
    [
        None,
        Solution(np.zeros(60), False),
        *(Solution(np.full(60, x), True) for x in (np.nan, np.inf)),
    ],
)
def test_a_failed_solve_applies_the_last_plans_next_moves_and_then_the_feedforward(
    answer, monkeypatch
):
    block = new_block()
    step(block, range(10))
    planned = block.moves[1:]
    with monkeypatch.context() as patch:
        patch.setattr(horizon, "solve_box_qp", lambda *_: answer)
        assert step(block, range(10, 69)) == planned
        assert step(block, [69]) == [np.clip(block.feedforward, -4, 4)]
        assert block.solve_failed
        assert block.is_finite()
    step(block, [70])
    assert not block.solve_failed


def test_passing_the_iteration_limit_raises_the_alarm_and_control_recovers():
    trace = start(max_iterations=1).run(2.5)
    assert trace["alarm.mpc.solve_failed"].any()
    assert not trace["alarm.mpc.solve_failed"][-1]
    assert trace["plant.y"][-1] == pytest.approx(2, abs=0.005)


@pytest.mark.parametrize("params", [{}, FROM_Y, {"offset_removal": True}])
@pytest.mark.parametrize("wild", [1e300, 20.0, -24.0])
def test_one_wild_reading_does_no_lasting_harm(params, wild):
    run = start({"tags.setpoint.initial": 1.0}, **params, horizon=0.1)
    run.step(5)
    faults = [run.fault("bias", tag, value=wild - 1) for tag in ("y", "profile")]
    run.step()
    for fault in faults:
        run.end_fault(fault)
    trace = run.run(0.5)
    assert not trace["alarm.mpc.failed"][-1]
    assert not trace["alarm.mpc.solve_failed"][-1]
    assert trace["plant.y"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("params", [{}, FROM_Y])
def test_manual_and_back_to_auto_is_bumpless(params):
    run = start(**params)
    run.run(0.2)
    before = run["u"]
    run.set("mpc.mode", "manual")
    run.step()
    assert run["u"] == before
    run.set("u", -1.5)
    run.run(0.4)
    assert run["reference"] == run["y"]
    run.set("mpc.mode", "auto")
    trace = run.run(1.5)
    assert np.abs(np.diff(trace["u"][121:130])).max() <= 5.5 / 60 + 1e-9
    assert run["y"] == pytest.approx(2, abs=0.005)


def test_the_disturbance_estimate_does_not_wind_up_behind_a_force_or_a_rate_limit():
    settings = {"tags.u.rate": 20, "tags.disturbance": {}}
    run = start(settings | {"blocks.mpc.outputs.disturbance": "disturbance"}, **FROM_Y)
    run.force("u", -2.0)
    run.run(0.5)
    run.unforce("u")
    trace = run.run(2.5)
    assert np.abs(trace["disturbance"]).max() < 0.02
    assert run["y"] == pytest.approx(2, abs=0.005)


@pytest.mark.parametrize("params", [{}, FROM_Y])
def test_a_lost_sensor_takes_u_to_safe_and_control_resumes_from_there(params):
    run = start(**params)
    run.run(0.5)
    fault = run.fault("wire_break", "y")
    run.run(0.5)
    assert run["u"] == pytest.approx(-0.5636444)
    run.end_fault(fault)
    run.step()
    assert run["u"] == pytest.approx(-0.5636444)
    assert run["reference"] == run["y"]
    run.run(2.5)
    assert run["y"] == pytest.approx(2, abs=0.005)


def test_a_short_gap_in_the_data_does_not_restart_the_transition():
    run = start(**FROM_Y)
    run.run(0.3)
    run.fault("wire_break", "y", duration=0.02)
    assert run.run(0.2)["reference"][-1] == pytest.approx(1.5)


def test_the_limits_are_the_narrower_of_the_parameters_and_the_tag_and_are_passed_up():
    block = new_block(out_min=-9, out_max=1)
    assert max(step(block, range(60))) == pytest.approx(1)
    assert block.passed_up["setpoint"][1] is Limit.HIGH
    block.profile = block.profile + 3
    assert step(block, [60]) == pytest.approx([-4])


def test_a_block_restored_in_mid_transition_goes_on_bit_for_bit():
    block, twin = new_block(**FROM_Y), new_block(**FROM_Y)
    step(block, range(75))
    twin.restore(json.loads(json.dumps(block.snapshot())))
    assert step(twin, range(75, 130)) == step(block, range(75, 130))
    assert twin.snapshot() == block.snapshot()


def test_a_slow_process_in_engineering_units_is_held_at_its_setpoint():
    slab = {"storage": [1, 0], "diffusion": [1e-3, 1e-6], "reaction": [-1e-4, 0]}
    slab |= {"convection": 0, "transfer": 5e-3}
    settings = {f"tags.{tag}.range": [0, 200] for tag in ("y", "u", "profile", "reference")}
    settings |= {"tags.setpoint.range": [20, 100], "tags.setpoint.initial": 60.0}
    settings |= {"tags.u.safe": 20.0, "tasks.control.period": 4}
    settings |= {"plant.params": slab | {"initial_y": 20, "bounds": [0, 300], "max_step": 4}}
    tuning = {"horizon": "4min", "transition_time": "30min", "terminal_factor": 80}
    tuning |= {"process_noise": 0.001, "disturbance_drift": 0.01, "offset_time": "1min"}
    trace = start(settings, model=slab, **tuning, **FROM_Y).run("35min")
    assert trace["plant.y"] == pytest.approx(trace["reference"], abs=0.005 * (60 - 20))
    assert trace["plant.y"][-1] == pytest.approx(60, abs=0.01)


def test_eleven_intervals_are_the_most_that_five_milliseconds_allow():
    assert new_block(model={"intervals": 11}, **FROM_Y).estimate.size == 12
    with pytest.raises(InputError, match=r"prediction step is unstable.*12 intervals.*under 4\."):
        load(model={"intervals": 12}, **FROM_Y)


@pytest.mark.parametrize(
    ("params", "reason"),
    [
        ({"model": {"convection": 25}}, "grid is too coarse"),
        ({"model": {"reaction": [-150, 0]}}, "grid is too coarse"),
        ({"model": {"intervals": 11}}, "grid of sensors is too coarse"),
        ({"model": {"diffusion": [1, -0.4]}}, "not positive"),
        ({"model": {"storage": [0, 0]}}, "not positive"),
        ({"transition_time": 0.2}, 'lengthen "transition_time"'),
        ({"transition_time": 0}, '"transition_time" must be 10 to 20000 scans'),
        ({"horizon": "1h"}, '"horizon" must be 2 to 200 scans'),
        ({"out_min": 5}, '"out_min" must be below'),
        ({"effort_weight": 0}, "greater than 0"),
    ],
)
def test_settings_that_cannot_work_are_refused_at_load(params, reason):
    with pytest.raises(InputError, match=reason):
        load(**params)


def test_missing_limits_and_a_missing_profile_are_refused_at_load():
    with pytest.raises(InputError, match="u needs limits"):
        load({"tags.u": {"output": "rig", "register": "40001", "type": "float32", "safe": 0.0}})
    with pytest.raises(InputError, match='needs a tag on the input "profile"'):
        load({"blocks.mpc.inputs": {"setpoint": "setpoint", "y": "y"}}, feedback="profile")

import gc
import json
import math
import tempfile

import numpy as np
import pytest
from structlog.testing import capture_logs

import scanrig
from scanrig import InputError, RunError
from scanrig.simulation.steppers import open_stepper
from scanrig_plants.fmu.instance import MAX_WARNINGS_LOGGED
from tests.plants.fmu.building import simulation, write_project

OPEN_LOOP = {"blocks": {}, "tags.flow.safe": 3}
FIXED_STEP = ('StepSize="true"', 'StepSize="false"')


@pytest.fixture(params=[2, 3], ids=["FMI 2", "FMI 3"])
def version(request):
    return request.param


@pytest.fixture
def project(tmp_path, version):
    return write_project(tmp_path, version)


def test_a_step_follows_the_analytic_solution(project):
    start = {"lag": 4, "level": 1.0, "pump": {"label": "P-101"}}
    trace = simulation(project, OPEN_LOOP | {"plant.params.start": start}).run(20)
    expected = 6 - 5 * np.exp(-trace.time / 4)
    assert trace["level"] == pytest.approx(expected, abs=1e-6)
    assert trace["plant.level"] == pytest.approx(expected, abs=1e-12)
    assert list(trace["plant.full"]) == list(expected > 5)
    assert trace["plant.letters"][0] == 5


def test_a_closed_loop_follows_its_difference_equation(project):
    level, integral, expected = 0.0, 0.0, []
    for _ in range(61):
        expected.append(level)
        integral += (8 - level) / 10
        level += (2 * (8 - level + integral) - level) * (1 - math.exp(-0.1))
    assert simulation(project).run()["plant.level"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "value", "level"), [("gain", 5, 15), ("gear", 1.8, 12), ("running", False, 0)]
)
def test_unwired_inputs_and_tunable_parameters_can_be_disturbed(project, name, value, level):
    run = simulation(project, OPEN_LOOP)
    run.disturb(name, value)
    assert run.run(300)["level"][-1] == pytest.approx(level)


def test_any_variable_can_be_measured_and_time_starts_where_the_model_says(project):
    run = simulation(project, {"plant.outputs": {"solver.clock": "level"}})
    assert list(run.run(2)["level"]) == [100, 101, 102]


def test_an_array_is_a_vector_tag(tmp_path):
    tag = {"output": "io", "register": "40011", "type": "float32", "length": 3, "safe": [4, 5, 6]}
    project = write_project(tmp_path)
    assert list(simulation(project).run(1)["plant.doubled"][-1]) == [2, 4, 6]
    wired = {"tags.given": tag, "plant.inputs.given": "given"}
    assert list(simulation(project, wired).run(1)["plant.doubled"][-1]) == [8, 10, 12]
    with pytest.raises(InputError, match="set length = 3"):
        simulation(project, wired | {"tags.given": tag | {"length": 2, "safe": 0}})


@pytest.mark.parametrize(
    ("edit", "step", "steps"), [(("", ""), 0.3, 24), (FIXED_STEP, 0.3, 20), (FIXED_STEP, 2, 3)]
)
def test_a_scan_is_cut_into_steps_that_the_model_can_take(tmp_path, version, edit, step, steps):
    run = simulation(
        write_project(tmp_path, version, edit), OPEN_LOOP | {"plant.params.step": step}
    )
    run.run(6)
    assert (run["plant.steps"], run["level"]) == (steps, pytest.approx(6 - 6 * math.exp(-0.6)))


def test_two_copies_of_a_model_with_global_state_keep_apart(project):
    first, second = simulation(project), simulation(project)
    assert list(first.run(10)["level"]) == list(second.run(10)["level"])


def test_resources_are_there_for_the_run_and_gone_after_it(tmp_path, version, monkeypatch):
    project = write_project(tmp_path, version, files={"resources/offset.txt": "7.5"})
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    run = simulation(project)
    assert (run.run(1)["plant.offset"][-1], len(list(scratch.iterdir()))) == (7.5, 1)
    del run
    gc.collect()
    assert list(scratch.iterdir()) == []


def test_a_snapshot_goes_on_bit_for_bit_in_another_copy(project):
    first, second = (open_stepper(scanrig.load(project), 1, None) for _ in range(2))
    for _ in range(5):
        first.step()
    second.restore(json.loads(json.dumps(first.snapshot())))
    for stepper in (first, second) * 5:
        stepper.step()
    assert first.snapshot() == second.snapshot()
    other = json.loads(json.dumps(first.snapshot()).replace("{tank}", "{other}"))
    with pytest.raises(InputError, match="another model"):
        second.restore(other)


def test_a_model_that_cannot_store_its_state_runs_but_cannot_go_back(tmp_path, version):
    project = write_project(tmp_path, version, ('tate="true"', 'tate="false"'))
    run = simulation(project)
    run.end_fault(run.fault("wire_break", "level"))
    assert run.run()["level"][-1] == pytest.approx(8, abs=0.01)
    stepper = open_stepper(scanrig.load(project), 1, None)
    saved = stepper.snapshot()
    with pytest.raises(InputError, match="cannot store its state"):
        stepper.restore(saved)


@pytest.mark.parametrize("status", [2, 3, 4])
def test_a_failed_step_ends_the_run_in_the_models_own_words(project, status):
    run = simulation(project)
    run.run(3)
    run.disturb("reset_", status)
    with pytest.raises(RunError, match=f"at 4s: tank.fmu could not take .*of kind {status}"):
        run.run(3)


def test_a_model_may_end_the_run_itself(tmp_path):
    run = simulation(write_project(tmp_path), {"plant.params.start.reset": 5})
    with pytest.raises(RunError, match="ended the simulation itself"):
        run.run()


def test_warnings_are_logged_up_to_a_limit(project):
    with capture_logs() as logs:
        simulation(project, {"plant.params.start.reset": 1}).run()
    said = [entry["message"] for entry in logs if entry["event"] == "the FMU warns"]
    assert said == ["trouble of kind 1"] * MAX_WARNINGS_LOGGED


def test_an_integer_that_would_wrap_ends_the_run(project):
    run = simulation(project)
    run.disturb("gear", 2**31)
    with pytest.raises(RunError, match="cannot hold"):
        run.run()


@pytest.mark.parametrize(
    ("key", "value", "reason"),
    [
        ("inputs", {"flwo": "flow"}, 'did you mean "flow"'),
        ("inputs", {"lag": "flow"}, 'give it a value in "start"'),
        ("inputs", {"running": "flow"}, "the port is a bool"),
        ("outputs", {"pump.label": "level"}, "is a String"),
        ("outputs", {"flow": "level"}, "both as an input and as an output"),
        ("params.start", {"lagg": 1}, 'did you mean "lag"'),
        ("params.start", {"steps": 1}, "takes no start value"),
        ("params.start", {"lag": 0}, "at least 0.001"),
        ("params.start", {"lag": "4s"}, "takes a number"),
        ("params.start", {"lag": [1, 2]}, "a single value"),
        ("params.start", {"gear": 1.5}, "a whole number"),
        ("params.start", {"running": 1}, "true or false"),
        ("params.start", {"lag": 1e7}, "could not start: trouble of kind 3"),
        ("params.step", "1us", "steps a scan"),
    ],
)
def test_wrong_wiring_and_values_are_refused_with_the_fix(project, key, value, reason):
    with pytest.raises(InputError, match=reason):
        simulation(project, {f"plant.{key}": value})

"""Model exchange, a model that counts hours, and one that ends by itself."""

import json
import math

import numpy as np
import pytest

import scanrig
from scanrig import InputError, PlantEnded, RunError
from scanrig.simulation.steppers import open_stepper
from tests.plants.fmu.building import description, simulation, write_project

OPEN_LOOP = {"blocks": {}, "tags.flow.safe": 3}
EXCHANGE = ("CoSimulation", "ModelExchange")
BOTH = ("<CoSimulation", '<ModelExchange modelIdentifier="tank"/><CoSimulation')
EITHER = pytest.mark.parametrize("edit", [("", ""), EXCHANGE], ids=["co-simulation", "exchange"])

pytestmark = pytest.mark.parametrize("version", [2, 3], ids=["FMI 2", "FMI 3"])


@pytest.fixture
def project(tmp_path, version):
    return write_project(tmp_path, version, EXCHANGE)


def test_inputs_that_jump_in_every_scan_give_what_the_exact_solution_gives(tmp_path, version):
    project = write_project(tmp_path, version, BOTH)
    exact = simulation(project).run()
    solved = simulation(project, {"plant.params.model_exchange": True}).run()
    assert solved["plant.level"] == pytest.approx(exact["plant.level"], abs=1e-5)
    assert (exact["plant.steps"][-1], solved["plant.steps"][-1]) == (60, 24)


def test_state_time_and_step_events_happen_when_they_are_due(project):
    trace = simulation(project, OPEN_LOOP | {"plant.params.start.spill": 2}).run(60)
    # It rises towards 6, and drops from 5 to 3.
    first, cycle = 10 * math.log(6), 10 * math.log(3)
    later = 6 - 3 * np.exp(-((trace.time - first) % cycle) / 10)
    level = np.where(trace.time < first, 6 - 6 * np.exp(-trace.time / 10), later)
    assert trace["plant.level"] == pytest.approx(level, abs=1e-4)
    assert list(trace["plant.steps"]) == list(trace.time // 2.5)
    assert list(trace["plant.letters"]) == list(level > 1)


def test_a_time_event_is_not_missed_by_the_rounding_of_the_periods(project):
    trace = simulation(project, OPEN_LOOP | {"tasks.control.period": 0.1}).run(20)
    assert list(trace["plant.steps"]) == [scan // 25 for scan in range(201)]


def test_an_indicator_that_starts_from_zero_is_seen(project):
    run = simulation(project, OPEN_LOOP | {"plant.params.start.level": 5})
    assert list(run.run(1)["plant.full"]) == [False, True]


def test_a_stiff_model_settles_within_a_scan(project):
    run = simulation(project, OPEN_LOOP | {"plant.params.start.lag": 0.001})
    assert run.run(3)["plant.level"] == pytest.approx([0, 6, 6, 6])


def test_a_snapshot_goes_on_bit_for_bit(project):
    loaded = scanrig.load(project, settings={"plant.params.start.spill": 2})
    first, second = open_stepper(loaded), open_stepper(loaded)
    for _ in range(7):
        first.step()
    second.restore(json.loads(json.dumps(first.snapshot())))
    for stepper in (first, second) * 20:
        stepper.step()
    assert first.snapshot() == second.snapshot()


@pytest.mark.parametrize(
    ("start", "reason"),
    [
        ({"reset": 3}, "trouble of kind 3"),
        ({"reset": 4}, "trouble of kind 4"),
        ({"reset": 5}, "a derivative is not finite"),
        ({"level": 4.99, "spill": 0.02, "gain": 100}, "over 1,000 events in one step"),
    ],
)
def test_a_model_that_cannot_be_solved_ends_the_run_with_the_cause(project, start, reason, capfd):
    with pytest.raises(RunError, match=f"failed at 1s: tank.fmu could not take .*{reason}"):
        simulation(project, OPEN_LOOP | {"plant.params.start": start}).run()
    assert "Traceback" not in capfd.readouterr().err


def test_the_state_that_openmodelica_claims_to_store_is_not_trusted(tmp_path, version):
    text = description(version).replace(*EXCHANGE)
    text = text.replace("modelName=", 'generationTool="OpenModelica Compiler v1.26.3" modelName=')
    project = write_project(tmp_path, version, files={"modelDescription.xml": text})
    stepper = open_stepper(scanrig.load(project))
    with pytest.raises(InputError, match="cannot go back to a snapshot; OpenModelica's export"):
        stepper.restore(stepper.snapshot())


def test_model_exchange_is_refused_where_it_is_not_on_offer(tmp_path, version):
    with pytest.raises(InputError, match="offers co-simulation only"):
        simulation(write_project(tmp_path, version), {"plant.params.model_exchange": True})


@EITHER
def test_a_model_may_count_hours(tmp_path, version, edit):
    settings = OPEN_LOOP | {"plant.params.time_unit": "1h", "tasks.control.period": "10min"}
    trace = simulation(write_project(tmp_path, version, edit), settings).run("5h")
    assert trace["plant.level"] == pytest.approx(6 - 6 * np.exp(-trace.time / 36_000), abs=1e-5)


@EITHER
@pytest.mark.parametrize(("lasts", "last_scan"), [(5.5, 5), (6, 6)])
def test_a_model_that_ends_has_not_failed_and_can_go_back(
    tmp_path, version, edit, lasts, last_scan
):
    settings = {"plant.params.start.stop": 100 + lasts}
    stepper = open_stepper(scanrig.load(write_project(tmp_path, version, edit), settings=settings))
    stepper.step()
    early = stepper.snapshot()
    for _ in range(2):
        with pytest.raises(PlantEnded, match=f"ended the simulation itself, after {lasts}s") as end:
            while True:
                stepper.step()
        assert stepper.program.now == last_scan and "failed" not in str(end.value)
        stepper.restore(early)

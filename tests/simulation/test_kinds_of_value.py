"""Integers, states and push buttons in a simulation, its files and its tests."""

import csv
from pathlib import Path

import pytest

from scanrig import InputError, Simulation, load
from scanrig.simulation.trace_csv import write_csv
from scanrig.simulation.trace_plot import draw
from tests.processes import scanrig

FOLDER = Path(__file__).parents[1] / "station" / "filler"
FILLER = FOLDER / "filler.toml"


@pytest.mark.parametrize("via", [None, "modbus"])
def test_a_state_is_a_name_in_python_and_an_index_in_the_trace(via):
    with Simulation(FILLER, via=via) as simulation:
        simulation.set("stage", "filling")
        simulation.set("go", True)
        simulation.run_until('route == "fill" and level > 9', "1min")
        assert (simulation["route"], simulation["drive"]) == ("fill", "on")
        assert (simulation["presses"], simulation["pulses"]) == (1, 3)
        simulation.disturb("code", 7)
        trace = simulation.run("2s")
        assert (simulation["drive"], simulation["alarm.drive.bad"]) == (None, True)
    assert (trace["stage"][-1], trace["go"].sum()) == (1, 1)


def test_a_csv_has_the_index_and_a_plot_the_names(tmp_path):
    project = load(FILLER, settings={"scenario.events": [{"at": 1, "set": {"stage": "full"}}]})
    trace = Simulation(project).run("2s")
    write_csv(trace, project.spec, tmp_path / "run.csv")
    rows = csv.DictReader((tmp_path / "run.csv").read_text("utf-8").splitlines())
    assert [row["stage"] for row in rows] == ["0", "2", "2"]
    panels = draw(trace, project.spec, [["stage", "level"]]).axes
    assert [it.get_text() for it in panels[1].get_yticklabels()] == ["idle", "filling", "full"]


def test_a_valve_with_states_fails_only_in_ways_that_keep_it_in_one():
    simulation = Simulation(FILLER)
    for kind, tag in (("bias", "drive"), ("leak", "route")):
        with pytest.raises(InputError, match=f"{tag} has states"):
            simulation.fault(kind, tag)
    simulation.fault("slow", "route", value=5)
    simulation.set("stage", "filling")
    level = simulation.run("8s")["plant.level"]
    assert (level[4], level[-1] > 0) == (0, True)
    simulation.fault("stuck", "route", value="drain")
    assert simulation.run("30s")["plant.level"][-1] == 0
    with pytest.raises(InputError, match="is a number, not 'drain'"):
        simulation.fault("slow", "route", value="drain")


def test_a_misspelt_state_in_a_scenario_is_found_before_the_run():
    project = load(FILLER, settings={"scenario.events": [{"at": 9, "set": {"stage": "ful"}}]})
    with pytest.raises(InputError, match='no state "ful"; did you mean "full"'):
        Simulation(project)


def test_a_test_file_names_states_and_so_does_its_failure(tmp_path):
    done = scanrig("test", FOLDER / "fill.toml", "--report", tmp_path / "report.html", status=1)
    assert 'route = "fill"' in done.stdout
    assert "1 failed" in done.stdout

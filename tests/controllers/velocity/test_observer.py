import json
import shutil

import numpy as np
import pytest

import scanrig
from scanrig import InputError
from scanrig.core.wiring import retune
from scanrig.project.examples import FOLDER

EXAMPLE = "heat-exchanger-outlet-only"

OWN_MODEL = """
import numpy as np
from scanrig import Plant, Vector, input_port, output_port, state


class Tube(Plant):
    velocity: float = input_port("Velocity")
    outlet: float = output_port("Outlet temperature")
    gradient: float = output_port("Its slope")
    source: float = output_port("Its source term")
    temps: Vector = state(np.zeros(11), "The inlet, then ten cells")

    def step(self, dt):
        slopes, sources = np.diff(self.temps) * 10, 2 * (5 - self.temps[1:])
        self.temps[1:] += dt * (sources - self.velocity * slopes)
        self.outlet, self.gradient, self.source = self.temps[-1], slopes[-1], sources[-1]
"""


def observer():
    return scanrig.load(EXAMPLE).new_program().runners["observer"].block


def test_a_true_model_mirrors_the_plant_through_a_force_and_a_measured_disturbance():
    steam = {"output": "exchanger", "register": "40003", "type": "float32", "safe": 5}
    overlay = {
        "tags": {"steam": steam | {"writable": True}},
        "blocks": {
            "observer": {"inputs": {"jacket_temp": "steam"}, "delayed": ["velocity", "jacket_temp"]}
        },
        "plant": {"inputs": {"jacket_temp": "steam"}, "params": {"cells": 50}},
        "scenario": {
            "duration": 3,
            "events": [{"at": 1, "force": {"velocity": 5}}, {"at": 2, "set": {"steam": 4}}],
        },
    }
    trace = scanrig.Simulation(scanrig.load(EXAMPLE, [overlay])).run()
    assert np.ptp(trace["plant.outlet"]) > 1.5
    for name in ("profile", "gradient", "source"):
        assert trace[name] == pytest.approx(trace[f"plant.{name}"], abs=1e-9)


def test_the_model_keeps_its_flat_guess_until_it_is_told_to_run():
    project = scanrig.load("heat-exchanger-zgd", settings={"scenario.duration": 11})
    trace = scanrig.Simulation(project).run()
    assert trace["profile"][999] == pytest.approx(3.0783)
    assert trace["gradient"][:1001] == pytest.approx(0)
    assert trace["gradient"][-1] > 1


def test_a_snapshot_and_a_retune_both_keep_the_models_state():
    first, second = observer(), observer()
    first.velocity = second.velocity = 0.7
    first.step(0.0, 0.3)
    second.restore(json.loads(json.dumps(first.snapshot())))
    retune(second, second.params)
    for each in (first, second):
        each.step(0.3, 0.02)
    assert first.snapshot() == second.snapshot()


def test_a_model_from_a_file_beside_the_project_leaves_no_offset(tmp_path):
    (tmp_path / "tube.py").write_text(OWN_MODEL)
    project = shutil.copy(FOLDER / f"{EXAMPLE}.toml", tmp_path)
    settings = {
        "blocks.observer.params.model": {"type": "tube:Tube"},
        "blocks.observer.outputs": {"gradient": "gradient", "source": "source"},
    }
    trace = scanrig.Simulation(scanrig.load(project, settings=settings)).run()
    assert np.abs(trace["plant.outlet"] - trace["reference"])[-100:].max() <= 2e-3


@pytest.mark.parametrize(
    ("key", "value", "reason"),
    [
        ("params.model.type", "tubular_reactor", 'has no input "velocity"'),
        ("params.model.params.cells", 3, "too coarse"),
        ("params.model.params.cells", 60, "set length = 60"),
        ("inputs.jacket_tmp", "setpoint", 'did you mean "jacket_temp"'),
        ("delayed", [], "form a loop with no delay"),
    ],
)
def test_a_model_that_cannot_serve_is_refused_at_load(key, value, reason):
    with pytest.raises(InputError, match=reason):
        scanrig.load(EXAMPLE, settings={f"blocks.observer.{key}": value})

import json
import subprocess
import sys
from pathlib import Path

import pytest

import scanrig
from scanrig.cli.design import design
from scanrig.project.examples import FOLDER

PNG = b"\x89PNG"


def test_the_installed_command_designs_a_loop_reactor_and_draws_it(tmp_path):
    command = [Path(sys.executable).with_name("scanrig"), "design", "loop-reactor", "--json"]
    command += ["--with", FOLDER / "loop-reactor" / "paper.toml", "--plot", tmp_path / "loop.png"]
    command += ["--set", "blocks.velocity.params.sample_period=400s"]
    result = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    assert (result["format"], result["design"], result["warnings"]) == (1, "loop_reactor", [])
    assert result["window"] == pytest.approx([1.1826e-3, 1.2779e-3], abs=0.002e-3)
    assert result["at_setpoint"]["largest_stable_gain"] == pytest.approx(3.5e-5, abs=0.05e-5)
    assert (tmp_path / "loop.png").read_bytes().startswith(PNG)


def test_a_cascade_is_printed_with_its_warning_and_drawn(capsys, tmp_path):
    design("batch-reactor", valve_lag="20s", plot=tmp_path / "popov.svg")
    text = " ".join(capsys.readouterr().out.split())
    assert "kp 4.955, ki 0.002985" in text
    assert "Largest safe k0 at a lag of 20 s 16.60" in text
    assert "Warning: max_boost = 100" in text
    assert "Popov plot at a valve lag of 20 s" in (tmp_path / "popov.svg").read_text("utf-8")


def test_no_limit_is_null_in_json(capsys):
    design("bioreactor", as_json=True)
    result = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (result["valve_lag"], result["largest_safe_k0"]) == (0, None)


def test_a_setpoint_without_a_pulse_still_gets_its_window(capsys, tmp_path):
    design("loop-reactor", settings=["plant.params.heat_of_reaction=0.3"], plot=tmp_path / "a.png")
    text = " ".join(capsys.readouterr().out.split())
    assert "Window of switch velocities 1.21" in text
    assert "Warning: No stable pulse" in text
    assert (tmp_path / "a.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("project", "options", "reason"),
    [
        ("batch-reactor-pi", {}, "batch-reactor-pi: blocks: there is nothing to design"),
        ("bioreactor", {"valve_lag": "slow"}, "--valve-lag: 'slow' is no duration"),
        ("bioreactor", {"imc_time": "0"}, "--imc-time is 0"),
        ("bioreactor", {"plot": Path("popov.doc")}, "a plot's name ends in"),
        ("bioreactor", {"settings": ["plant.params.mass=1e300"]}, "core's time constant is"),
        ("bioreactor", {"settings": ["plant.params.mas=1"]}, 'did you mean "mass"'),
        ("bioreactor", {"settings": ["blocks.jacket.inputs.sp=setpoint"]}, "needs a nonlinear_pi"),
        ("bioreactor", {"settings": ["plant={type='loop_reactor'}"]}, "a plant with the params"),
        ("loop-reactor", {"settings": ["plant={type='jacketed_reactor'}"]}, "no loop reactor"),
        ("loop-reactor", {"settings": ["plant.type=nothing"]}, "plant.type: no plant type"),
        ("loop-reactor", {"settings": ["tags.setpoint={}"]}, "tags.setpoint: .*needs a setpoint"),
        ("loop-reactor", {"settings": ["blocks.velocity.params.sample_period=2d"]}, "100 laps"),
        ("loop-reactor", {"valve_lag": "10s"}, "are for a cascade"),
    ],
)
def test_what_cannot_be_designed_is_refused_with_the_reason(project, options, reason):
    with pytest.raises(scanrig.InputError, match=reason):
        design(project, **options)


def test_a_project_without_a_plant_has_no_model(tmp_path):
    text = (FOLDER / "loop-reactor.toml").read_text("utf-8").partition("[plant]")[0]
    (tmp_path / "field.toml").write_text(text, "utf-8")
    with pytest.raises(scanrig.InputError, match=r"field\.toml: plant: is missing"):
        design(str(tmp_path / "field.toml"))

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from scanrig import InputError
from scanrig.project.examples import examples
from scanrig.project.loading import load
from scanrig.project.warnings import warnings_about
from tests.processes import scanrig

TOP = Path(__file__).parents[2]


def test_check_points_out_a_controllers_output_that_one_bad_sample_would_reset(tmp_path):
    assert not [warning for name in examples() for warning in warnings_about(load(name))]
    text = examples()["bioreactor"].read_text("utf-8")
    (tmp_path / "bare.toml").write_text(text.replace('resume = "last"', ""), "utf-8")
    assert "tags.valve: after one bad sample" in scanrig("check", tmp_path / "bare.toml").stderr
    for setting in ("tags.valve.hold=5s", "tags.valve.resume=safe"):
        assert not warnings_about(load(tmp_path / "bare.toml", [], [setting]))


def test_an_example_is_listed_copied_out_and_checked_and_never_overwrites(tmp_path):
    assert [line.split()[0] for line in scanrig("examples").stdout.splitlines()] == [*examples()]
    scanrig("init", "bioreactor", cwd=tmp_path)
    copy = tmp_path / "bioreactor.toml"
    assert "is valid: 1 task, 1 device" in scanrig("check", copy).stdout
    copy.write_text("mine")
    assert "exists already" in scanrig("init", "bioreactor", tmp_path, status=2).stderr
    assert copy.read_text() == "mine"


def test_only_a_shipped_example_finds_its_overlays_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    overlay = Path("batch-reactor/small-steps.toml")
    assert load("batch-reactor", [overlay]).document != load("batch-reactor").document
    Path("mine.toml").write_bytes(examples()["batch-reactor"].read_bytes())
    with pytest.raises(InputError, match="small-steps"):
        load("mine.toml", [overlay])
    overlay.parent.mkdir()
    overlay.write_text('description = "Edited"')
    assert load("batch-reactor", [overlay]).spec.description == "Edited"


@pytest.mark.parametrize("command", ["check", "simulate", "serve", "run", "demo"])
def test_a_wrong_project_is_exit_status_2_with_file_key_and_fix(tmp_path, command):
    text = examples()["bioreactor"].read_text("utf-8")
    (tmp_path / "r.toml").write_text(text.replace('x = "core_temp"', 'x = "core_tmp"'), "utf-16")
    assert scanrig(command, "r.toml", cwd=tmp_path, status=2).stderr == (
        'error: r.toml: blocks.core_filter.inputs.x: no tag "core_tmp"; did you mean "core_temp"?\n'
    )
    assert [path.name for path in tmp_path.iterdir()] == ["r.toml"]


def test_the_wheel_alone_simulates_in_an_empty_folder(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run(build, cwd=TOP, check=True, capture_output=True)
    site, empty = tmp_path / "site", tmp_path / "empty"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    empty.mkdir()
    assert (site / "scanrig/station/web/static/index.html").exists()
    # Without the site module the editable install is not found, but the libraries still are.
    libraries = [path for path in sys.path if path.endswith("site-packages")]
    environment = {"PYTHONPATH": ":".join([str(site), *libraries])}
    arguments = ["simulate", "bioreactor", "--json", "--set", "scenario.duration=10min"]
    command = [sys.executable, "-S", "-m", "scanrig", *arguments]
    done = subprocess.run(command, cwd=empty, env=environment, capture_output=True, check=True)
    assert json.loads(done.stdout)["scans"] == 601


def test_check_refuses_ne43_that_cannot_see_a_broken_wire_in_a_project_that_still_loads(tmp_path):
    path = tmp_path / "card.toml"
    path.write_text(
        'format = 1\nname = "card"\ntasks.control.period = "1s"\n'
        'devices.io.url = "modbus://127.0.0.1:5020"\n'
        '[tags.temp]\ninput = "io"\nregister = "30001"\ntype = "uint16"\n'
        "raw_range = [0, 27648]\nrange = [0, 150]\nne43 = true\n"
    )
    refusal = scanrig("check", path, status=2).stderr
    assert "card.toml: tags.temp.ne43: a broken wire reads as -518 or beyond" in refusal
    assert load(path).spec.name == "card"

import json
import shutil
import zlib
from base64 import b64decode
from pathlib import Path

import pytest

from scanrig import InputError, load
from scanrig.core.carry_over import resume
from scanrig.realtime.supervisor.memory import Memory
from scanrig.realtime.supervisor.state_file import State, read_state, write_state
from tests.racks import Rack

FORMATS = Path(__file__).parents[2] / "formats"


def state(clock):
    return State("tank", 0.0, "", 0.0, clock, "", {}, {"running": True})


@pytest.fixture
def folder(tmp_path):
    write_state(tmp_path, state(1))
    write_state(tmp_path, state(2))
    return tmp_path


def test_a_file_cut_or_changed_anywhere_is_never_taken_for_good(folder):
    whole = (folder / "state.json").read_bytes()
    assert json.loads(zlib.decompress(b64decode(json.loads(whole)["state"])))["clock"] == 2
    for at in range(len(whole) - 3):
        for damaged in (whole[:at], whole[:at] + b"\xff" + whole[at + 1 :]):
            (folder / "state.json").write_bytes(damaged)
            found = read_state(folder)
            assert found.state == state(1)
            assert "state.json" in found.damage


@pytest.mark.parametrize("text", ["°C \u2028\n", "half a pair: \udc80"])
def test_every_number_and_text_comes_back_as_it_was(tmp_path, text):
    numbers = [0.1 + 0.2, -0.0, 5e-324, 1.7976931348623157e308, 1e16, 1.0, 1, 2**200, True]
    snapshot = {text: [*numbers, *map(float, ("nan", "inf", "-inf")), None]}
    write_state(tmp_path, state(1)._replace(snapshot=snapshot))
    assert repr(read_state(tmp_path).state.snapshot) == repr(snapshot)


def test_each_state_is_stored_with_its_own_outline(tmp_path):
    first, second = {"tags": {"level": 1}}, {"tags": {"half a pair: \udc80": 2}}
    for clock, outline in enumerate([first, first, second, second, {}, first]):
        written = state(clock)._replace(outline=outline)
        write_state(tmp_path, written)
        assert read_state(tmp_path) == (written, "")


def test_a_cut_between_the_two_renames_loses_nothing_and_is_no_damage(folder):
    (folder / "state.json").rename(folder / "state.coming.json")
    assert read_state(folder) == (state(2), "")


def test_a_missing_file_is_damage_unless_there_never_was_one(folder):
    (folder / "state.json").unlink()
    assert read_state(folder) == (state(1), "state.json: No such file or directory")
    assert read_state(folder / "new") == (None, "")


def test_a_newer_format_is_refused_and_left_alone(folder):
    path = folder / "state.json"
    path.write_text(path.read_text().replace('"format":2', '"format":3'))
    with pytest.raises(InputError, match="reads format 2, not 3; upgrade scanrig"):
        read_state(folder)
    assert path.exists()


def test_the_sample_of_format_1_restores_a_controller(tmp_path):
    shutil.copy(FORMATS / "state-1.json", tmp_path / "state.json")
    found = read_state(tmp_path).state
    program = load("bioreactor").new_program()
    assert resume(program, found.snapshot, found.outline, only_retained=True) == []
    assert program.image.values[program.image.slot("setpoint")] == 30
    assert program.image.forces[program.image.slot("valve")].value == 20
    assert (program.running, found.reason) == (False, "by the stop command")


def test_the_sample_with_units_goes_on_in_its_steps_and_keeps_a_unit_stopped(tmp_path):
    shutil.copy(FORMATS / "state-units-1.json", tmp_path / "state.json")
    found = read_state(tmp_path).state
    program = load(FORMATS / "units-1.toml").new_program()
    assert resume(program, found.snapshot, found.outline, only_retained=False) == []
    rack = Rack(program).scan(2, **{"A.flow": 0.0, "B.flow": 0.0})
    assert (rack["A.fill.step"], rack["A.fill.amount"], rack["A.pump"]) == (2, 1250.5, 30)
    assert rack["A.total"] == pytest.approx(1.068, abs=0.001)
    assert (rack["B.fill.step"], rack["B.fill.step_time"]) == (1, pytest.approx(3.407, abs=0.001))
    assert list(program.stopped_units) == ["B"]


@pytest.mark.parametrize(
    ("name", "age", "reason"),
    [
        ("bioreactor", 540, ""),
        ("bioreactor", 660, "the outage took 11min, and runtime.resume_within is 10min"),
        ("bioreactor", -3600, "the clock has gone back, so the length of the outage is not known"),
        ("tank", 1, 'the stored state is of another project, "tank"'),
    ],
)
def test_across_a_reboot_control_resumes_only_after_a_short_outage(
    tmp_path, monkeypatch, name, age, reason
):
    monkeypatch.setattr("scanrig.realtime.supervisor.memory.time", lambda: 1e9)
    stored = state(5)._replace(project=name, wall=1e9 - age, boot="another boot")
    memory = Memory(tmp_path, None, load("bioreactor").layout, stored)
    assert memory.restart().past.snapshot["running"] == (not reason)
    assert memory.reason == reason

import math
import shutil
from pathlib import Path

import pytest

from scanrig.core.commands import Force, Set
from scanrig.core.errors import InputError
from scanrig.core.scan import scan
from scanrig.project.examples import examples
from scanrig.records.recording import writer
from scanrig.records.recording.head import head_of
from scanrig.records.recording.reader import Recording, Window
from scanrig.records.replay.contents import contents
from tests.records.replay.recordings import Tape, causes, replayed

pytestmark = pytest.mark.slow

PROJECTS = [*examples().values(), Path(__file__).parents[2] / "general-blocks.toml"]
KP = "blocks.jacket.params.kp"
COOLING = Set(name="setpoint", value=35)

OWN_BLOCK = """
from scanrig import Block, input_port, output_port

class Own(Block):
    x: float = input_port("In")
    out: float = output_port("Out")

    def step(self, now, dt):
        self.out = self.x * 2
"""


def with_own_block(folder, code=OWN_BLOCK):
    shutil.copy(examples()["bioreactor"], folder / "plant.toml")
    (folder / "own.py").write_text(code)
    block = {"type": "own:Own", "inputs": {"x": "core_temp"}, "outputs": {"out": "twice"}}
    overlay = {"tags": {"twice": {}}, "blocks": {"own": block}}
    return Tape(folder, folder / "plant.toml", overlay=overlay)


@pytest.mark.parametrize("path", PROJECTS, ids=lambda path: path.stem)
def test_every_example_replays_exactly_from_each_periodic_snapshot(path, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "SNAPSHOT_SCANS", 100)
    monkeypatch.setattr(writer, "SNAPSHOT_SECONDS", math.inf)
    tape = Tape(tmp_path, path).run(100)
    # Some examples begin in open loop, where there is no state to get wrong.
    while len({repr(step.outputs) for step in tape.steps[-100:]}) == 1:
        assert tape.stepper.next_time < tape.project.spec.scenario.duration
        tape.run(100)
    scans = len(tape.run(400).close().steps)
    assert len(contents(Recording(tmp_path), Window()).snapshots) == scans / 100
    for first in range(scans - 500, scans, 100):
        start, end = (tape.steps[at].now for at in (first, first + 99))
        result = replayed(tmp_path, 'description="the same"', start=start, end=end)
        assert result["mismatch"] is None
        assert (result["scans"], result["snapshots_checked"]) == (100, 1)
        assert result["comparison"]["outputs"] == {}


def test_restarts_and_reloads_replay_exactly_and_are_named(tmp_path):
    tape = Tape(tmp_path).run(95, COOLING).reload({"blocks": {"jacket": {"params": {"kp": 2}}}})
    # A switch to manual takes the valve's tag as it stands, which after a restart is not yet safe.
    tape.run(77).restart().run(50, Set(name="selector.mode", value="manual")).close()
    result = replayed(tmp_path, 'description="the same"')
    assert result["exact"]
    assert [(it["cause"], it["scans"], it["changed"]) for it in result["stretches"]] == [
        ("start", 95, []),
        ("reload", 77, [KP]),
        ("start", 50, []),
    ]
    assert result["gaps"] == []
    assert result["comparison"]["outputs"] == {}


def test_a_window_holds_just_its_scans_and_their_events(tmp_path):
    tape = Tape(tmp_path).run(100, COOLING).run(100, Force(name="jacket_temp", value=50))
    tape.run(100, Set(name="setpoint", value=99)).close()
    result = replayed(tmp_path, start=97, end=200)
    assert result["exact"]
    assert (result["scans"], causes(result)) == (104, ["running"])
    told = [(it["time"][11:19], it["name"], it["state"]) for it in result["events"]]
    assert told[:3] == [
        ("22:01:37", "too_warm", "standing"),
        ("22:01:40", "jacket_temp", "force"),
        ("22:01:40", "no_heat_when_jacket_hot", "tripped"),
    ]
    assert result["events"][-1]["text"].startswith("refused: setpoint: 99 is outside")


def test_a_clock_that_is_set_back_changes_only_the_times(tmp_path):
    tape = Tape(tmp_path).run(100, COOLING)
    tape.epoch -= 80
    tape.run(100).close()
    assert replayed(tmp_path)["scans"] == 200
    result = replayed(tmp_path, start=50, end=59)
    assert result["exact"]
    assert [it["scans"] for it in result["stretches"]] == [10, 10]


def test_one_wrong_bit_in_an_output_is_a_mismatch(tmp_path):
    tape = Tape(tmp_path).run(50, COOLING)
    add = tape.writer.add

    def spoilt(project, epoch, journal):
        (step,) = journal
        valve = math.nextafter(step.outputs["valve"], 200)
        add(project, epoch, [step._replace(outputs=step.outputs | {"valve": valve})])

    tape.writer.add = spoilt
    tape.run(1)
    tape.writer.add = add
    tape.run(20).close()
    valve = tape.steps[50].outputs["valve"]
    assert replayed(tmp_path)["mismatch"] == {
        "time": "2026-03-01T22:00:50.000Z",
        "of": "outputs",
        "values": {"valve": {"recorded": math.nextafter(valve, 200), "replayed": valve}},
        "scans": 1,
        "snapshots": 0,
    }


def record_without_source(folder, monkeypatch):
    """As release 0.1 recorded: the hash of a block's file, and not its code."""
    monkeypatch.setattr(
        writer, "head_of", lambda project: head_of(project).model_copy(update={"sources": {}})
    )
    with_own_block(folder).run(30).close()


def test_a_replay_is_exact_after_a_block_file_and_its_sibling_are_edited_or_gone(tmp_path):
    (tmp_path / "gains.py").write_bytes(b"# coding: cp1252\nGAIN = 2  # \xb0C\r\n")
    code = "import gains\n" + OWN_BLOCK.replace("* 2", "* gains.GAIN")
    with_own_block(tmp_path, code).run(30).close()
    (tmp_path / "gains.py").write_text("GAIN = 3")
    (tmp_path / "own.py").unlink()
    result = replayed(tmp_path)
    assert (result["exact"], result["snapshots_checked"]) == (True, 1)
    assert result["notes"] == [
        f"{tmp_path / 'gains.py'} has changed since the run; the recorded code is used"
    ]


def test_an_older_recording_names_an_edited_block_file_and_its_state_differs(tmp_path, monkeypatch):
    record_without_source(tmp_path, monkeypatch)
    assert replayed(tmp_path)["notes"] == []
    (tmp_path / "own.py").write_text(OWN_BLOCK.replace("* 2", "* 3"))
    result = replayed(tmp_path)
    assert "own.py has changed since the run" in result["notes"][0]
    assert result["mismatch"]["of"] == "state"
    values = result["mismatch"]["values"]["blocks.own.state.out"]
    assert values["replayed"] == pytest.approx(1.5 * values["recorded"])
    (tmp_path / "own.py").unlink()
    with pytest.raises(InputError, match=r"own\.py: a block of the recorded project needs"):
        replayed(tmp_path)


def test_an_older_recording_moves_to_another_folder_with_its_block_file(tmp_path, monkeypatch):
    (tmp_path / "gateway").mkdir()
    record_without_source(tmp_path / "gateway", monkeypatch)
    (tmp_path / "gateway").rename(tmp_path / "laptop")
    result = replayed(tmp_path / "laptop")
    assert (result["exact"], result["scans"], result["notes"]) == (True, 30, [])


def test_other_settings_give_what_that_controller_does_on_the_same_inputs(tmp_path):
    tape = Tape(tmp_path).run(20).run(180, COOLING).close()
    other = tape.project.changed({"blocks": {"jacket": {"params": {"kp": 1.0}}}}).new_program()
    sizes = [abs(scan(other, *it[:4]).outputs["valve"] - it.outputs["valve"]) for it in tape.steps]
    first = next(at for at, size in enumerate(sizes) if size)
    result = replayed(tmp_path, f"{KP}=1.0")
    comparison = result["comparison"]
    assert result["exact"]
    assert (comparison["open_loop"], comparison["changed"]) == (True, [KP])
    valve = comparison["outputs"]["valve"]
    assert valve["first"] == comparison["first"] == f"2026-03-01T22:00:{first:02d}.000Z"
    assert (valve["scans"], valve["largest"]) == (sum(map(bool, sizes)), max(sizes))
    assert valve["mean"] == pytest.approx(sum(sizes) / 200)


def test_other_settings_begin_at_the_window_and_show_their_trips(tmp_path):
    Tape(tmp_path).run(200, COOLING).close()
    lock = "interlocks.no_heat_when_jacket_hot"
    comparison = replayed(tmp_path, f"{lock}.when=core_temp > 0", start=75)["comparison"]
    (trip,) = comparison["only_other"]
    assert (trip["time"], trip["state"]) == ("2026-03-01T22:01:15.000Z", "tripped")
    comparison = replayed(tmp_path, "alarms.too_warm.delay=40s")["comparison"]
    times = [comparison[key][0]["time"][11:19] for key in ("only_recorded", "only_other")]
    assert (comparison["first"], times) == (None, ["22:00:30", "22:00:40"])


def test_settings_that_cannot_act_in_a_replay_are_refused_or_noted(tmp_path):
    Tape(tmp_path).run(20, Set(name="jacket.kp", value=2)).close()
    for setting, message in {
        "tasks.control.period=2s": "tasks.control: the scans keep their recorded times",
        "tags.core_temp.length=3": "core_temp",
        "blocks.jacket.params.kpp=1": 'as recorded with --set: .*did you mean "kp"',
    }.items():
        with pytest.raises(InputError, match=message):
            replayed(tmp_path, setting)
    assert replayed(tmp_path, "tags.core_temp.scale=2", f"{KP}=1")["notes"] == [
        "tags.core_temp.scale acts outside the scan, so it changes nothing here",
        "with the other settings, a recorded command sets jacket.kp, and has the last word",
    ]

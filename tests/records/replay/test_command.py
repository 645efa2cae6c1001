import csv
import json
import os
import shutil
import signal

import psutil
import pytest

from scanrig.core.commands import Set
from scanrig.project.examples import examples
from scanrig.realtime.supervisor.channel import ask
from scanrig.records.recording.reader import Recording, Window
from scanrig.records.replay.contents import contents
from tests.processes import running, scanrig
from tests.programs import free_port, wait_until
from tests.records.replay.recordings import Tape, causes
from tests.records.replay.test_player import KP, OWN_BLOCK, record_without_source

FAULTS = """
[scenario]
events = [
    { at = "20s", fault = { kind = "wire_break", tag = "jacket_temp", duration = "60s" } },
    { at = "100s", fault = { kind = "link_loss", duration = "40s" } },
    { at = "160s", fault = { kind = "bias", tag = "core_temp", value = 1.5 } },
]
"""


def test_an_hours_scans_over_modbus_replay_exactly_through_faults_a_reload_and_kills(tmp_path):
    project, state = tmp_path / "plant.toml", tmp_path / "plant.state"
    text = examples()["bioreactor"].read_text("utf-8").replace("5020", str(free_port()))
    text = text.replace('timeout = "1s"', 'timeout = "300ms"') + "[runtime]\nwatchdog = 60\n"
    project.write_text(text, "utf-8")
    (tmp_path / "faults.toml").write_text(FAULTS)
    fast = ("--set", "tasks.control.period=4ms")

    def recorded():
        if not any(state.glob("recording/*")):
            return []
        return contents(Recording(state), Window()).stretches

    def scan_on(stretches, scans):
        wait_until(lambda: len(it := recorded()) == stretches and it[-1].scans >= scans, 200)

    def alarms():
        return ask(state, {"ask": "status"}, 60)["alarms"]

    serve = ("serve", project, "--wait", "--speed", 20, "--opcua-port", 0)
    with running(*serve, "--with", tmp_path / "faults.toml") as plant:
        plant.wait_for("Serving")
        with running("run", project, *fast) as run:
            scan_on(1, 100)
            scanrig("set", project, "setpoint", 30)
            wait_until(lambda: {"jacket_temp.bad", "reactor.offline"} <= alarms().keys())
            scanrig("reload", project, "--set", f"{KP}=2.5")
            scanrig("force", project, "jacket_temp", 50, "--for", "0.5s")
            scan_on(2, 600)
            os.kill(ask(state, {"ask": "status"}, 60)["pids"]["control"], signal.SIGKILL)
            scan_on(3, 600)
            children = run.children()
            run.kill()
            assert not psutil.wait_procs(children, 60)[1]
        with running("run", project, *fast) as run:
            scan_on(4, 100)
            scanrig("set", project, "setpoint", 39)
            wait_until(lambda: sum(it.scans for it in recorded()) >= 3600, 200)
            assert run.end() == 0
    project.unlink()

    result = json.loads(scanrig("replay", project, "--json").stdout)
    assert (result["exact"], result["notes"]) == (True, [])
    assert result["scans"] >= 3600
    assert result["snapshots_checked"] >= 1
    assert causes(result) == ["start", "reload", "start", "start"]
    assert ["has no end" in gap["why"] for gap in result["gaps"]] == [True]
    assert {(it["name"], it["state"]) for it in result["events"]} >= {
        ("setpoint", "set"),
        ("jacket_temp", "force"),
        ("jacket_temp", "expired"),
        ("jacket_temp.bad", "unacknowledged"),
        ("reactor.offline", "unacknowledged"),
        ("system.restarted", "unacknowledged"),
        ("no_heat_when_jacket_hot", "tripped"),
    }
    last = json.loads(scanrig("replay", project, "--list", "--json").stdout)["snapshots"][-1]
    assert "Exact" in scanrig("replay", project, "--from", last).stdout


@pytest.fixture
def project(tmp_path):
    shutil.copy(examples()["bioreactor"], tmp_path / "plant.toml")
    tape = Tape(tmp_path / "plant.state", tmp_path / "plant.toml").run(20)
    tape.run(100, Set(name="setpoint", value=35)).reload({"tags": {"spare": {"initial": 2.0}}})
    tape.run(30).close()
    return tmp_path / "plant.toml"


def test_other_settings_are_told_as_open_loop_and_written_out(project):
    table, plot = project.with_suffix(".csv"), project.with_suffix(".svg")
    project.write_text("half edited [")
    said = scanrig("replay", project, "--set", f"{KP}=1", "--csv", table, "--plot", plot).stdout
    assert "set setpoint" in said
    assert "37 -> 35" in said
    assert "Exact: the outputs of 150 scans" in said
    assert "open loop" in said
    rows = list(csv.DictReader(table.read_text("utf-8-sig").splitlines()))
    assert len(rows) == 150
    assert (rows[0]["spare"], rows[-1]["spare"]) == ("", "2")
    assert all(row["valve"] == row["recorded.valve"] for row in rows)
    first = next(row["time"] for row in rows if row["other.valve"] != row["valve"])
    assert f"first differ at {first}" in said
    assert "other.valve" in plot.read_text("utf-8")


def test_times_are_local_unless_they_end_in_z(project):
    window = ("--from", "2026-03-01T23:01", "--to", "2026-03-01T22:01:09Z", "--json")
    done = scanrig("replay", project, *window, env=os.environ | {"TZ": "CET-1"})
    assert json.loads(done.stdout)["scans"] == 10


def test_a_mismatch_exits_with_1_and_gives_the_time_and_the_values(tmp_path, monkeypatch):
    record_without_source(tmp_path, monkeypatch)
    (tmp_path / "own.py").write_text(OWN_BLOCK.replace("self.x * 2", "1.25"))
    done = scanrig("replay", tmp_path / "plant.toml", "--state", tmp_path, status=1)
    assert "own.py has changed" in done.stdout
    assert "MISMATCH: first in the state, at 2026-03-01T22:00:29.500Z" in done.stdout
    assert "1.25" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--from", "2027-01-01"), "the recording goes from 2026-03-01T22:00:00.000Z to"),
        (("--state", "elsewhere"), "no recording here"),
        (("--csv", "plant.toml"), "a file of the project"),
        (("--csv", "plant.state/recording/0000000001.rec"), "could overwrite the state"),
        (("--set", "blocks.core_filter.inputs.x=spare"), "pick with --from and --to"),
    ],
)
def test_bad_input_exits_with_2_and_says_what_to_do(project, arguments, message):
    done = scanrig("replay", project.name, *arguments, status=2, cwd=project.parent)
    assert message in done.stderr

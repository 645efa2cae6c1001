"""The backup script."""

import json
import shutil
import subprocess
from pathlib import Path

from scanrig.records.batches.record import BatchRecord
from tests.processes import running, scanrig
from tests.programs import wait_until

SCRIPT = Path(__file__).parents[2] / "deploy" / "backup.sh"
PROJECT = """
format = 1
name = "tank"
tasks.control.period = "100ms"
runtime.watchdog = "10s"
history.interval = "100ms"
tags.setpoint = { initial = 37.0, writable = true, retain = true }
"""


def back_up(*folders):
    return subprocess.run([SCRIPT, *folders], capture_output=True, text=True)


def test_a_copy_of_a_running_instance_runs_with_its_setpoint_and_its_records(tmp_path):
    project, copy = tmp_path / "tank.toml", tmp_path / "a copy"
    project.write_text(PROJECT)

    def exported(*options):
        scanrig("export", project, "--csv", tmp_path / "rows.csv", *options, status=None)
        return (tmp_path / "rows.csv").exists() and "21.5" in (tmp_path / "rows.csv").read_text()

    with running("run", project) as run:
        run.wait_for("control started")
        scanrig("set", project, "setpoint", 21.5)
        wait_until(exported)
        assert back_up(tmp_path / "tank.state", copy).returncode == 0
    (tmp_path / "rows.csv").unlink()
    assert exported("--state", copy)
    with running("run", project, "--state", copy) as run:
        run.wait_for("control started")
        # No tag has a value until the first scan is reported.
        get = "get", project, "setpoint", "--state", copy
        assert wait_until(lambda: scanrig(*get, status=None).stdout) == "21.5\n"
    scanrig("audit", project, "--state", copy, "--verify")
    entries = json.loads(scanrig("audit", project, "--state", copy, "--json").stdout)["entries"]
    assert [entry["after"] for entry in entries if entry["action"] == "set"] == [21.5]


def test_a_copy_has_the_records_of_the_batches(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "formats/batch-1", tmp_path / "state/batches/K-1")
    (tmp_path / "state/audit.jsonl").touch()
    assert back_up(tmp_path / "state", tmp_path / "copy").returncode == 0
    record = BatchRecord.read(tmp_path / "copy", "K-1")
    assert record.values.span() == record.span()


def test_it_copies_only_a_state_folder_and_overwrites_nothing(tmp_path):
    assert "no state folder" in back_up(tmp_path, tmp_path / "copy").stderr
    (tmp_path / "audit.jsonl").touch()
    refused = back_up(tmp_path, tmp_path)
    assert (refused.returncode, "it exists" in refused.stderr) == (2, True)

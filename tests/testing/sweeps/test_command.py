import csv
import shlex
import shutil
import signal
import socket
from pathlib import Path

import psutil
import pytest

from scanrig import RunError
from scanrig.testing.sweeps.cluster import run_on_cluster
from tests.processes import running, scanrig
from tests.programs import missing, wait_until
from tests.testing.trials import write

LOW = 'expect.low.always = "height < 50"\nexpect.rises.eventually = "height > 5"'
SLOPES = ["--grid", "plant.params.slope=1,2,3,4"]


def rows(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_a_grid_gives_a_table_a_plot_and_a_worst_case_that_reruns(tmp_path):
    write(tmp_path, LOW)
    outputs = ["--csv", "all.csv", "--plot", "all.png"]
    printed = scanrig("sweep", "test-it.toml", *SLOPES, *outputs, status=1, cwd=tmp_path).stdout
    table = rows(tmp_path / "all.csv")
    assert [row["verdict"] for row in table] == ["passed", "passed", "failed", "failed"]
    assert [float(row["low.margin"]) for row in table] == pytest.approx([30, 10, -10, -30])
    assert (tmp_path / "all.png").read_bytes().startswith(b"\x89PNG")
    assert "2 of 4 runs passed, 2 failed" in printed
    *_, finding, command = printed.splitlines()
    assert "plant.params.slope=4" in command
    again = scanrig(*shlex.split(command)[1:], status=1, cwd=tmp_path).stdout
    assert finding.removeprefix("Worst case: low: ") in again


def test_a_crash_or_a_refused_value_costs_only_its_own_run(tmp_path):
    grid = ["--grid", "plant.params.exits_at=5,99,soon", "--workers", 1, "--csv", "all.csv"]
    scanrig("sweep", write(tmp_path, LOW), *grid, status=1, cwd=tmp_path)
    crashed, fine, refused = rows(tmp_path / "all.csv")
    assert crashed["finding"] == "its process crashed with exit status 7"
    assert fine["verdict"] == "passed"
    assert "plant.params.exits_at" in refused["finding"]


def test_a_misspelt_key_is_refused_before_any_run(tmp_path):
    grid = ["--grid", "plant.params.slop=1,2"]
    done = scanrig("sweep", write(tmp_path, LOW), *grid, status=2, cwd=tmp_path)
    assert 'did you mean "slope"' in done.stderr
    assert not list(tmp_path.glob("*.jsonl"))


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_leaves_no_worker_and_resumes(tmp_path, how):
    results, hold = tmp_path / "kept.jsonl", tmp_path / "hold"
    path = write(tmp_path, f"set.plant.params.waits_above = 45\n{LOW}")
    command = ["sweep", path, *SLOPES, "--workers", 1, "--results", results]
    hold.touch()
    with running(*command, cwd=tmp_path) as sweep:
        wait_until(lambda: results.exists() and results.read_text().count("\n") == 3)
        workers = sweep.children()
        sweep.end(how)
        wait_until(lambda: all(map(has_ended, workers)))
        assert how == signal.SIGKILL or "2 of 4 runs are in" in sweep.log
    hold.unlink()
    done = scanrig(*command, status=1, cwd=tmp_path)
    assert "event=resuming done=2 left=2" in done.stderr
    assert "2 of 4 runs passed, 2 failed" in done.stdout
    assert results.read_text().count("\n") == 5


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_results_of_a_plant_that_has_since_been_edited_are_not_used(tmp_path):
    command = ["sweep", write(tmp_path, LOW), "--runs", 1]
    scanrig(*command, cwd=tmp_path)
    code = tmp_path / "ramp.py"
    code.write_text(code.read_text().replace("slope: float = 1.0", "slope: float = 9.0"))
    assert "0 of 1 runs passed" in scanrig(*command, status=1, cwd=tmp_path).stdout


def test_a_sweep_that_release_0_1_began_resumes_and_says_whose_runs_they_are(tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "formats/sweep-0.1.0", tmp_path, dirs_exist_ok=True)
    (results,) = tmp_path.glob("*.sweep.jsonl")
    begun = results.read_bytes()

    def sweep(runs, *options, status=0):
        return scanrig(
            "sweep", "test-warm.toml", "--runs", runs, *options, cwd=tmp_path, status=status
        )

    assert "done=2 left=0" in sweep(2).stderr
    assert results.read_bytes() == begun
    assert "done=2 left=1" in sweep(3).stderr
    resumed = sweep(3, "--results", results)
    assert "done=3 left=0" in resumed.stderr
    assert "scanrig 0.1.0 made 2 of these runs" in resumed.stderr
    anew = sweep(3, "--results", "anew.jsonl")
    assert (anew.stdout, "0.1.0" in anew.stderr) == (resumed.stdout, False)
    edited = sweep(3, "--results", results, "--set", "blocks.loop.params.kp=3", status=2)
    assert "another test file, project or version" in edited.stderr


@pytest.fixture
def cluster(tmp_path):
    try:
        from distributed import LocalCluster
    except ImportError:
        missing("Dask is not installed")
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        local_directory=str(tmp_path),
    ) as started:
        yield started


def test_two_dask_workers_give_the_very_results_of_local_processes(tmp_path, cluster):
    plan = ["dead-time/test-step", "--random", "plant.params.gain=uniform(0.3, 1.5)", "--runs", 8]

    def sweep(name, *where):
        files = ["--results", name, "--csv", f"{name}.csv"]
        return scanrig("sweep", *plan, *where, *files, status=1, cwd=tmp_path).stdout

    assert sweep("local") == sweep("dask", "--scheduler", cluster.scheduler_address)
    assert (tmp_path / "local.csv").read_bytes() == (tmp_path / "dask.csv").read_bytes()
    assert {row["verdict"] for row in rows(tmp_path / "dask.csv")} == {"passed", "failed"}
    with cluster.get_client() as client:
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= 8
    assert min(executed.values()) > 0


def test_an_absent_scheduler_is_an_error_and_no_hang(monkeypatch):
    monkeypatch.setattr("scanrig.testing.sweeps.cluster.CONNECT_TIMEOUT", 0.3)
    with socket.socket() as deaf, pytest.raises(RunError, match="no Dask scheduler answers"):
        deaf.bind(("127.0.0.1", 0))
        next(run_on_cluster(None, [], f"tcp://127.0.0.1:{deaf.getsockname()[1]}"))

"""Batches under `scanrig run`, through power cuts, a full disk and a reload."""

import csv
import resource
import shutil
from contextlib import contextmanager, suppress

import psutil
import pytest

from scanrig import RunError
from scanrig.realtime.supervisor import channel
from scanrig.realtime.supervisor.instance import scratch_folder
from scanrig.records.batches.record import append
from scanrig.records.recording.frames import RecordedFrame
from scanrig.records.recording.reader import RecordedSnapshot, Recording, Window
from scanrig.records.recording.scans import unpack
from tests.processes import running, scanrig
from tests.programs import wait_until
from tests.realtime.supervisor.oven import Oven
from tests.records.batches.kettles import Kettle, tables


def status_of(kettle):
    with suppress(RunError):
        return channel.ask(kettle.state, {"ask": "status"})
    return {}


@contextmanager
def run_of(kettle, *options):
    given = ["--state", kettle.state, "--set", "station.listen=127.0.0.1:0", *options]
    # A loaded test machine must not pass for a hang.
    given += ["--set", "runtime.watchdog=60s"]
    with running("run", kettle.path, *given) as run:
        wait_until(lambda: status_of(kettle).get("control") == "running")
        yield run
        assert "Traceback" not in run.log


def cut_the_power(kettle, run):
    Oven.cut_the_power(run)
    shutil.rmtree(scratch_folder(kettle.state))


def filled(kettle, batch, seconds):
    """The litres of a fill at 20 L/s. A scan that was skipped at either end moves that end."""
    scans = []
    for item in Recording(kettle.state).read(Window()):
        if isinstance(item, RecordedSnapshot):
            head = item.head
        elif isinstance(item, RecordedFrame):
            epoch, steps = unpack(item, head)
            scans += [epoch + step.now for step in steps if step.due]
    _, began, ended = kettle.record(batch).steps()[0]
    before, last = (max(it for it in scans if it < end - 0.01) for end in (began, ended))
    assert last - 0.1 < began + seconds < ended + 0.1
    return pytest.approx(20 * (last - before), abs=2.5)


def test_a_record_tells_all_of_its_unit_through_a_power_cut_and_then_stands_alone(tmp_path):
    kettle = Kettle(tmp_path, ["R1", "R2"])
    with run_of(kettle) as run:
        kettle.command("set", "R1.setpoint", 20.5)
        assert "add --unit with one of R1, R2" in kettle.start("A-1", status=2)
        assert "would start A-1" in kettle.start("A-1", "--unit", "R1", "--dry-run")
        assert kettle.batches() == {}
        assert kettle.start("A-1", "--unit", "R1", "time=2s").splitlines()[1:] == [
            "  rate = 20 L/s",
            "  time = 2s (CHANGED: the recipe has 1s)",
            "from zero: R1.total",
            "carried over, and not as the project file has it:",
            "  R1.setpoint: 20.5 (usually 20)",
        ]
        assert "setpoint" not in kettle.start("B-1", "--unit", "R2")
        assert "the batch A-1 has not ended" in kettle.start("A-2", "--unit", "R1", status=2)
        assert status_of(kettle)["batches"]["R2"]["id"] == "B-1"
        kettle.recipe.write_text(kettle.recipe.read_text("utf-8") + "# edited", "utf-8")
        kettle.wait_for("A-1", step="weigh")
        kettle.command("set", "R2.temp", 95)
        kettle.command("set", "R1.temp", 30)
        kettle.command("set", "R1.spare", 7)
        wait_until(lambda: kettle.record("A-1").of_kind("alarm"))
        cut_the_power(kettle, run)
    assert [it["state"] for it in kettle.batches().values()] == ["running", "running"]
    with (kettle.state / "batches/A-1/record.jsonl").open("ab") as file:
        file.write(b'{"format":1,"number":99,"batch":{"id":"A-\0\0\0')
    # The power failed between the first line of A-2's record and its start.
    unborn = kettle.batches()["A-1"] | {"id": "A-2", "state": "starting", "started": None}
    append(kettle.state / "batches/A-2", unborn, "", [])

    with run_of(kettle):
        kettle.command("reload", "--set", "alarms.R1.hot.priority=low")
        drawn = kettle.export("A-1", "--events").split("\n")[3].split(",")[0]
        # To the second, as somebody would copy it from the list of batches.
        drawn = drawn.partition(".")[0] + "Z"
        kettle.command("act", "R1.brew.confirm", "value=12.5")
        kettle.wait_for("A-1", state="complete")
        kettle.command("sample", "R1.sugar", 3, "--at", drawn)
        kettle.command("sample", "R1.sugar", 4, "--correct", 1, "--reason", "<u>misread</u>")
        assert "the id A-1 is taken" in kettle.start("a-1", "--unit", "R1", status=2)
        kettle.start("A-2", "--unit", "R1")
        kettle.wait_for("A-2", step="weigh")
        kettle.command("act", "R1.brew.abort")
    assert {key: it["state"] for key, it in kettle.batches().items()} == {
        "A-1": "complete",
        "B-1": "running",
        "A-2": "aborted",
    }
    assert "intact" in kettle.command("audit", "--seal", kettle.record("A-1").seal)
    assert "Exact:" in scanrig("replay", kettle.path, "--state", kettle.state).stdout
    first_fill, second_fill = filled(kettle, "A-1", 2), filled(kettle, "A-2", 1)

    with run_of(kettle, "--cold"):
        kettle.wait_for("B-1", state="interrupted")
    for path in kettle.state.iterdir():
        if path.is_file():
            path.unlink()
    kettle.path.write_text("no project", "utf-8")
    page = kettle.report("A-1")
    found = tables(page)
    assert "damaged" not in page
    assert "R2" not in str([it for title, it in found.items() if title != "Changes"])
    assert "# edited" not in page
    assert [row[1] for row in found["Steps"]] == ["fill", "weigh"]
    assert float(found["Totals"][0][1]) == first_fill
    (prompt,) = found["Prompts and answers"]
    assert prompt[2] == "What does it <b>weigh</b>?"
    assert (prompt[3].split(" at ")[0], prompt[4]) == ("12.5 kg", found["Changes"][0][3].split()[0])
    assert [row[2] for row in found["Alarms"]] == ["R1.hot", "system.restarted"]
    assert [row[3].split(":")[0] for row in found["Outages"]] == ["down"]
    commands = [row[4] for row in found["Changes"]]
    assert commands[:3] == ["batch A-1", "set R1.temp", "set R1.spare"]
    assert (commands[-1], "set R2.temp" in commands) == ("act R1.brew.confirm", False)
    assert [(row[3], "<u>misread</u>" in row[4]) for row in found["Samples"]] == [("4", True)]
    assert len({it["sha256"] for it in kettle.record("A-1").of_kind("project")}) == 2

    rows = list(csv.DictReader(kettle.export("A-2").splitlines()))
    assert (rows[0]["age"], rows[0]["step"], rows[0]["R1.total"]) == ("0", "fill", "0")
    assert (rows[-1]["step"], float(rows[-1]["R1.total"])) == ("weigh", second_fill)
    assert not [column for column in rows[0] if "R2" in column]


def test_a_full_disk_refuses_a_start_and_costs_a_running_batch_nothing(tmp_path):
    kettle = Kettle(tmp_path)

    def has_alarm():
        return status_of(kettle)["alarms"].get("system.storage", {}).get("active")

    with run_of(kettle) as run:

        def limit_files_to(size):
            psutil.Process(run.pid).rlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

        limit_files_to(100)
        assert "A was not started: cannot write" in kettle.start("A", status=1)
        assert status_of(kettle)["sequences"]["brew"]["state"] == "idle"
        limit_files_to(resource.RLIM_INFINITY)
        wait_until(lambda: not has_alarm())
        kettle.start("A", "time=2s")
        limit_files_to(100)
        wait_until(lambda: status_of(kettle)["sequences"]["brew"]["prompt"] and has_alarm())
        assert "it is applied" in kettle.command("act", "brew.confirm", "value=1", status=1)
        wait_until(lambda: not status_of(kettle)["batches"])
        limit_files_to(resource.RLIM_INFINITY)
        kettle.wait_for("A", state="complete")
        wait_until(lambda: not has_alarm())
    record = kettle.record("A")
    assert ([it[0] for it in record.steps()], record.check().faults) == (["fill", "weigh"], [])
    assert record.values.span() == pytest.approx(record.span(), abs=0.11)
    assert (
        "missing" not in record.values.trend(["total"], *record.span())["tags"]["total"]["quality"]
    )

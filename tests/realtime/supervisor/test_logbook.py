"""Calibrations, samples and notes in a real run, from the command line and at the device."""

import io
import json
import shutil
import struct
import time
from pathlib import Path

import pytest
from pymodbus.client import ModbusTcpClient

from scanrig.records.history import timestamp
from scanrig.records.logbook import read_logbook
from tests.processes import running, scanrig, scanrig_here
from tests.programs import free_port, wait_until
from tests.realtime.supervisor.oven import Oven

TESTS = Path(__file__).parents[2]
QUICK = (
    ('period = "1s"', 'period = "50ms"\nruntime.watchdog = "60s"\ndevices.io.timeout = "30s"'),
    ('calibration = "ph"', 'calibration = { kind = "ph", stable_for = "0.3s" }'),
    # The pump's command sets what the probe reads, so that the test can put it in a buffer.
    ('inputs = { input = "base" }', 'inputs = { input = "dip" }'),
    ('gain = 0.025, lags = ["20s"], output_at_rest = 6', 'gain = 1, lags = ["10ms"]'),
    ("smooth = {}", 'smooth = {}\ndip = { output = "io", register = "40005", type = "float32", '
     "safe = 7.2, initial = 7.2, writable = true }"),
)  # fmt: skip


@pytest.fixture
def bench(tmp_path):
    port, text = free_port(), (TESTS / "core" / "calibration" / "bench.toml").read_text("utf-8")
    for old, new in (*QUICK, ("5020", str(port))):
        text = text.replace(old, new)
    (path := tmp_path / "bench.toml").write_text(text, "utf-8")
    with running("serve", path, "--opcua-port", 0) as server:
        server.wait_for("Serving")
        with ModbusTcpClient("127.0.0.1", port=port, timeout=30) as client:
            bench = Oven(tmp_path, port, client)
            bench.path, bench.state = path, tmp_path / "bench.state"
            bench.feed = lambda: struct.unpack(
                ">f", struct.pack(">2H", *client.read_holding_registers(2, count=2).registers)
            )[0]
            yield bench


def test_what_is_accepted_outlasts_a_power_cut_and_a_cold_start_and_replays(bench, monkeypatch):
    def calibrate(*words, **options):
        return bench.command("calibrate", *words, **options)

    def reads(value):
        wait_until(lambda: bench.status().get("control") == "running")
        wait_until(lambda: bench.get("ph") == pytest.approx(value, abs=1e-3))

    def dip(value):
        bench.set("dip", value)
        reading = pytest.approx(value, abs=1e-4)
        wait_until(lambda: bench.status()["calibrations"]["ph"]["procedure"]["reading"] == reading)

    with bench.run() as run:
        reads(7.2)
        calibrate("ph", "start")
        calibrate("ph", "point", 7)
        dip(4.35)
        assert "slope   95 %" in calibrate("ph", "point", 4).stdout
        dip(7.2)
        calibrate("ph", "accept")
        reads(7)

        # Guided: the end of the input abandons it, and the words of a whole procedure do not.
        monkeypatch.setattr("sys.stdin", io.StringIO("start\n"))
        assert "abandoned" in calibrate("feed", status=1).stderr
        monkeypatch.setattr("sys.stdin", io.StringIO("\n60\nmuch\n0.015\n240\n0.06\naccept\n"))
        assert "(2 points)" in calibrate("feed", "--for", "1s").stdout
        pump = json.loads(calibrate("feed", "status", "--json").stdout)["in_force"]
        command = pytest.approx((60 - pump["offset"]) / pump["slope"], rel=1e-6)
        wait_until(lambda: bench.feed() == command != 60)

        enter_samples(bench)
        calibrate("ph", "start")
        calibrate("feed", "start")
        calibrate("feed", "run", 100, "--for", "1s")
        bench.cut_the_power(run)
    with bench.run():
        reads(7)
        wait_until(lambda: bench.feed() == command)
        assert "cut off by a restart" in calibrate("ph", "status").stdout
        assert (bench.get("glucose"), bench.alarm("ph.calibration_abandoned")["state"]) == (
            8,
            "returned",
        )
    with bench.run("--cold"):
        reads(7)
    assert "Exact: " in scanrig("replay", bench.path).stdout


def enter_samples(bench):
    def sample(*words, **options):
        return bench.command("sample", "glucose", *words, **options)

    now = time.time()
    assert "sample 3: glucose 5," in sample(5, "--at", timestamp(now - 60)).stdout
    sample(8, "--at", timestamp(now - 600))
    assert bench.get("glucose") == 5
    sample(4, "--correct", 3, "--reason", "the label", "--at", timestamp(now - 900))
    assert bench.get("glucose") == 8
    for words, cause in (
        ((1, "--at", timestamp(now + 3600)), "in the future"),
        ((-1,), "outside the range"),
        ((1, "--correct", 3), "a reason"),
        ((1, "--correct", 1, "--reason", "x"), "no sample 1"),
    ):
        assert cause in sample(*words, status=2).stderr
    bench.command("note", "Foam\x1b[2J")
    listed = bench.command("logbook").stdout
    assert "4 (was 5: the label)" in listed
    assert "Foam[2J" in listed

    (file := bench.state / "logbook.jsonl").rename(kept := bench.state / "kept")
    file.symlink_to(bench.state / "no such folder" / "file")
    assert "not in the logbook" in bench.command("note", "lost", status=1).stderr
    kept.replace(file)


def test_a_logbook_of_the_first_format_opens(tmp_path):
    shutil.copy(TESTS / "formats" / "logbook-1.jsonl", tmp_path / "logbook.jsonl")
    entries = {it["number"]: it for it in read_logbook(tmp_path)}
    assert [it["kind"] for it in entries.values()].count("calibration") == 2
    assert (entries[3]["value"], entries[3]["earlier"][0]["value"]) == (4, 5)
    assert entries[1]["in_force"]["slope"] == pytest.approx(0.95)
    assert "the label" in scanrig_here("logbook", "bioreactor", "--state", tmp_path).stdout

"""Projects with instruments under `simulate`, `serve`, `probe` and `run`."""

import re
from pathlib import Path

import pytest

from scanrig import Simulation, load
from tests.processes import running, scanrig, scanrig_here

OVERLAY = Path(__file__).parents[3] / "examples/fermenter/instruments.toml"
BENCH = """
format = 1
name = "bench"
tasks.control.period = "200ms"

[devices.balance]
url = "ascii+tcp://127.0.0.1:0"
profile = "mt-sics"
timeout = "20s"

[tags]
bottle = { input = "balance", point = "weight" }
pump = { output = "balance", send = "P {:.1f}", safe = 0 }

[plant]
type = "transfer_function"
inputs = { input = "pump" }
outputs = { output = "bottle" }
params = { gain = 1, lags = ["60s"], output_at_rest = 12.5 }
"""


def test_the_fermenter_runs_on_its_instruments_as_it_does_in_memory():
    # Each device is played on loopback, and none of the overlay's ports is opened.
    patient = {"devices": {it: {"timeout": 30} for it in load("fermenter", [OVERLAY]).spec.devices}}
    project = load("fermenter", [OVERLAY, patient])
    assert project.spec.tags["ph"].driver_keys["register"] == "holding:2091"
    with Simulation(project, via="own") as wired, Simulation("fermenter") as plain:
        found, wanted = wired.run("3min"), plain.run("3min")
    for tag in ("ph", "dissolved_oxygen", "feed_weight", "air_flow", "air"):
        assert found[tag] == pytest.approx(wanted[tag], rel=1e-4, abs=1e-5)


def test_serve_plays_a_balance_that_probe_shows_and_a_run_cannot_call_safe(tmp_path):
    bench = tmp_path / "bench.toml"
    bench.write_text(BENCH)
    with running("serve", bench, "--modbus-port=0", "--opcua-port=0") as server:
        server.wait_for("40001")
        at = "--set=devices.balance.url=" + re.search(r"ascii\+tcp://\S+", server.output)[0]
        shown = scanrig_here("probe", bench, at).stdout
        ended = scanrig("run", bench, at, "--for=1s", "--set=station.listen=127.0.0.1:0").stdout
        assert server.end() == 0
    assert "The outputs are safe" not in ended
    assert re.search(r"pump +not confirmed.*gives no reply", ended)
    lines = {" ".join(line.split()) for line in shown.splitlines()}
    assert {"bottle SI 12.5 12.5 g good", r"sent SI\r\n", r"received S S 12.5 g\r\n"} <= lines

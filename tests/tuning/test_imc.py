"""The printed lines, pasted into a project, against the process that the record came from."""

import re
import tomllib

import numpy as np
import pytest

import scanrig
from scanrig.cli import tune_report as report
from scanrig.tuning import imc
from scanrig.tuning.analysis import analyse
from scanrig.tuning.fitting import Fit
from scanrig.tuning.response import Dynamics
from scanrig_controllers.pid import PidParameters
from tests.tuning.records import PULSE, TIME, recorded, respond

PROJECT = """
format = 1
name = "pasted"
tasks.control.period = "1s"
devices.io.url = "modbus://127.0.0.1:5020"
[tags]
temp = {{ input = "io", register = "30001", type = "float32" }}
valve = {{ output = "io", register = "40001", type = "float32", range = [0, 100], safe = 40 }}
setpoint = {{ initial = 20.0, writable = true }}
[blocks.loop]
type = "pid"
inputs = {{ pv = "temp", sp = "setpoint" }}
outputs = {{ out = "valve" }}
{pid}
[plant]
type = "transfer_function"
inputs = {{ input = "valve" }}
outputs = {{ output = "temp" }}
{plant}
"""
PROCESSES = {
    "heater": (0.6, [120, 1], 22.5),
    "cooler": (-2, [50, 1], 5),
    "no dead time": (1, [60, 1], 0),
    "conveyor": (1.5, [0.5, 1], 30),
    "two lags": (1, [1200, 70, 1], 4),
    "four lags": (1, [1e4, 4e3, 600, 40, 1], 0),
    "oscillating": (1, [100, 4, 1], 6),
    "level": (-0.01, [5, 1, 0], 8),
}


def printed(folder, process):
    """The controller's lines, the commented ones too, and the plant's."""
    analysis = analyse(recorded(folder, TIME, PULSE, respond(PULSE, *process)))
    *pids, plant = re.findall(r"params = .*", "\n".join(report.lines(analysis)))
    return analysis, pids, plant


def simulation(folder, pid, plant):
    (folder / "pasted.toml").write_text(PROJECT.format(pid=pid, plant=plant), "utf-8")
    return scanrig.Simulation(scanrig.load(folder / "pasted.toml"))


@pytest.mark.parametrize("name", PROCESSES)
def test_every_printed_line_holds_the_true_process(tmp_path, name):
    gain, denominator, dead_time = PROCESSES[name]
    analysis, pids, _ = printed(tmp_path, PROCESSES[name])
    plant = (
        f"params = {{ gain = {gain}, denominator = {denominator}, dead_time = {dead_time}, "
        "input_at_rest = 40, output_at_rest = 20 }"
    )
    # IMC cancels the process's own modes, so they still die away at their own pace.
    slowest = max(-1 / pole.real for pole in np.roots(denominator) if pole)
    assert len(pids) >= 3
    for pid, (pace, setting) in zip(pids, analysis.settings.items(), strict=True):
        run = simulation(tmp_path, pid, plant)
        span = 10 * (setting.closed_loop_time + dead_time) + 5 * slowest
        assert run.run(20)["temp"] == pytest.approx(20, abs=0.02), "a bump at the start"
        run.set("setpoint", 21.0)
        assert run.run(span)["temp"].max() < (21.3 if pace == "faster" else 21.12), pid
        assert run["temp"] == pytest.approx(21, abs=0.02), pid
        run.disturb("load", 1.0)
        run.run(span + 5 * setting.ti)
        assert run["temp"] == pytest.approx(21, abs=0.01), pid


@pytest.mark.parametrize("name", ["cooler", "two lags", "oscillating", "level"])
def test_the_printed_plant_repeats_the_record(tmp_path, name):
    _, pids, plant = printed(tmp_path, PROCESSES[name])
    run = simulation(tmp_path, pids[0], plant)
    for value in PULSE:
        run.force("valve", float(value))
        run.step()
    truth = respond(PULSE, *PROCESSES[name], noise=0)
    assert run.trace["temp"] == pytest.approx(truth, abs=0.01 * np.ptp(truth))


def test_the_first_line_follows_the_imc_rule(tmp_path):
    params = tomllib.loads(printed(tmp_path, (0.6, [120, 1], 9.5))[1][0])["params"]
    assert params["kp"] == pytest.approx(120 / (0.6 * (30 + 10)), rel=0.01)
    assert (params["ti"], params["action"], params["bias"]) == ("120s", "reverse", 40)


def test_the_margin_knows_where_a_loop_turns_unstable():
    # With ti equal to the lag, the loop is kp / (50 s) behind 10 s, whose limit is kp = 2.5 π.
    fit = Fit(Dynamics("first_order", 50, 9.5), 1, 0, 0, np.zeros(1))
    below, above = (imc.Setting(10, share * 2.5 * np.pi, 50) for share in (0.95, 1.05))
    assert 15 < imc.sensitivity_peak(below, fit, 1) < 30
    assert imc.sensitivity_peak(above, fit, 1) == np.inf


def test_the_margin_is_judged_with_the_derivative_filter_that_a_pid_has():
    assert PidParameters.model_fields["derivative_filter"].default == imc.DERIVATIVE_FILTER

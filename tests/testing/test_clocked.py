"""Runs in real time. Their expectations leave room for a busy machine."""

import re
import signal
import subprocess
import sys
from contextlib import closing, contextmanager, suppress

import pytest
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from scanrig.project.examples import FOLDER
from scanrig.testing.external import ExternalBench
from scanrig.testing.files import read
from scanrig.testing.trial import Trial
from tests.processes import running, scanrig
from tests.programs import free_port, wait_until
from tests.testing.trials import write

OPERATED = """
set.interlocks.high.when = "height >= 1e6"
set.runtime.watchdog = "30s"
set.devices.io.timeout = "30s"
scenario.duration = 40
scenario.events = [
    { at = 0, set = { wanted = 3 } },
    { when = "alarm.tall", set = { wanted = 7 } },
]
expect.first_scan = { always = "wanted == 3", until = 10 }
expect.answers = { when = "alarm.tall", then = "drive == 7", within = 28 }
expect.plant_keeps_time.always = "abs(plant.height - time) <= 1"
expect.wrong.always = "plant.height < 30"
"""


def at(port, device="io"):
    return ["--set", f"devices.{device}.url=modbus://127.0.0.1:{port}"]


@pytest.mark.parametrize("bus", ["modbus", "opcua"])
def test_real_time_plays_the_operator_and_judges_both_sides(tmp_path, bus):
    mode = ["--realtime", "--speed", 10, "--via", bus]
    printed = scanrig("test", write(tmp_path, OPERATED), *mode, status=1).stdout
    assert re.search("FAILED +wrong +plant.height < 30 is false at 30 s", printed), printed
    assert printed.endswith(f"1 failed, 3 passed, in real time × 10 via {bus}\n"), printed


def test_the_bioreactors_interlock_holds_in_real_time():
    patient = ["--set", "runtime.watchdog=30s", "--set", "scenario.duration=3min"]
    patient += ["--set", "devices.reactor.timeout=30s"]
    done = scanrig("test", "bioreactor/test-hot-jacket", "--realtime", "--speed", 15, *patient)
    assert "2 passed" in done.stdout
    assert "level=error" not in done.stderr


def test_a_refused_event_fails_a_run_in_real_time():
    scenario = "scenario={ duration = 1, events = [{ at = 0, set = { power = 5 } }] }"
    mode = ["--realtime", "--speed", 10, "--set", scenario, "--set", "runtime.watchdog=30s"]
    printed = scanrig("test", "dead-time", *mode, status=1).stdout
    assert "event at 0 s was not carried out" in printed


@pytest.mark.parametrize(
    ("victim", "finding"), [("control", "control was killed by SIGKILL"), ("test", "interrupted")]
)
def test_a_run_that_is_cut_short_fails_and_still_reports(tmp_path, victim, finding):
    events = 'scenario.events = [{ when = "height > 1", disturb = { slope = 2 } }]'
    path = write(tmp_path, f'{events}\nscenario.duration = "1h"\nexpect.it.always = "true"')
    options = ["--speed", 10, "--set", "runtime.watchdog=30s", "--junit", tmp_path / "junit.xml"]
    with running("test", path, "--realtime", *options) as test:
        test.wait_for("slope = 2")
        (control,) = test.children()
        control.kill() if victim == "control" else test.send_signal(signal.SIGTERM)
        assert test.wait(60) == 1
        assert not control.is_running()
    assert finding in (tmp_path / "junit.xml").read_text("utf-8")


@contextmanager
def script_at(port):
    script = FOLDER / "bioreactor" / "external_controller.py"
    with subprocess.Popen([sys.executable, script, str(port)]) as process:
        try:
            yield
        finally:
            process.kill()


def test_a_plain_pymodbus_script_passes_the_bioreactors_test():
    port = free_port()
    with script_at(port):
        mode = ["--external", "--speed", 100, *at(port, "reactor")]
        done = scanrig("test", "bioreactor/test-load", *mode)
    assert done.stdout.endswith("5 passed, against an external controller, in real time × 100\n")


def test_an_external_controller_is_judged_on_what_the_plant_sees(tmp_path):
    body = """
    scenario = { duration = 5, events = [{ at = 2, set = { wanted = 4 } }] }
    expect.written = { always = "drive == 9", from = 1 }
    expect.assumed = { always = "wanted == 4", from = 2 }
    expect.hidden.never = "alarm.tall"
    expect.excused = { never = "alarm.tall", external = false }
    """
    port = free_port()
    with running("test", write(tmp_path, body), "--external", "--speed", 20, *at(port)) as test:
        test.wait_for(f"waiting for a controller at modbus://127.0.0.1:{port}\n")
        with ModbusTcpClient("127.0.0.1", port=port) as client:
            wait_until(lambda: not client.read_input_registers(0, count=2).isError())
            nine = client.convert_to_registers(9.0, client.DATATYPE.FLOAT32)
            with suppress(ModbusException, OSError):
                wait_until(lambda: client.write_registers(0, nine) and "skipped" in test.output)
        assert test.wait(60) == 1
        printed = test.output
    assert "operator, at 2 s: set wanted = 4" in printed
    assert re.search("FAILED +hidden +never evaluated: alarm.tall cannot be seen", printed)
    assert "1 failed, 2 passed, 2 skipped" in printed


def test_waiting_for_an_external_controller_has_an_end(tmp_path, monkeypatch):
    monkeypatch.setattr("scanrig.testing.external.PATIENCE", 0.2)
    source = read(write(tmp_path, 'expect.it.always = "true"'), (), at(free_port())[1:])
    with closing(ExternalBench(None, "127.0.0.1", 1.0, False, print)) as bench:
        seen = bench.observe(Trial(source))
    assert seen.error == "no controller wrote an output within 200ms"

import json
import os
import socket
import subprocess
import sys

import pytest

from scanrig.project.loading import load
from scanrig.realtime.control.doctor import examine, shortest_period
from scanrig.realtime.control.rehearsal import rehearse
from tests.processes import COMMAND, scanrig
from tests.programs import need

PROJECT = """
format = 1
name = "slow"
tasks.control.period = "10ms"
runtime.watchdog = "60s"
devices.skid.url = "modbus://127.0.0.1:PORT"

[tags]
temp = { input = "skid", register = "30001", type = "float32", range = [20, 60] }
heater = { output = "skid", register = "40001", type = "float32", safe = 0 }
ratio = {}

[blocks]
slow = { type = "slow:Slow", inputs.x = "temp", outputs.out = "heater" }
broken = { type = "formula", inputs.x = "temp", outputs.out = "ratio", params.expr = "log(-x)" }
"""
BLOCK = """
import time
from scanrig import Block, input_port, output_port

class Slow(Block):
    x: float = input_port("Anything")
    out: float = output_port("The same")

    def step(self, now, dt):
        time.sleep(0.02)
        self.out = self.x
"""
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux offers these")


def unprivileged(*arguments):
    """Run the command with no right to real-time priority or to much locked memory."""
    prefix = [need("prlimit"), "--rtprio=0", "--memlock=0"]
    if not os.geteuid():
        prefix += [need("setpriv"), "--bounding-set=-sys_nice,-ipc_lock", "--inh-caps=-all"]
    done = subprocess.run([*prefix, *COMMAND, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize(
    ("lateness", "work", "period"),
    [(0, 0, 0.001), (0.0011, 0, 0.002), (0.0001, 0.001, 0.005), (0.004, 0.3, 1.0)],
)
def test_the_shortest_period_is_a_round_one_with_room_for_the_devices(lateness, work, period):
    assert shortest_period(lateness, work) == period


def test_a_project_that_is_too_slow_for_its_period_fails_and_its_device_is_left_alone(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as device:
        path = tmp_path / "slow.toml"
        path.write_text(PROJECT.replace("PORT", str(device.getsockname()[1])))
        (tmp_path / "slow.py").write_text(BLOCK)
        done = scanrig("doctor", path, "--for", "0.1s", "--json", status=1)
        device.setblocking(False)
        with pytest.raises(BlockingIOError):
            device.accept()
    found = json.loads(done.stdout)
    assert found["scan_us"]["p50"] >= 20_000
    assert found["shortest_period"] >= 0.05
    assert (found["period"], found["idle_blocks"]) == (0.01, ["broken"])
    assert "at a period of 10ms scans may be skipped" in done.stderr
    assert not (tmp_path / "slow.state").exists()


@pytest.mark.parametrize("example", ["bioreactor", "diffusion-mpc"])
def test_every_block_of_an_example_is_timed(example):
    scans, reports, idle = rehearse(load(example), 0.0)
    assert scans and reports and not idle


@linux_only
def test_the_process_is_left_as_it_was():
    before = os.sched_getaffinity(0), os.sched_getparam(0)
    found = examine(None, 0.1)
    assert (os.sched_getaffinity(0), os.sched_getparam(0)) == before
    assert found["permissions"]["cpus"] == {"permitted": True, "reason": ""}
    assert bool(found["with_priority"]) == found["permissions"]["priority"]["permitted"]


@linux_only
def test_doctor_says_what_is_not_permitted_and_how_to_permit_it():
    said = unprivileged("doctor", "--for", "0.1s").stdout
    assert "not permitted: Operation not permitted; raise `ulimit -r` to 40" in said
    assert "set `ulimit -l unlimited`" in said
    assert "The shortest period that this machine can hold is" in said


@linux_only
def test_a_run_goes_on_without_what_is_refused(tmp_path):
    path = tmp_path / "idle.toml"
    runtime = '{ priority = 40, cpus = [100000], lock_memory = true, watchdog = "60s" }'
    path.write_text(f'format = 1\nname = "idle"\ntasks.control.period = 0.05\nruntime = {runtime}')
    done = unprivileged("run", path, "--for", "0.5s", "--json")
    assert "runtime.priority is not in effect: Operation not permitted; raise" in done.stderr
    assert "runtime.cpus is not in effect: choose from the processors" in done.stderr
    assert "runtime.lock_memory is not in effect" in done.stderr
    result = json.loads(done.stdout)
    task = result["tasks"]["control"]
    assert (task["scans"] + task["overruns"], result["restarts"]) == (10, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--for", "1h"], "between 100ms and 10min"), (["--set", "name=x"], "name one")],
)
def test_bad_arguments_are_refused(arguments, message):
    assert message in scanrig("doctor", *arguments, status=2).stderr

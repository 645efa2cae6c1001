"""A separate task in real processes, judged by what the device holds."""

import os
import shutil
from pathlib import Path

import pytest

from tests.core import heavy
from tests.programs import wait_until
from tests.realtime.supervisor.oven import is_gone

TABLES = """
[tasks.optimise]
period = "100ms"
separate = true
timeout = "1500ms"
restart_after = "4s"

[blocks.optimiser]
type = "heavy:Optimiser"
task = "optimise"
inputs = { mood = "temper" }
outputs = { out = "best", count = "count" }

[blocks.tally]
type = "heavy:Tally"
task = "optimise"
outputs = { out = "sum" }

[blocks.choice]
type = "fallback"
task = "control"
inputs = { first = "best", second = "plain" }
outputs = { out = "heater" }
params = { return_delay = "200ms", transfer_time = "500ms" }

[plant]"""
TAGS = """temper = { initial = 0.0, writable = true }
best = { range = [0, 100] }
plain = { range = [0, 100] }
count = {}
sum = {}
programme = {}"""


@pytest.fixture
def oven(oven):
    """Its optimiser asks for a heater at 45, and its PID settles at 30."""
    shutil.copy(Path(heavy.__file__), oven.path.parent)
    for block in ("loop", "feeder", "ramp", "blower"):
        oven.edit(f"[blocks.{block}]", f'[blocks.{block}]\ntask = "control"')
    oven.edit('out = "heater"', 'out = "plain"')
    oven.edit("programme = {}", TAGS)
    oven.edit("\n[plant]", TABLES)
    return oven


def worker_of(oven):
    children = oven.process("control").children()
    [worker] = [child for child in children if not is_gone(child)]
    return worker


def wait_for_heater(oven, level, never_below=0):
    def is_there():
        heater = oven.outputs()[0]
        assert heater >= never_below
        return abs(heater - level) < (2 if level == 30 else 1e-3)

    wait_until(is_there, 120)


def test_a_slow_a_hung_and_a_crashing_block_leave_control_alone_and_the_run_replays(oven):
    processor = max(os.sched_getaffinity(0))
    with oven.run("--set", f"runtime.cpus=[{processor}]") as run:
        oven.wait_for_control()
        wait_for_heater(oven, 45)
        worker = worker_of(oven)
        assert worker.nice() == min(oven.process("control").nice() + 10, 19)
        assert os.sched_getscheduler(worker.pid) == os.SCHED_OTHER
        assert set(worker.cpu_affinity()) == (os.sched_getaffinity(0) - {processor} or {processor})
        assert "The separate task optimise is " in oven.command("status").stdout

        for temper, alarm, why in [
            (heavy.SLOW, "optimise.late", "none came within 1.5s"),
            (heavy.HANGS, "optimise.down", "a step did not end within 4s"),
            (heavy.CRASHES, "optimise.down", "killed by SIGSEGV"),
        ]:
            count, worker = wait_until(lambda: oven.get("count")), worker_of(oven)
            oven.set("temper", temper)
            wait_for_heater(oven, 30, never_below=20)
            oven.set("door", True)
            wait_until(lambda: oven.outputs()[2] == 0)
            oven.set("door", False)
            oven.order("reset")
            wait_until(lambda a=alarm, why=why: why in oven.alarm(a).get("message", ""))
            assert oven.alarm("choice.fallen_back")["active"]
            oven.set("temper", 0)
            wait_for_heater(oven, 45, never_below=20)
            assert is_gone(worker) == (temper != heavy.SLOW)
            assert wait_until(lambda: oven.get("count")) > count

        worker = worker_of(oven)
        oven.set("tally.rate", 0)
        oven.order("act", "tally.zero")
        wait_until(lambda: oven.get("sum") == 0)
        oven.edit('count = "count" }', 'count = "count" }\nparams.level = 55')
        assert "its task is separate" in oven.command("reload").stdout
        wait_for_heater(oven, 55, never_below=20)
        assert (worker_of(oven), oven.status()["restarts"]) == (worker, 0)
        assert run.end() == 0
        wait_until(lambda: is_gone(worker))

    # A replay that stepped the block would hang or crash.
    assert "Exact" in oven.command("replay", timeout=120).stdout
    refused = oven.command("replay", "--set", "blocks.optimiser.params.level=9", status=2)
    assert "keeps its recorded results" in refused.stderr


def test_a_hung_worker_ends_with_a_control_that_is_killed_and_its_state_is_kept(oven):
    oven.edit('restart_after = "4s"', 'restart_after = "10min"')
    with oven.run():
        oven.wait_for_control()
        count = wait_until(lambda: (it := oven.get("count") or 0) > 30 and it, 120)
        oven.set("temper", heavy.HANGS)
        wait_until(lambda: oven.alarm("optimise.late").get("active"))
        worker = worker_of(oven)
        oven.process("control").kill()
        try:
            wait_until(lambda: is_gone(worker))
        finally:
            if not is_gone(worker):
                worker.kill()
        wait_until(lambda: oven.status()["restarts"] and oven.status()["control"] == "running")
        wait_until(lambda: oven.status()["separate"]["optimise"]["late_steps"], 120)
        oven.set("temper", 0)
        # A reload does not wait for a step that has hung.
        oven.edit('count = "count" }', 'count = "count" }\nparams.level = 55')
        oven.command("reload")
        assert wait_until(lambda: oven.get("count"), 120) > count
        wait_for_heater(oven, 55)

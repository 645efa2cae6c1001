import asyncio
from itertools import pairwise

import pytest

from scanrig.core.commands import Run, Set
from scanrig.drivers import timer
from scanrig.messaging.journal import Keyframe, ScanRecord
from scanrig.project.loading import load
from scanrig.realtime.control.remote import ControlProcess
from scanrig.realtime.control.requests import Begin
from scanrig.realtime.supervisor.timing import TaskTiming
from tests.drivers.bench import in_a_loop, until

PROJECT = """
format = 1
name = "clock"
tasks.control.period = "20ms"
tags = { total = {}, stall = { initial = 0.0, writable = true } }
blocks.clock = { type = "clock:Clock", inputs = { stall = "stall" }, outputs = { total = "total" } }
"""
BLOCK = """
import time
from scanrig import Block, input_port, output_port

class Clock(Block):
    stall: float = input_port("Seconds that a step takes")
    total: float = output_port("The sum of every dt")

    def step(self, now, dt):
        time.sleep(self.stall)
        self.total += dt
"""


@pytest.fixture
def project(tmp_path):
    (tmp_path / "clock.toml").write_text(PROJECT)
    (tmp_path / "clock.py").write_text(BLOCK)
    return load(tmp_path / "clock.toml")


class Controlled:
    async def begin(self, project, **options):
        self.reports = []
        self.control = ControlProcess(self.reports.append)
        await self.control.begin(Begin(project, **options))
        self._watching = asyncio.create_task(self.control.watch(60))
        return self

    async def end(self):
        ending = await self._watching
        assert (ending.reason, ending.unsafe) == ("", {})
        await self.control.close()
        self.timing = TaskTiming()
        for report in self.reports:
            self.timing.add(report.timings["control"])

    def steps(self):
        return [
            it for report in self.reports for it in report.journal if isinstance(it, ScanRecord)
        ]

    def total(self):
        return [sample for it in self.reports for sample in it.update.samples][-1].values[0]


@in_a_loop
async def test_overruns_are_skipped_and_counted_and_blocks_get_the_true_elapsed_time(project):
    run = await Controlled().begin(project, duration=1.0, commands=[Set(name="stall", value=0.05)])
    await run.end()
    assert run.timing.scans + run.timing.overruns == 50
    assert run.timing.overruns >= run.timing.scans
    times = [step.now for step in run.steps()]
    assert run.total() == pytest.approx(times[-1] - times[0] + 0.02)
    assert all(round(time / 0.02, 6).is_integer() for time in times)


@in_a_loop
async def test_every_long_scan_is_followed_by_a_sign_of_life(project):
    run = await Controlled().begin(project, commands=[Set(name="stall", value=0.3)])
    await until(lambda: len(run.steps()) > 6)
    run.control.finish()
    await run.end()
    assert max(len(report.timings["control"].took) for report in run.reports) == 1


@in_a_loop
async def test_a_swap_falls_between_two_scans_and_keeps_every_deadline(project):
    run = await Controlled().begin(project)
    for edit in range(3):
        count = len(run.steps())
        await until(lambda count=count: len(run.steps()) > count)
        assert await run.control.change(project.changed({"description": str(edit)})) == []
    run.control.finish()
    await run.end()
    times = [step.now for step in run.steps()]
    assert all(later > earlier for earlier, later in pairwise(times))
    assert run.timing.scans + run.timing.overruns == round(times[-1] / 0.02) + 1
    assert run.total() == pytest.approx(times[-1] - times[0] + 0.02)


@in_a_loop
async def test_a_command_does_not_wait_for_a_slow_task_nor_step_its_blocks(project):
    run = await Controlled().begin(project.changed({"tasks": {"control": {"period": "1h"}}}))
    await until(run.steps)
    assert await run.control.command(Run(do="stop")) == ("running", "stopped", None)
    assert run.reports[-1].update.status.control == "stopped"
    run.control.finish()
    await run.end()
    assert (run.timing.scans, run.total()) == (1, 3600)


@in_a_loop
async def test_the_state_after_a_command_arrives_however_far_behind_the_parent_is(tmp_path):
    jammed = "from scanrig.messaging import peer; peer.MAX_BACKLOG = -1"
    (tmp_path / "clock.toml").write_text(PROJECT)
    (tmp_path / "clock.py").write_text(BLOCK.replace("time.sleep(self.stall)", jammed))
    run = await Controlled().begin(load(tmp_path / "clock.toml"))
    for value in (1.0, 2.0):
        await run.control.command(Set(name="stall", value=value))
        entries = [it for report in run.reports for it in report.journal]
        kept = [it for it in entries if isinstance(it, Keyframe)]
        assert kept[-1].snapshot["image"]["tags"]["stall"][0] == value
    run.control.finish()
    await run.end()


@pytest.mark.parametrize("platform", ["linux", "darwin"])
@in_a_loop
async def test_the_timer_rings_for_its_last_setting_with_or_without_timerfd(platform, monkeypatch):
    if platform == "linux" != timer.sys.platform:
        pytest.skip("only Linux has timerfd")
    monkeypatch.setattr(timer.sys, "platform", platform)
    rings = []
    clock = timer.DeadlineTimer(lambda: (rings.append(timer.time.monotonic_ns()), clock.close()))
    when = timer.time.monotonic_ns() + 50_000_000
    clock.set(when - 49_000_000)
    clock.set(when)
    await until(lambda: rings)
    assert rings[0] >= when - 1_000_000

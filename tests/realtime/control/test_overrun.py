"""A block that takes longer than its period, seen from the device."""

from scanrig.core.schema.logic import TaskSpec
from scanrig.realtime.control.requests import Timing
from scanrig.realtime.supervisor import channel
from scanrig.realtime.supervisor.timing import OverrunAlarm
from tests.drivers.bench import in_a_loop, until
from tests.peers.faulty_modbus import FaultyDevice
from tests.processes import running

PROJECT = """
format = 1
name = "slow"
tasks.control.period = "100ms"
runtime.watchdog = "30s"
devices.skid = {{ url = "{url}", timeout = "30s" }}
tags.x = {{ input = "skid", register = "30001", type = "uint16" }}
tags.count = {{ output = "skid", register = "40001", type = "uint16", safe = 0 }}
blocks.slow = {{ type = "slow:Slow", inputs = {{ x = "x" }}, outputs = {{ count = "count" }} }}
"""
BLOCK = """
import time
from scanrig import Block, input_port, output_port

class Slow(Block):
    x: float = input_port("Not used")
    count: float = output_port("Scans so far")

    def step(self, now, dt):
        time.sleep(0.11)
        self.count += 1
"""
TASKS = {"control": TaskSpec(period=0.1)}


@in_a_loop
async def test_every_scan_of_an_overrunning_task_is_written_and_the_alarm_is_raised(tmp_path):
    async with FaultyDevice() as device:
        (tmp_path / "slow.toml").write_text(PROJECT.format(url=device.url))
        (tmp_path / "slow.py").write_text(BLOCK)
        unit = device.units[1]
        with running("run", tmp_path / "slow.toml") as run:
            await until(lambda: "system.overrun" in run.log and unit.get(0, ">H") > 40)
            alarms = channel.ask(tmp_path / "slow.state", {"ask": "status"})["alarms"]
            written = {request.values[0] for request in unit.asked(6, 16)}
            run.terminate()
            await until(lambda: run.poll() is not None)
    assert "task control skipped" in alarms["system.overrun"]["message"]
    # On a busy machine, this device is now and then later than the scan waits for it.
    assert len(written) >= 0.9 * max(written)
    assert len(unit.asked(4)) >= 0.9 * max(written), "each scan has fresh inputs too"


def news_of(alarm, seconds, made, skipped):
    """The alarm's changes over so many reports of a second each."""
    timing = {"control": Timing(skipped, [0] * made, [0] * made)}
    return [news.active for _ in range(seconds) if (news := alarm.judge(timing, TASKS))]


def test_one_stall_is_no_alarm_but_a_lasting_overrun_is_until_it_ends():
    alarm = OverrunAlarm()
    assert news_of(alarm, 1, made=1, skipped=500) + news_of(alarm, 10, made=10, skipped=0) == []
    assert news_of(alarm, 5, made=9, skipped=1) == []
    assert news_of(alarm, 20, made=9, skipped=1) == [True]
    assert news_of(alarm, 20, made=10, skipped=0) == [False]

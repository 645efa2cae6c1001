"""A restart while the device is away, as after a power cut that they shared."""

import asyncio

import psutil

from scanrig.realtime.supervisor import channel
from tests.drivers.bench import in_a_loop, until
from tests.peers.faulty_modbus import FaultyDevice
from tests.processes import running
from tests.realtime.supervisor.oven import restart_hold

PROJECT = """
format = 1
name = "tank"
tasks.control.period = "50ms"
runtime.watchdog = "30s"
devices.skid = {{ url = "{url}", timeout = "30s" }}
[tags]
temp = {{ input = "skid", register = "30001", type = "uint16" }}
sp = {{ initial = 37 }}
heater = {{ output = "skid", register = "40001", type = "uint16", safe = 0, hold = "60s" }}
[blocks.loop]
type = "pid"
inputs = {{ pv = "temp", sp = "sp" }}
outputs = {{ out = "heater" }}
params = {{ kp = 1, ti = "10s" }}
"""


@in_a_loop
async def test_a_loop_with_a_hold_time_goes_on_from_its_output(tmp_path):
    path = tmp_path / "tank.toml"
    async with FaultyDevice() as device:
        unit = device.units[1]
        unit.put("input", 0, ">H", 37)
        path.write_text(PROJECT.format(url=device.url))
        with running("run", path) as run:
            await until(lambda: unit.asked(6, 16))
            for name, value in (("loop.mode", "manual"), ("heater", 40), ("loop.mode", "auto")):
                order = {"ask": "order", "command": {"do": "set", "name": name, "value": value}}
                await asyncio.to_thread(channel.ask, path.with_suffix(".state"), order)
            await until(lambda: unit.get(0, ">H") == 40)
            run.terminate()
            await until(lambda: run.poll() is not None)
        await device.switch_off()
        with running("run", path) as run:
            await until(lambda: "skid.offline" in run.log)
            unit.requests.clear()
            await device.switch_on()
            await until(lambda: len(unit.asked(6, 16)) > 5)
            resumed = unit.get(0, ">H")
            run.terminate()
            await until(lambda: run.poll() is not None)
    assert resumed == 40


@in_a_loop
async def test_a_device_that_returns_while_control_still_loads_is_made_safe(tmp_path):
    path = tmp_path / "tank.toml"
    async with FaultyDevice() as device:
        unit = device.units[1]
        path.write_text(PROJECT.format(url=device.url))
        environment, hold = restart_hold(tmp_path)
        with running("run", path, env=environment) as run:

            def control():
                found = (it for it in run.children() if it.status() != psutil.STATUS_ZOMBIE)
                return next((it for it in found if "control.process" in str(it.cmdline())), None)

            await until(lambda: unit.get(0, ">H") > 0)
            await device.switch_off()
            hold.touch()
            (killed := control()).kill()
            await until(lambda: "control failed" in run.log and control() not in (None, killed))
            unit.put("holding", 0, ">H", 40)
            await device.switch_on()
            await until(lambda: unit.get(0, ">H") == 0)
            hold.unlink()
            run.terminate()
            await until(lambda: run.poll() is not None)

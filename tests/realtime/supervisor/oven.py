"""A small project under `scanrig run`, with its plant server seen from the device's side."""

import os
import shutil
import struct
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from pymodbus.client import ModbusTcpClient

from scanrig import RunError
from scanrig.realtime.supervisor import channel
from tests.processes import running, scanrig, scanrig_here
from tests.programs import free_port, wait_until

HERE = Path(__file__).parent
SAFE = (0.0, 5.0, 0.0)
WAITS_BEFORE_LOADING = """
import pathlib, sys, time
hold = pathlib.Path(__file__).with_name("hold")
while "scanrig.realtime.control.process" in sys.orig_argv and hold.exists():
    time.sleep(0.02)
"""


@contextmanager
def plant_server(folder):
    """The port of a served oven, and a client on it."""
    port = free_port()
    path = write_project(folder, port)
    with running("serve", path, "--opcua-port", 0) as server:
        server.wait_for("Serving")
        with ModbusTcpClient("127.0.0.1", port=port, timeout=30) as client:
            yield port, client


def write_project(folder, port):
    shutil.copy(HERE / "moody.py", folder)
    text = (HERE / "oven.toml").read_text("utf-8").replace("PORT", str(port))
    (folder / "oven.toml").write_text(text, "utf-8")
    return folder / "oven.toml"


def restart_hold(folder):
    """An environment for a run, and a file. While that is there, a new control does not load."""
    (folder / "sitecustomize.py").write_text(WAITS_BEFORE_LOADING)
    return os.environ | {"PYTHONPATH": str(folder)}, folder / "hold"


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE or not process.is_running()
    except psutil.NoSuchProcess:
        return True


class Oven:
    def __init__(self, folder, port, client):
        self.path = write_project(folder, port)
        self.state = folder / "oven.state"
        self._client = client
        self.scribble()

    def outputs(self):
        """Heater, pump and fan, as the device holds them."""
        words = self._client.read_holding_registers(0, count=6).registers
        return struct.unpack(">3f", struct.pack(">6H", *words))

    def scribble(self):
        """Put values into the device that neither control nor a safe stop would write."""
        words = struct.unpack(">6H", struct.pack(">3f", 0, 77, 77))
        assert not self._client.write_registers(0, list(words)).isError()

    def wait_for_control(self, pump=40):
        wait_until(lambda: self.outputs()[1] == pump)
        wait_until(lambda: self.status().get("control") == "running")

    def wait_until_safe(self):
        wait_until(lambda: self.outputs() == SAFE)

    def wait_until_stopped(self):
        """Returns why."""
        wait_until(lambda: self.status().get("control") == "stopped")
        self.wait_until_safe()
        return self.status()["reason"]

    def edit(self, old, new):
        text = self.path.read_text("utf-8")
        assert old in text
        self.path.write_text(text.replace(old, new), "utf-8")

    def run(self, *arguments, **options):
        return running("run", self.path, *arguments, **options)

    def command(self, name, *arguments, **options):
        needs_a_process = name in ("run", "replay") or options.keys() - {"status"}
        run = scanrig if needs_a_process else scanrig_here
        return run(name, self.path, *arguments, **options)

    def status(self):
        with suppress(RunError):
            return channel.ask(self.state, {"ask": "status"})
        return {}

    def get(self, name):
        return channel.ask(self.state, {"ask": "get", "name": name})["value"]

    def order(self, do, name=None, **fields):
        command = {"do": do, **fields} | ({"name": name} if name else {})
        return channel.ask(self.state, {"ask": "order", "command": command})

    def set(self, name, value):
        return self.order("set", name, value=value)

    def alarm(self, name):
        return self.status().get("alarms", {}).get(name, {})

    def process(self, role):
        return psutil.Process(wait_until(lambda: self.status().get("pids", {}).get(role)))

    @staticmethod
    def cut_the_power(run):
        """No process gets to notice that another has gone."""
        processes = [psutil.Process(run.pid), *run.children()]
        for act in (psutil.Process.suspend, psutil.Process.kill):
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    act(process)
        run.wait()
        wait_until(lambda: all(map(is_gone, processes)))

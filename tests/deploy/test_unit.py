"""The systemd unit. No test has systemd start it."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.peers.libmodbus import mbpoll
from tests.processes import running, scanrig
from tests.programs import free_port, need, wait_until
from tests.realtime.supervisor.oven import Oven

UNIT = Path(__file__).parents[2] / "deploy" / "scanrig.service"
INSTALLED, PROJECT = "/opt/scanrig/current/bin/scanrig", "/etc/scanrig/project.toml"
LINES = [line for line in UNIT.read_text().splitlines() if not line.startswith("#")]
SETTINGS = dict(line.split("=", 1) for line in LINES if "=" in line)

HEATER = """
format = 1
name = "heater"
tasks.control.period = "100ms"
runtime.watchdog = "10s"
devices.skid.url = "modbus://127.0.0.1:{port}"

[tags]
temp = {{ input = "skid", register = "30001", type = "float32" }}
heater = {{ output = "skid", register = "40001", type = "int16", initial = 40, safe = 5 }}

[plant]
type = "transfer_function"
inputs = {{ input = "heater" }}
outputs = {{ output = "temp" }}
params.lags = ["10s"]
"""


def analyze(*arguments):
    command = [need("systemd-analyze"), *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def verify(folder, text):
    """What systemd has to say about a unit. It insists that the program is there."""
    (folder / UNIT.name).write_text(text.replace(INSTALLED, sys.executable))
    done = analyze("verify", folder / UNIT.name)
    return done.returncode, [line for line in done.stdout.splitlines() if UNIT.name in line]


def test_systemd_finds_nothing_wrong_with_it(tmp_path):
    assert verify(tmp_path, UNIT.read_text()) == (0, [])
    # A misspelt key is only a warning, which this must not miss.
    assert verify(tmp_path, UNIT.read_text().replace("ProtectHome", "ProtectHom"))[1]


def test_systemd_rates_its_exposure_at_most_two_and_a_half_of_ten():
    done = analyze("security", "--offline=true", "--threshold=25", UNIT)
    assert done.returncode == 0, done.stdout


def system_calls(name):
    if not name.startswith("@"):
        return {name}
    members = [line.strip() for line in analyze("syscall-filter", name).stdout.splitlines()[1:]]
    return {call for it in members if it and it[0] != "#" for call in system_calls(it)}


def test_it_leaves_room_for_real_time_and_serial_ports():
    needed = {"sched_setscheduler", "sched_setaffinity", "mlockall", "timerfd_create", "ioctl"}
    assert needed <= system_calls(SETTINGS["SystemCallFilter"])
    assert (SETTINGS["LimitRTPRIO"], SETTINGS["LimitMEMLOCK"]) == ("99", "infinity")
    assert "DeviceAllow=char-ttyUSB rw" in LINES
    assert not {"PrivateDevices", "PrivateUsers"} & SETTINGS.keys()


def command(key, project):
    program, *arguments = SETTINGS[key].replace(PROJECT, str(project)).lstrip("-").split()
    assert program == INSTALLED
    return arguments


@contextmanager
def notices():
    """Give the socket's address and a list that grows. Unread, it would drop its twelfth notice."""
    # The path of a socket must be short.
    with (
        tempfile.TemporaryDirectory() as folder,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener,
    ):
        listener.bind(f"{folder}/notify")
        heard = []

        def listen():
            while notice := listener.recv(4096):
                heard.extend(notice.decode().split("\n"))

        reader = threading.Thread(target=listen, daemon=True)
        reader.start()
        try:
            yield listener.getsockname(), heard
        finally:
            listener.sendto(b"", listener.getsockname())
            reader.join()


@pytest.mark.parametrize("supervisor", ["well", "hung", "killed", "hung with control"])
def test_the_way_that_it_ends_the_run_leaves_the_outputs_safe(tmp_path, supervisor):
    project, port = tmp_path / "project.toml", free_port()
    project.write_text(HEATER.format(port=port))

    def heater():
        with suppress(OSError):
            return mbpoll(f"modbus://127.0.0.1:{port}", 4, 0)

    with notices() as (address, heard), running("serve", project):
        wait_until(heater)
        given = {"SCANRIG_STATE": str(tmp_path / "state"), "NOTIFY_SOCKET": address}
        environment = os.environ | given
        with running(*command("ExecStart", project), env=environment) as run:
            wait_until(lambda: "READY=1" in heard or run.poll() is not None, 120)
            assert run.poll() is None, run.log
            wait_until(lambda: "WATCHDOG=1" in heard[heard.index("READY=1") :])
            wait_until(lambda: heater() == [40])
            if supervisor == "well":
                scanrig(*command("ExecReload", project), env=environment)
            children = run.children()
            if supervisor == "hung with control":
                # Neither heeds SIGTERM, so after TimeoutStopSec systemd kills every process.
                Oven.cut_the_power(run)
                assert heater() == [40]
                said = scanrig(*command("ExecStopPost", project), env=environment).stdout
                assert (heater(), said) == ([5], "The outputs are safe.\n")
                return
            if supervisor != "well":
                run.send_signal(signal.SIGSTOP if supervisor == "hung" else signal.SIGKILL)
            assert SETTINGS["KillMode"] == "control-group"
            how = signal.Signals[
                SETTINGS["WatchdogSignal" if supervisor == "hung" else "KillSignal"]
            ]
            run.send_signal(how)
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    child.send_signal(how)
            wait_until(lambda: heater() == [5])
            if supervisor == "well":
                wait_until(lambda: "STOPPING=1" in heard)
                assert run.wait(60) == 0
                assert "error" not in run.log
                said = scanrig(*command("ExecStopPost", project), env=environment).stdout
                assert "Nothing was written" in said

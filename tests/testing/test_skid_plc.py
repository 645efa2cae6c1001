"""The transfer skid's acceptance test, against its outside controller: sound, and with faults.

All the runs go side by side, since each mostly waits for the clock.
"""

import re
import subprocess
import sys
from contextlib import ExitStack
from xml.etree import ElementTree

from tests.processes import running, scanrig_here
from tests.programs import free_port

# The test's deadlines of 2 s are then 0.8 real seconds, of which the PLC needs a twentieth.
SPEED = 2.5
# For each run, the PLC's role, and a piece of its program with what replaces it.
RUNS = {
    "client": ("client", "", ""),
    "server": ("server", "", ""),
    "missing trip": ("client", "SUPPLY_LOW: percent(supply) < 10,", ""),
    "inverted switch": ("client", "= switches\n", "= switches\n        opened = not opened\n"),
    # It counts from the scan that sees the switch. An OnDelay would add the time before that scan.
    "slow reaction": (
        "server",
        "RECEIVER_HIGH: not below_high,",
        "RECEIVER_HIGH: not below_high and clock > 10"
        ' and clock >= vars(self).setdefault("high_since", clock) + 3,',
    ),
    "restart": ("client", "and not self.alarms and", "and not any(causes.values()) and"),
    "hang": ("server", "# Trips.", "if clock > 45:\n            return\n        # Trips."),
}


def start(jobs, folder, role, old, new):
    scanrig_here("init", "transfer-skid", folder)
    program = folder / "transfer-skid/plc.py"
    text = program.read_text("utf-8")
    assert not old or text.count(old) == 1
    program.write_text(text.replace(old, new), "utf-8")
    own = free_port()
    rack = own if role == "server" else free_port()
    options = ["--server"] if role == "server" else ["--rack-port", str(rack)]
    # With -S it finds nothing but the standard library.
    plc = subprocess.Popen([sys.executable, "-S", program, "--port", str(own), *options])
    jobs.enter_context(plc)
    jobs.callback(plc.kill)
    words = f"""test transfer-skid --external --with transfer-skid/as-{role}.toml
        --speed {SPEED} --junit junit.xml --set devices.io.timeout=30s --set devices.plc.timeout=30s
        --set devices.io.url=modbus://127.0.0.1:{rack} --set devices.plc.url=modbus://127.0.0.1:{own}"""
    return jobs.enter_context(running(*words.split(), cwd=folder))


def failures(run, folder):
    """The message of each expectation that failed, by its name in the JUnit file."""
    status = run.wait(600)
    assert status in (0, 1), run.output + run.log
    cases = list(ElementTree.parse(folder / "junit.xml").iter("testcase"))
    assert len(cases) >= 15
    assert not [it for it in cases if it.find("skipped") is not None], run.output
    failed = {it.get("name"): why.get("message") for it in cases for why in it.iter("failure")}
    assert status == bool(failed)
    return failed


def seconds(pattern, message):
    found = re.search(pattern.replace("TIME", r"([\d.]+) ?s"), message)
    assert found, message
    return float(found[1])


def test_the_skids_plc_passes_as_client_and_as_server_and_each_seeded_fault_is_found(tmp_path):
    with ExitStack() as jobs:
        runs = {name: start(jobs, tmp_path / name, *how) for name, how in RUNS.items()}
        failed = {name: failures(run, tmp_path / name) for name, run in runs.items()}
    assert failed["client"] == failed["server"] == {}

    assert list(failed["missing trip"]) == ["trips_on_low_supply"]
    why = failed["missing trip"]["trips_on_low_supply"]
    assert "pump_run = true, trip_lamp = false, alarm_word = 0" in why
    assert "it took" not in why

    # It takes the shut inlet for open, so the first Start, at 4 s, runs the pump dry.
    assert 4 <= seconds("is true at TIME", failed["inverted switch"]["never_pumps_dry"]) <= 6

    assert list(failed["slow reaction"]) == ["trips_on_high_level"]
    assert 2.8 <= seconds("it took TIME", failed["slow reaction"]["trips_on_high_level"]) <= 5

    # The overload has gone, and Start is pressed at 53 s with no Reset.
    assert 53 <= seconds("is true at TIME", failed["restart"]["no_restart_without_start"]) <= 55
    assert "trips_on_overload" not in failed["restart"]

    # It still answers, so only the heartbeat can tell.
    assert failed["hang"]["(run)"] == "the heartbeat scan_count has not changed for 5s"
    assert seconds("online is false at TIME", failed["hang"]["stays_online"]) > 40

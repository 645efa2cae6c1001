"""All that speaks of an output, while the link to its device is cut."""

import asyncio
import json
import re
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
from playwright.sync_api import expect
from websockets.sync.client import connect

from scanrig.records.audit import read_audit
from tests.peers.faulty_modbus import FaultyDevice
from tests.processes import scanrig_here
from tests.programs import wait_until
from tests.station.web.stations import station

PROJECT = """
format = 1
name = "chiller"
tasks.control.period = "50ms"
runtime.watchdog = "60s"
devices.skid = { url = "URL", timeout = "20s" }
history.interval = "100ms"

[tags]
valve = { output = "skid", register = "40001", type = "float32", unit = "%", safe = 0 }
vent = { output = "skid", register = "40003", type = "float32", safe = 0 }
demand = { initial = 100.0, writable = true }
alert = { initial = false, writable = true }

[blocks.cooling]
type = "formula"
inputs = { x = "demand" }
outputs = { out = "valve" }
params = { expr = "x" }

[blocks.venting]
type = "formula"
inputs = { x = "demand" }
outputs = { out = "vent" }
params = { expr = "0 * x" }

[interlocks.relief]
when = "alert"
force = { vent = 50 }
"""
STILL_OPEN = re.compile(r"not confirmed since \d\d:\d\d:\d\d; last confirmed 100(\.0)? %")
DOCKERFILE = Path(__file__).parents[3] / "deploy" / "Dockerfile"


@contextmanager
def device_in_a_thread():
    loop, device = asyncio.new_event_loop(), FaultyDevice()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        asyncio.run_coroutine_threadsafe(device.__aenter__(), loop).result()
        yield device
    finally:
        asyncio.run_coroutine_threadsafe(device.__aexit__(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


class Chiller:
    def __init__(self, path, unit, client):
        self.path, self.unit, self.client = path, unit, client

    def command(self, name, *arguments, **options):
        return scanrig_here(name, self.path, *arguments, **options)

    def status(self):
        return json.loads(self.command("status", "--json").stdout)

    def valve(self):
        return self.unit.get(0, ">f")

    def failed(self):
        return {name for name, it in self.status()["unconfirmed"].items() if not it["pending"]}

    def open_the_valve(self):
        self.unit.fault = None
        wait_until(lambda: self.status()["control"] != "down")
        self.command("start")
        self.command("set", "alert", "false")
        wait_until(lambda: self.valve() == 100 and not self.status()["unconfirmed"])
        # Until the valve's next write, its answer may not have reached a report.
        seen, written = self.status()["time"], len(self.unit.asked(16))
        wait_until(lambda: self.status()["time"] > seen and len(self.unit.asked(16)) > written + 1)

    def audit(self):
        return [(it["action"], it["target"], it["after"]) for it in read_audit(self.state)]

    @property
    def state(self):
        return self.path.with_suffix(".state")


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    path = tmp_path_factory.mktemp("chiller") / "chiller.toml"
    with device_in_a_thread() as device:
        path.write_text(PROJECT.replace("URL", device.url), "utf-8")
        with station("run", path) as client:
            yield Chiller(path, device.units[1], client)


@pytest.fixture
def chiller(shared):
    shared.open_the_valve()
    return shared


def test_a_stop_that_does_not_reach_the_valve_is_nowhere_called_safe(chiller, visit, tmp_path):
    client, page = chiller.client, visit(chiller.client.url)
    bar, outputs = page.get_by_role("alert").first, page.get_by_role("region", name="Outputs")
    # While a browser starts, a write may be overdue, which is an event too.
    expect(outputs).to_be_visible()
    chiller.open_the_valve()
    began = time.time()
    cut_at, chiller.unit.fault = chiller.status()["time"], "reset"

    warning = chiller.command("stop").stderr
    assert chiller.valve() == 100
    assert "warning: the outputs of skid may not be safe" in warning
    assert STILL_OPEN.search(warning)
    assert STILL_OPEN.search(chiller.command("status").stdout)
    assert STILL_OPEN.search(chiller.command("get", "valve").stderr)
    valve = chiller.status()["unconfirmed"]["valve"]
    assert (valve["device"], valve["last"], valve["pending"]) == ("skid", 100, False)
    assert cut_at - 1 < valve["since"] < chiller.status()["time"] + 1

    wait_until(lambda: STILL_OPEN.fullmatch(client.read("tags/valve")["reason"]))
    with connect(client.live) as live:
        frame = json.loads(live.recv(60))
    assert frame["tags"]["valve"]["quality"] == "uncertain"
    assert frame["status"]["unconfirmed"]["valve"]["last"] == 100
    expect(bar).to_contain_text("Outputs of skid may not be safe")
    expect(bar).to_contain_text(STILL_OPEN)
    expect(outputs).to_contain_text(STILL_OPEN)
    expect(outputs).not_to_contain_text("SAFE")
    outputs.get_by_role("button").first.click()
    expect(page.locator("p.why")).to_contain_text("last confirmed 100")

    def exported():
        chiller.command("export", "valve", "--csv", sheet := tmp_path / "valve.csv", status=None)
        return sheet.read_text("utf-8") if sheet.exists() else ""

    wait_until(lambda: re.search(f"uncertain: {STILL_OPEN.pattern}", exported()))
    chiller.unit.fault = None
    expect(bar).to_contain_text("Every output is at its safe value.")
    assert chiller.valve() == 0
    expect(outputs).to_contain_text("SAFE")

    def since_the_cut():
        return [it for it in client.read("events", kind="output") if it["time"] > began]

    events = wait_until(lambda: (now := since_the_cut())[1:] and now)
    assert [it["state"] for it in events] == ["confirmed", "unconfirmed"]
    assert STILL_OPEN.search(events[1]["text"])
    wait_until(lambda: chiller.audit()[0][:2] == ("confirmed", "skid"))
    assert STILL_OPEN.search(next(it[2] for it in chiller.audit() if it[0] == "unconfirmed"))


def test_stop_is_silent_only_once_the_device_has_answered(chiller):
    chiller.unit.delay = 0.1
    warning = chiller.command("stop").stderr
    assert warning or chiller.valve() == 0
    chiller.unit.delay = 0


def test_an_interlock_that_outlasts_a_stop_is_named(chiller, visit):
    chiller.command("set", "alert", "true")
    assert "vent is not at its safe value" in chiller.command("stop").stderr
    bar = visit(chiller.client.url).get_by_role("alert").first
    expect(bar).to_contain_text("except vent (50.00, by interlock relief)")
    assert chiller.unit.get(2, ">f") == 50


def test_hung_control_fails_the_containers_health_check_and_confirms_nothing(chiller):
    [probe] = re.findall(r"HEALTHCHECK.*?CMD (\[.*?\])", DOCKERFILE.read_text("utf-8"), re.S)
    _, name, _, *flags = json.loads(probe)
    chiller.command(name, *flags)
    control = psutil.Process(chiller.status()["pids"]["control"])
    control.suspend()
    try:
        wait_until(lambda: chiller.command(name, *flags, status=None).returncode == 1)
        assert chiller.status()["unconfirmed"].keys() == {"valve", "vent"}
        assert chiller.valve() == 100
    finally:
        control.resume()


def test_the_supervisors_own_safe_write_and_the_end_of_the_run_tell_of_a_cut_link(chiller):
    control = psutil.Process(chiller.status()["pids"]["control"])
    control.suspend()
    chiller.unit.fault = "reset"
    control.kill()
    down = wait_until(lambda: (now := chiller.status())["unconfirmed"] and now)
    assert down["unconfirmed"]["valve"]["last"] == chiller.valve() == 100
    wait_until(lambda: chiller.failed() == {"valve", "vent"})
    wait_until(lambda: chiller.status()["control"] == "running")
    assert chiller.status()["unconfirmed"]["valve"]["last"] == 100

    run = chiller.client.process
    assert run.end() == 0
    assert "The safe outputs did not reach skid" in run.output
    assert STILL_OPEN.search(run.output)
    assert chiller.valve() == 100


def test_the_demos_lost_link_leaves_the_mimics_valves_unknown(tmp_path, visit):
    overlay = tmp_path / "cut.toml"
    fault = '{ at = "3s", fault = { kind = "link_loss", device = "reactor" } }'
    overlay.write_text(f"scenario.events = [{fault}]", "utf-8")
    with station("demo", "batch-reactor", "--with", overlay) as client:
        page = visit(client.url)
        expect(page.locator(".mimic .readout .doubt:visible").first).to_contain_text("was ")
        client.command("stop")
        expect(page.get_by_role("alert").first).to_contain_text("may not be safe")
        expect(page.locator(".mimic")).not_to_contain_text("SAFE")
        states = page.locator(".mimic [data-state]").evaluate_all(
            "(all) => all.map((it) => it.dataset.state)"
        )
        assert set(states) - {"unacknowledged"} == {"unknown"}
        outputs = client.read("status")["unconfirmed"]
        assert {it["since"] for it in outputs.values()} == {3}

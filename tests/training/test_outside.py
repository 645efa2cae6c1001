"""`scanrig demo --external`, judged from the side of a controller that shares no code with it."""

import socket
import struct
import sys
import threading
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from subprocess import Popen

import pytest
from playwright.sync_api import expect
from pymodbus import ModbusException
from pymodbus.client import ModbusTcpClient

from scanrig import load
from scanrig.project.examples import examples
from scanrig.records.audit import read_audit
from scanrig.simulation.served.outside_field import OutsideField
from tests.processes import scanrig
from tests.programs import free_port, wait_until
from tests.station.web.conftest import browser, visit  # noqa: F401
from tests.station.web.stations import station
from tests.testing.test_plant_connects import modbus_plc, settings, write
from tests.training.visits import instruct, public

OVERLAY = Path(__file__).with_name("outside.toml")
EXERCISE = """
title = "Short"
briefing = "Hold it."
hand_over = "60s"
speed = 40
trends = [["plant.core_temp", "setpoint"], ["jacket_setpoint"]]
scenario.duration = "3min"
scenario.events = [
    { at = 0, set = { setpoint = 30 }, disturb = { load = 50 } },
    { at = "2min", fault = { kind = "bias", tag = "core_temp", value = 0.1 } },
]
limits.held = { keep = "abs(plant.core_temp - 37) < 1", bad = "10s", points = 1 }
limits.never = { keep = "plant.core_temp > 50", bad = "10s", points = 1 }
limits.blind = { keep = "jacket_setpoint < 41", bad = "10s", points = 50 }
trips.points = 50
acknowledge = { alarms = ["too_warm"], bad = "1min", points = 50 }
"""


class Plc:
    """Polls the plant, opens both media at once, and counts each button's changes."""

    def __init__(self, port):
        self.port, self.valve, self.polls = port, 12.5, 0
        self.buttons, self.changes = [False, True], [0, 0]

    @contextmanager
    def running(self):
        ended = threading.Event()
        thread = threading.Thread(target=self._poll, args=(ended,))
        thread.start()
        try:
            yield self
        finally:
            ended.set()
            thread.join()

    def _poll(self, ended):
        with ModbusTcpClient("127.0.0.1", port=self.port, timeout=30) as client:
            while not ended.wait(0.05):
                with suppress(ModbusException, struct.error):
                    words = struct.pack(">8H", *client.read_input_registers(0, count=8).registers)
                    self.core, _, *self.clock = struct.unpack(">ffHHI", words)
                    before, self.buttons = (
                        self.buttons,
                        client.read_discrete_inputs(0, count=2).bits,
                    )
                    for at in (0, 1):
                        self.changes[at] += before[at] != self.buttons[at]
                    client.write_coils(0, [True, True])
                    client.write_registers(0, struct.unpack(">2H", struct.pack(">f", self.valve)))
                    self.polls += 1


def external(port, *more):
    url = f"devices.reactor.url=modbus://127.0.0.1:{port}"
    return "demo", "bioreactor", "--external", "--with", OVERLAY, "--set", url, *more


def outside(client):
    return public(client)["outside"]


def refusal(client, route="commands", **body):
    answer = client.post(f"/api/{route}", json=body)
    assert answer.is_client_error, answer.text
    return answer.json()["detail"]


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("state"), free_port()
    with station(*external(port, "--state", folder, "--speed", 5)) as client:
        client.folder, client.plc = folder, Plc(port)
        client.before_any = client.read("status"), client.read("tags")
        client.too_early = refusal(client, do="act", name="start.press")
        yield client


@pytest.fixture
def demo(started):
    with started.plc.running():
        wait_until(lambda: started.read("tags/valve")["quality"] == "good")
        instruct(started, "pace", frozen=False, speed=5)
        yield started


def test_the_plant_waits_for_the_controller_and_shows_no_output_before(started):
    status, tags = started.before_any
    told = status["trainer"]["public"]
    assert (told["time"], told["outside"]["state"], status["alarms"]) == (0, "waiting", {})
    assert (tags["valve"]["value"], tags["valve"]["quality"]) == (None, "bad")
    assert tags["core_temp"]["quality"] == "good"
    assert "has not come yet" in started.too_early
    assert f"listens at modbus://127.0.0.1:{started.plc.port}" in started.process.output
    assert "The scenario cannot set setpoint to 20" in started.process.log


def test_its_writes_are_the_outputs_and_no_logic_of_the_project_acts_on_them(demo):
    demo.command("acknowledge")  # The controller may have been silent before this test.
    audited, demo.plc.valve = len(list(read_audit(demo.folder))), 95.0
    wait_until(lambda: "wide_open" in demo.read("status")["alarms"])
    # The project's valve group would never let both be open.
    assert [demo.value(it) for it in ("valve", "cold_valve", "hot_valve")] == [95, True, True]
    assert len(list(read_audit(demo.folder))) == audited
    project = demo.read("project")
    assert not (project["blocks"] or project["interlocks"] or "setpoint" in project["tags"])
    assert project["outside"]["blind_alarms"] == [
        "too_warm",
        "too_cold",
        "no_heat_when_overheated.tripped",
    ]
    assert demo.command("acknowledge")["after"] == ["wide_open"]
    demo.plc.valve = 12.5


def test_buttons_and_forces_reach_the_controller_and_are_audited(demo):
    plc, (starts, stops) = demo.plc, demo.plc.changes
    demo.command("act", name="start.press")
    demo.command("act", name="stop.press")
    wait_until(lambda: plc.changes == [starts + 2, stops + 2])
    assert plc.buttons[:2] == [False, True]
    instruct(demo, "pace", frozen=True)
    demo.command("set", name="start", value=True)
    demo.command("force", name="core_temp", value=50)
    wait_until(lambda: plc.buttons[0] and plc.core == 50)
    assert "held already" in refusal(demo, do="act", name="start.press")
    demo.command("set", name="start", value=False)
    demo.command("unforce")
    wait_until(lambda: not plc.buttons[0] and plc.core < 45)
    done = {(it["action"], it["target"]) for it in demo.read("audit") if it["outcome"] == "done"}
    assert done >= {("act", "start.press"), ("set", "start"), ("force", "core_temp")}


def test_a_command_that_cannot_reach_the_controller_is_refused_with_the_reason(demo):
    for command, why in [
        ({"do": "set", "name": "setpoint", "value": 30}, "inside the outside controller"),
        ({"do": "set", "name": "temperature.mode", "value": "manual"}, "does not run"),
        ({"do": "set", "name": "valve", "value": 5}, "controller writes valve"),
        ({"do": "force", "name": "valve", "value": 5}, "controller writes valve"),
        ({"do": "set", "name": "core_temp", "value": 5}, "only be forced"),
        ({"do": "set", "name": "speed", "value": 5}, "tells the simulation's clock"),
        ({"do": "set", "name": "strat", "value": True}, 'did you mean "start"'),
        ({"do": "shelve", "name": "too_warm", "duration": 60}, "inside the outside controller"),
        ({"do": "stop"}, "cannot reach"),
        ({"do": "reset"}, "cannot reach"),
    ]:
        assert why in refusal(demo, **command)
    assert "cannot be stepped" in refusal(demo, "trainer", do="step")
    assert "cannot be taken back" in refusal(demo, "trainer", do="backtrack", to=0)


def test_the_controller_reads_the_clock_and_is_seen_while_the_plant_is_frozen(demo):
    instruct(demo, "pace", speed=7)
    wait_until(lambda: demo.plc.clock[:2] == [0, 7])
    instruct(demo, "pace", frozen=True)
    now, demo.plc.valve = public(demo)["time"], 33.0
    wait_until(lambda: demo.plc.clock == [1, 7, now] and demo.value("valve") == 33)
    assert public(demo)["time"] == now


def test_a_snapshot_puts_back_the_plant_alone_and_says_so(demo):
    instruct(demo, "pace", frozen=True)
    saved = instruct(demo, "save", name="before")["after"]
    instruct(demo, "inject", fault={"kind": "bias", "tag": "core_temp", "value": 15})
    instruct(demo, "pace", frozen=False)
    demo.plc.valve = 44.0
    wait_until(lambda: demo.plc.core > 48 and demo.value("valve") == 44)
    answer = instruct(demo, "restore", name="before")
    assert answer["after"] == saved
    assert answer["note"] == outside(demo)["put_back"]
    assert "controller was not" in answer["note"]
    assert demo.value("valve") == 44
    wait_until(lambda: demo.plc.core < 45)
    wait_until(lambda: answer["note"] in [it["text"] for it in demo.read("events", kind="run")])


def test_the_pages_offer_its_buttons_and_nothing_of_the_logic(demo, visit):  # noqa: F811
    page, starts = visit(demo.url, size=(1280, 800)), demo.plc.changes[0]
    expect(page.get_by_role("region", name="Outside controller")).to_contain_text("is in control")
    page.get_by_role("button", name="Start button").click()
    page.get_by_role("button", name="Press").click()
    wait_until(lambda: demo.plc.changes[0] == starts + 2)
    page.locator(".pin").get_by_role("button", name="Mixing valve").last.click()
    faceplate = page.get_by_label("Faceplate")
    expect(faceplate).to_contain_text("The outside controller writes it.")
    expect(faceplate.locator("input, details")).to_have_count(0)
    expect(page.get_by_role("main")).not_to_contain_text("Interlocks", ignore_case=True)
    page.goto(f"{demo.url}/#/instructor")
    expect(page.get_by_role("button", name="One scan")).to_be_disabled()
    expect(page.get_by_role("region", name="Backtrack")).to_contain_text("cannot be taken back")


def test_a_silent_controller_raises_an_alarm_and_its_outputs_go_stale(started):
    with started.plc.running():
        wait_until(lambda: outside(started)["state"] == "talking")
    instruct(started, "pace", frozen=True)
    wait_until(lambda: started.read("tags/valve")["quality"] == "bad")
    assert outside(started)["state"] == "silent"
    assert started.read("status")["alarms"]["reactor.offline"]["active"]
    assert "is silent" in refusal(started, do="set", name="start", value=True)
    with started.plc.running():
        wait_until(lambda: started.read("tags/valve")["quality"] == "good")
        assert not started.read("status")["alarms"]["reactor.offline"]["active"]


def test_an_exercise_is_scored_on_what_can_be_seen_and_names_the_rest(tmp_path):
    port, exercise = free_port(), tmp_path / "exercise-short.toml"
    exercise.write_text(EXERCISE)
    controller = examples()["bioreactor"].with_suffix("") / "external_controller.py"
    with (
        station(*external(port, "--exercise", exercise)) as demo,
        Popen([sys.executable, controller, str(port)]) as plc,
    ):
        try:
            wait_until(lambda: public(demo)["exercise"]["phase"] == "running")
            assert (public(demo)["time"], public(demo)["frozen"]) == (60, True)
            instruct(demo, "pace", frozen=False)
            wait_until(lambda: public(demo)["exercise"]["phase"] == "finished")
        finally:
            plc.kill()
        debrief = demo.read("trainer/debriefs/1")
    assert (debrief["score"], debrief["panels"]) == (50, [["plant.core_temp"]])
    assert any("bias" in it["text"] for it in debrief["events"])
    for left_out in ("cannot set setpoint", "jacket_setpoint is inside", "Trips are not scored"):
        assert left_out in debrief["lesson"]


def test_the_trainee_sets_the_setpoint_of_a_plc_that_the_plant_connects_to(tmp_path):
    project = write(tmp_path, "").with_name("ramp.toml")
    events = "scenario.events=[{ at = 0, set = { wanted = 6 } }, { at = 0, pulse.start = 1 }]"
    with modbus_plc() as plc:
        holding = plc.unit.tables["holding"]
        options = settings(f"devices.plc.url={plc.url}", events)
        with station("demo", project, "--external", *options) as demo:
            assert outside(demo)["where"] == [f"The plant connects and WRITES to {plc.url}."]
            wait_until(lambda: demo.value("drive") == 6 and public(demo)["time"] > 2)
            assert [it for it in plc.unit.asked(5, 15) if it.values[0]], "start was never pressed"
            assert demo.command("set", name="wanted", value=7.5) == {"before": 6, "after": 7.5}
            assert (holding[10], demo.value("wanted")) == (75, 7.5)
            wait_until(lambda: demo.value("alarms") == 8)
            assert "only read" in refusal(demo, do="set", name="alarms", value=0)
            instruct(demo, "inject", fault={"kind": "link_loss"})
            assert "is silent" in refusal(demo, do="set", name="wanted", value=9)
            instruct(demo, "clear", name="link_loss")
            wait_until(lambda: demo.value("wanted") == 7.5)
        assert holding[10] == 50


def test_a_demo_that_cannot_serve_says_why():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        ended = scanrig(*external(port, "--set", "station.listen=127.0.0.1:0"), status=1)
    assert str(port) in ended.stderr
    assert "add --external" in scanrig("demo", "--host", "127.0.0.1", status=2).stderr


def test_a_plc_that_is_there_before_the_first_scan_reads_the_plant_and_not_zeros():
    port = free_port()
    urls = {"io": port, "plc": free_port()}
    keys = {f"devices.{name}.url": f"modbus://127.0.0.1:{it}" for name, it in urls.items()}
    field = OutsideField(load("transfer-skid", settings=keys), None, None, "127.0.0.1", 1, print)
    with closing(field), ModbusTcpClient("127.0.0.1", port=port, timeout=30) as client:
        assert client.read_input_registers(0, count=2).registers == [15200, 7200]
        assert client.read_discrete_inputs(7).bits[0]

"""The trainer as its users reach it: `scanrig demo`, and the station's HTTP API."""

import json
import re
from itertools import pairwise

import pytest
from pymodbus.client import ModbusTcpClient
from websockets.sync.client import connect

from scanrig.records.audit import read_audit
from scanrig.records.history import History
from tests.processes import scanrig
from tests.programs import free_port, wait_until
from tests.station.web.stations import PASSWORD, Client, add_users, station
from tests.training.visits import INSTRUCTIONS, QUESTIONS, instruct, public, run_until, start


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    add_users(folder)
    with (
        station("demo", "--state", folder, "--set", "scenario.events=[]") as nobody,
        Client(nobody.url, "enid") as engineer,
        Client(nobody.url, "otto") as operator,
    ):
        engineer.folder, engineer.process, engineer.operator = folder, nobody.process, operator
        yield engineer


@pytest.fixture
def teacher(demo):
    instruct(demo, "start")
    return demo


def hidden(client):
    return client.read("status")["trainer"]


def test_freeze_step_and_speed_move_plant_and_controller_together(teacher):
    assert instruct(teacher, "step") == {"before": 0, "after": 1}
    teacher.command("set", name="setpoint", value=30)
    assert (public(teacher)["time"], public(teacher)["frozen"]) == (1, True)
    run_until(teacher, 1500)
    assert teacher.value("core_temp") == pytest.approx(30, abs=0.5)
    assert hidden(teacher)["truth"]["core_temp"] == pytest.approx(30, abs=0.5)
    assert not hidden(teacher)["on_the_bus"]

    port = int(re.search(r"modbus://[\d.]+:(\d+)", teacher.process.output)[1])
    with ModbusTcpClient("127.0.0.1", port=port, timeout=30) as plain:

        def served():
            registers = plain.read_input_registers(0, count=2).registers
            return plain.convert_from_registers(registers, plain.DATATYPE.FLOAT32)

        wait_until(lambda: abs(served() - 30) < 0.5)


def test_a_fault_starts_now_at_a_time_or_on_a_condition_and_can_be_called_off(teacher):
    instruct(teacher, "inject", fault={"kind": "bias", "tag": "jacket_temp", "value": 2})
    instruct(teacher, "inject", fault={"kind": "exotherm"}, after="30s")
    instruct(teacher, "inject", fault={"kind": "fouling"}, when="plant.core_temp > 37.1")
    instruct(teacher, "inject", fault={"kind": "link_loss"}, at="1min")
    (lost,) = [it for it in hidden(teacher)["waiting"] if it.get("at") == 60]
    instruct(teacher, "cancel", id=lost["id"])
    run_until(teacher, 200)
    began = {it["name"]: it["began"] for it in hidden(teacher)["faults"]}
    assert began.pop("fouling") > 30
    assert began == {"jacket_temp.bias": 0, "exotherm": 30}
    instruct(teacher, "clear", name="exotherm")
    assert len(hidden(teacher)["faults"]) == 2


def test_every_fault_on_offer_can_be_injected(teacher):
    names = []
    for kind in teacher.read("trainer")["faults"]:
        key = {"plant": None, "device": "device"}.get(kind["acts_on"], "tag")
        for target in kind["targets"]:
            fault = {"kind": kind["kind"]} | ({key: target} if key else {})
            names.append(instruct(teacher, "inject", fault=fault)["after"])
    instruct(teacher, "step")
    assert [it["name"] for it in hidden(teacher)["faults"]] == names
    sensors, actuators, stuck_or_inverted, chattering = 5 * 2, 2 * 3, 2 * 5, 2
    assert len(names) == sensors + actuators + stuck_or_inverted + chattering + 2 + 5


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        ({"do": "pace", "speed": 5000}, "less than or equal to 1000"),
        ({"do": "backtrack", "to": "1h"}, "any time from 0s to 0s"),
        ({"do": "save", "name": " "}, "1 to 64 printable"),
        ({"do": "restore", "name": "none"}, 'no snapshot "none"'),
        ({"do": "inject", "fault": {"kind": "bias"}}, 'needs a "tag"'),
        ({"do": "inject", "fault": {"kind": "bias", "tag": "valve"}, "at": 9}, "no sensor"),
        ({"do": "inject", "fault": {"kind": "fouling"}, "when": "tim > 1"}, 'mean "time"'),
        ({"do": "clear", "name": "fouling"}, "no active fault"),
        ({"do": "cancel", "id": "x"}, "no such event"),
        ({"do": "start", "exercise": "drfit"}, 'did you mean "drift"'),
        ({"do": "finish"}, "no exercise"),
    ],
)
def test_a_wrong_instruction_is_refused_with_the_reason_and_changes_nothing(
    teacher, body, complaint
):
    before = hidden(teacher)
    answer = teacher.post("/api/trainer", json=body)
    assert (answer.status_code, complaint in answer.json()["detail"]) == (422, True), answer.text
    assert hidden(teacher) == before


def test_a_trainee_cannot_instruct_and_the_attempt_is_on_record(teacher):
    for body in INSTRUCTIONS:
        assert teacher.operator.post("/api/trainer", json=body).status_code == 403
    for path in ("", "/exercises"):
        assert teacher.operator.get(f"/api/trainer{path}").status_code == 403
    entries = teacher.read("audit", limit=len(INSTRUCTIONS))
    assert {(it["user"], it["outcome"]) for it in entries} == {("otto", "refused")}
    with Client(teacher.url, "vera") as viewer:
        assert {viewer.get(f"/api/trainer{path}").status_code for path in QUESTIONS} == {403}


def test_no_route_tells_a_trainee_of_a_fault_until_the_debrief(teacher):
    trainee = teacher.operator
    start(teacher, "drift", trainee="otto")
    instruct(teacher, "inject", fault={"kind": "fouling", "name": "fouling_secret"})
    instruct(teacher, "inject", fault={"kind": "hot_loss"}, at="59min")
    instruct(teacher, "save", name="secret")
    run_until(teacher, 1520, speed=100)
    trainee.command("acknowledge")
    wait_until(lambda: "core_temp.drift" in str(History(teacher.folder).events(plant=True)))

    paths = trainee.get("/api/openapi.json").json()["paths"]
    readable = [path for path, methods in paths.items() if "get" in methods and "{" not in path]
    assert {"/api/audit", "/api/events", "/api/status", "/metrics"} < set(readable)
    seen = [trainee.get(path, params={"tag": "core_temp"}).text for path in readable]
    seen.append(trainee.get("/api/events", params={"kind": "plant"}).text)
    with Client(teacher.url) as browser:
        browser.post("/api/session", json={"user": "otto", "password": PASSWORD}).raise_for_status()
        cookie = {"Cookie": "; ".join(map("=".join, browser.cookies.items()))}
    address = teacher.url.replace("http", "ws") + "/api/live"
    with connect(address, additional_headers=cookie, proxy=None) as live:
        seen.append(live.recv(60))
    assert list(json.loads(seen[-1])["status"]["trainer"]) == ["public"]
    assert not re.findall(r"secret|fouling|drift|hot_loss|instructor\.", "".join(seen))
    assert trainee.get("/api/trend", params={"tag": "plant.core_temp"}).status_code == 404
    assert "fouling_secret" in teacher.get("/api/audit").text
    assert trainee.read("trainer/briefing")["title"] == "Night shift"

    number = instruct(teacher, "finish")["after"]
    debrief = trainee.read(f"trainer/debriefs/{number}")
    assert "fouling_secret" in str(debrief["events"])
    assert [(it["user"], it["do"]) for it in debrief["actions"]] == [("otto", "acknowledge")]


def test_a_trainee_is_a_user_who_can_act(teacher):
    for name, complaint in (("oto", 'did you mean "otto"'), ("vera", "is a viewer")):
        for body in ({"do": "start", "exercise": "leak"}, {"do": "restore", "name": "any"}):
            answer = teacher.post("/api/trainer", json=body | {"trainee": name})
            assert (answer.status_code, complaint in answer.json()["detail"]) == (422, True)


def test_a_trainee_sees_nothing_of_an_earlier_run_or_of_a_future_taken_back(teacher):
    trainee = teacher.operator

    def setpoints(client):
        return {it["after"] for it in client.read("audit", kind="set")} & {21, 22, 23}

    teacher.command("set", name="setpoint", value=21)
    instruct(teacher, "step")
    start(teacher, "leak")
    teacher.command("set", name="setpoint", value=22)
    instruct(teacher, "step")
    instruct(teacher, "save", name="handed on")
    teacher.command("set", name="setpoint", value=23)
    instruct(teacher, "step")
    assert (setpoints(teacher), setpoints(trainee)) == ({21, 22, 23}, {22, 23})
    instruct(teacher, "restore", name="handed on", trainee="otto")
    assert setpoints(trainee) == {22}

    began = teacher.read("status")["time"] - public(teacher)["time"]
    wait_until(lambda: "overhaul" in str(trainee.read("events", kind="run")))
    assert len(trainee.read("events", kind="run")) == 1 < len(teacher.read("events", kind="run"))
    trend = trainee.read("trend", tag="setpoint", start=began - 100)
    assert trend["time"][0] >= began - 0.01 and 21 not in trend["tags"]["setpoint"]["min"]


def test_the_history_forgets_the_future_that_was_taken_back(teacher):
    run_until(teacher, 100, speed=100)
    instruct(teacher, "save", name="before")
    back_to, history = teacher.read("status")["time"], History(teacher.folder)
    teacher.command("set", name="setpoint", value=25)
    run_until(teacher, public(teacher)["time"] + 200)
    wait_until(lambda: history.events(back_to + 1) and history.span()[1] > back_to + 190)
    instruct(teacher, "restore", name="before")
    assert (teacher.read("status")["time"], teacher.value("setpoint")) == (back_to, 37)
    wait_until(lambda: history.span()[1] <= back_to + 1e-3)
    assert history.events(back_to + 1) == []


def test_a_second_demo_goes_on_after_the_history_of_a_faster_first(tmp_path):
    listen = ("--set", "station.listen=127.0.0.1:0")
    scanrig("demo", "--state", tmp_path, "--speed", 5000, "--for", "2h", *listen)
    first, end = History(tmp_path).span()
    assert end - first == pytest.approx(7200)
    with station("demo", "--state", tmp_path, "--exercise", "leak") as again:
        wait_until(lambda: (public(again)["exercise"] or {}).get("phase") == "running")
        instruct(again, "step")
    times = [row[0] for row in History(tmp_path).rows(["setpoint"])][1:]
    assert all(earlier <= later for earlier, later in pairwise(times))
    assert History(tmp_path).span() == (first, pytest.approx(end + 60 + 1201, abs=2))
    assert read_audit(tmp_path)[0]["time"] > end


def test_a_speed_that_is_not_reached_is_told_as_it_is():
    with station("demo", "--speed", 100_000, "--set", "tasks.control.period=100ms") as demo:
        pace = wait_until(lambda: (it := public(demo))["time"] > 100 and it)
        assert 0 < pace["reached"] < pace["speed"] / 2


def test_a_real_run_refuses_everything(tmp_path):
    device = f"devices.reactor.url=modbus://127.0.0.1:{free_port()}"
    with station("run", "bioreactor", "--state", tmp_path, "--set", device) as real:
        answers = [real.post("/api/trainer", json=body) for body in INSTRUCTIONS]
        answers += [real.get(f"/api/trainer{path}") for path in QUESTIONS]
        assert {(it.status_code, "plant is real" in it.text) for it in answers} == {(403, True)}
        assert real.read("status")["trainer"] is None


def test_init_copies_the_exercises_and_a_wrong_one_is_bad_input(tmp_path):
    scanrig("init", "bioreactor", tmp_path)
    path = tmp_path / "bioreactor" / "exercise-leak.toml"
    path.write_text(path.read_text("utf-8").replace('"hot_valve" }', '"hot" }'), "utf-8")
    done = scanrig("demo", "bioreactor.toml", "--exercise", "leak", cwd=tmp_path, status=2)
    assert 'exercise-leak.toml: scenario.events[1]: no actuator "hot"' in done.stderr

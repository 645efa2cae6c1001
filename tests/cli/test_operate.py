import json
import socket
import stat

import pytest

from scanrig.records.audit import read_audit
from tests.programs import wait_until
from tests.realtime.supervisor.oven import SAFE, Oven, plant_server


@pytest.fixture(scope="module")
def oven(tmp_path_factory):
    # The path is longer than a socket's address may be.
    folder = tmp_path_factory.mktemp("operate") / ("a long name " * 10)
    folder.mkdir()
    with plant_server(folder) as served:
        oven = Oven(folder, *served)
        with oven.run():
            oven.wait_for_control()
            yield oven


def test_set_and_get_a_tag_a_parameter_and_a_mode(oven):
    assert oven.command("set", "setpoint", "61.5").stdout == "setpoint: 50 → 61.5\n"
    assert oven.command("get", "setpoint").stdout == "61.5\n"
    entry = read_audit(oven.state)[0]
    assert [entry[key] for key in ("via", "action", "before", "after")] == ["cli", "set", 50, 61.5]
    oven.command("set", "loop.bias", "-2")
    assert oven.get("loop.bias") == -2
    oven.command("mode", "loop", "manual")
    oven.set("heater", 12)
    wait_until(lambda: oven.outputs()[0] == 12)
    oven.set("loop.mode", "auto")
    assert "no retain = true" in oven.command("set", "feed", "40").stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("set", "setpoint", "101"), "outside the range 0 to 100"),
        (("set", "setpoint", "nan"), "expected a finite number"),
        (("set", "temp", "1"), "temp is read-only"),
        (("get", "tmp"), 'did you mean "temp"?'),
        (("shelve", "high_feed", "--for", "8d"), "duration: "),
    ],
)
def test_a_wrong_command_is_refused_with_its_cause(oven, arguments, cause):
    assert cause in oven.command(*arguments, status=2).stderr


def test_a_force_shows_in_the_status_yields_to_an_interlock_and_expires(oven):
    oven.command("force", "fan", "9")
    wait_until(lambda: oven.outputs()[2] == 9)
    oven.set("door", True)
    wait_until(lambda: oven.outputs()[2] == 0)
    shown = oven.command("status").stdout
    assert "Forces\n  fan  9  no expiry" in shown
    assert "held: interlock door_open" in shown
    assert "cannot be reset" in oven.command("reset", "door_open", status=2).stderr
    oven.set("door", False)
    assert oven.command("reset").stdout == "Reset: door_open\n"
    assert oven.command("unforce").stdout == "No longer forced: fan\n"
    oven.command("force", "fan", "7", "--for", "0.3s")
    wait_until(lambda: not oven.status()["forces"] and oven.outputs()[2] == 20)


def test_an_alarm_is_acknowledged_shelved_and_taken_out_of_service(oven):
    oven.set("feed", 95)
    assert json.loads(oven.command("status", "--json").stdout)["alarms"]["high_feed"]["active"]
    for arguments, state in (
        (("acknowledge", "high_feed"), "acknowledged"),
        (("shelve", "high_feed", "--for", "1h"), "shelved"),
        (("unshelve", "high_feed"), "unacknowledged"),
        (("service", "high_feed", "out"), "out_of_service"),
    ):
        oven.command(*arguments)
        assert oven.alarm("high_feed")["state"] == state
    oven.set("feed", 40)
    oven.order("service", "high_feed", in_service=True)


def test_stop_makes_the_outputs_safe_and_get_refuses_a_bad_value(oven):
    assert oven.command("stop").stdout == "control: running → stopped\n"
    wait_until(lambda: oven.outputs() == SAFE)
    assert "programme is bad" in oven.command("get", "programme", status=1).stderr
    oven.command("start")
    oven.wait_for_control()


def test_the_channel_is_its_owners_alone_and_outlasts_nonsense(oven, monkeypatch):
    assert stat.S_IMODE((oven.state / "control.sock").stat().st_mode) == 0o600
    assert stat.S_IMODE(oven.state.stat().st_mode) == 0o700
    monkeypatch.chdir(oven.state)
    for nonsense in (b"\xff\n", b"[" * 100_000 + b"\n", b'{"protocol": 99}\n'):
        with socket.socket(socket.AF_UNIX) as client:
            client.connect("control.sock")
            client.sendall(nonsense)
            assert "error" in json.loads(client.recv(1000))
    assert oven.status()["control"] == "running"


def test_with_nothing_running_the_error_names_the_state_folder(oven, tmp_path):
    assert str(tmp_path) in oven.command("status", "--state", tmp_path, status=1).stderr

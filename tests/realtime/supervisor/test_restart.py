import os
import resource

import pytest

from scanrig import RunError
from scanrig.records.audit import read_audit, verify_audit
from tests.programs import wait_until
from tests.realtime.supervisor.kills import kill_again_and_again
from tests.realtime.supervisor.moody import TURNS_COMPLEX
from tests.realtime.supervisor.oven import SAFE


def test_a_power_cut_keeps_retained_tags_modes_tuning_state_and_latched_trips(oven):
    with oven.run() as run:
        oven.wait_for_control()
        wait_until(lambda: oven.get("programme") > 1)
        for name, value in (
            *(("setpoint", 61), ("feed", 70), ("loop.kp", 0.5)),
            *(("loop.mode", "manual"), ("heater", 33), ("door", True)),
        ):
            oven.set(name, value)
        oven.order("shelve", "high_feed", duration="1h")
        position = oven.get("programme")
        oven.set("door", False)
        oven.cut_the_power(run)
    oven.scribble()
    with oven.run():
        oven.wait_for_control(pump=40)
        assert oven.outputs() == (33, 40, 0)
        assert [oven.get(it) for it in ("setpoint", "loop.kp", "loop.mode")] == [61, 0.5, "manual"]
        assert oven.get("programme") >= position
        assert oven.status()["interlocks"]["door_open"]["resettable"]
        assert oven.alarm("high_feed")["state"] == "shelved"
        oven.order("reset")
        wait_until(lambda: oven.outputs()[2] == 20)


def test_a_commanded_stop_stays_across_restarts(oven):
    with oven.run() as run:
        oven.wait_for_control()
        oven.order("stop")
        oven.wait_until_safe()
        oven.cut_the_power(run)
    oven.scribble()
    with oven.run():
        assert oven.wait_until_stopped() == "by the stop command"
        oven.process("control").kill()
        wait_until(lambda: "SIGKILL" in oven.alarm("system.restarted").get("message", ""))
        assert oven.wait_until_stopped() == "by the stop command"
        oven.order("start")
        oven.wait_for_control()


def test_a_stop_is_stored_though_the_state_of_a_block_has_turned_complex(oven):
    with oven.run() as run:
        oven.wait_for_control()
        oven.set("mood", TURNS_COMPLEX)
        alarm = wait_until(lambda: oven.alarm("feeder.failed"))
        assert 'state "root" holds a complex number' in alarm["message"]
        wait_until(lambda: oven.outputs()[0] > 0 and oven.outputs()[1] == SAFE[1])
        oven.order("stop")
        oven.cut_the_power(run)
    with oven.run():
        assert oven.wait_until_stopped() == "by the stop command"


def test_after_a_long_outage_it_waits_safe_and_cold_starts_afresh(oven):
    with oven.run() as run:
        oven.wait_for_control()
        oven.set("setpoint", 61)
        run.end()
    with oven.run("--set", "runtime.resume_within=10ms"):
        assert "the outage took" in oven.wait_until_stopped()
        assert oven.get("setpoint") == 61
    with oven.run("--cold"):
        oven.wait_for_control()
        assert oven.get("setpoint") == 50


def test_a_damaged_state_file_falls_back_to_the_one_before_and_then_to_a_stop(oven):
    with oven.run():
        oven.wait_for_control()
        oven.set("setpoint", 61)
    current = oven.state / "state.json"
    whole = current.read_bytes()
    current.write_bytes(whole[:200] + whole[200:300].swapcase() + whole[300:])
    with oven.run():
        oven.wait_for_control()
        assert oven.get("setpoint") == 61
        assert "checksum is wrong" in oven.alarm("system.state_damaged")["message"]
    for name in ("state.json", "state.previous.json"):
        (oven.state / name).write_bytes(b"\0" * 100)
    oven.scribble()
    with oven.run():
        assert oven.wait_until_stopped() == "the stored state was damaged"
        assert "no state is left" in oven.alarm("system.state_damaged")["message"]
    assert list(oven.state.glob("state.damaged-*"))


def test_a_full_disk_is_an_alarm_and_keeps_neither_scan_nor_operator_from_the_plant(oven):
    with oven.run():
        oven.wait_for_control()
        control, supervisor = oven.process("control"), oven.process("supervisor")
        supervisor.rlimit(resource.RLIMIT_FSIZE, (100, resource.RLIM_INFINITY))
        wait_until(lambda: oven.alarm("system.storage").get("active"))
        with pytest.raises(RunError, match="applied, but may not survive a power cut"):
            oven.set("feed", 60)
        wait_until(lambda: oven.outputs()[1] == 60)
        supervisor.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        wait_until(lambda: oven.alarm("system.storage")["state"] == "returned")
        wait_until(lambda: read_audit(oven.state)[0]["action"] == "gap")
        assert oven.process("control") == control
    assert not verify_audit(oven.state).faults


def test_a_disk_that_never_answers_is_an_alarm_and_does_not_hold_up_the_end(oven):
    oven.state.mkdir()
    with oven.run() as run:
        oven.wait_for_control()

        def block_the_next_write():
            try:
                os.mkfifo(oven.state / "state.coming.json")
            except FileExistsError:
                return False
            return True

        wait_until(block_the_next_write)
        wait_until(lambda: "too slow" in oven.alarm("system.storage").get("message", ""))
        position = oven.get("programme")
        wait_until(lambda: oven.get("programme") > position)
        assert run.end() == 0
    assert oven.outputs() == SAFE


SHIFTED_CLOCK = """
import pathlib, time
real, shift = time.time, pathlib.Path(__file__).with_name("shift")
time.time = lambda: real() + (float(shift.read_text() or 0) if shift.exists() else 0)
"""


def test_a_step_of_the_wall_clock_changes_nothing_in_control(oven, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SHIFTED_CLOCK)
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    with oven.run(env=environment):
        oven.wait_for_control()
        oven.order("force", "fan", value=9, duration="1h")
        wait_until(lambda: oven.outputs()[2] == 9)
        began = oven.status()["time"]
        for shift in (86400, -86400):
            (tmp_path / "shift").write_text(str(shift))
            wait_until(lambda shift=shift: abs(oven.status()["time"] - began - shift) < 600)
            position = oven.get("programme")
            wait_until(lambda position=position: oven.get("programme") > position)
            assert oven.outputs()[1:] == (40, 9)
        assert oven.get("programme") < 600
        assert not oven.status()["restarts"]
    with oven.run():
        oven.wait_for_control()


def test_kills_at_random_instants_lose_no_acknowledged_change(oven):
    losses, acknowledged = kill_again_and_again(oven, kills=5, seed=1)
    assert acknowledged >= 5
    assert not losses

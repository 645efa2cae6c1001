import json
import signal
import socket
import time

import pytest

from scanrig import RunError
from scanrig.records.audit import read_audit
from tests.programs import free_port, wait_until
from tests.realtime.supervisor.moody import CRASHES, HANGS
from tests.realtime.supervisor.oven import SAFE, is_gone, restart_hold


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_the_outputs_safe_and_no_process_behind(oven, how):
    with oven.run() as run:
        oven.wait_for_control()
        children = run.children()
        assert run.end(how) == 0
        assert "The outputs are safe" in run.output
    assert oven.outputs() == SAFE
    assert len(children) == 3
    assert all(map(is_gone, children))


def test_a_signal_to_every_process_is_no_failure_of_the_station_however_slow_the_end(oven):
    with oven.run("--set", "runtime.watchdog=60s") as run:
        oven.wait_for_control()
        wait_until((oven.state / "history.sqlite").exists)
        control, station = oven.process("control"), oven.process("station")
        control.suspend()
        for process in (run, control, station):
            process.send_signal(signal.SIGTERM)
        wait_until(lambda: is_gone(station))
        # Long enough for the supervisor to ask after the station, and to start another.
        time.sleep(2)
        control.resume()
        assert run.wait(60) == 0
        assert "level=error" not in run.log
    assert oven.outputs() == SAFE


def test_under_nohup_a_hang_up_leaves_the_run_in_control(oven):
    with oven.run(preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN)) as run:
        oven.wait_for_control()
        for process in (run, *run.children()):
            process.send_signal(signal.SIGHUP)
        oven.scribble()
        oven.wait_for_control()
        assert run.poll() is None
        assert run.end() == 0


def test_a_timed_run_accounts_for_every_period_of_every_task_and_ends_safe(oven):
    oven.edit("[runtime]", '[tasks.slow]\nperiod = "300ms"\n[runtime]')
    for block in ("loop", "feeder", "ramp", "blower"):
        task = "slow" if block == "ramp" else "control"
        oven.edit(f"[blocks.{block}]", f'[blocks.{block}]\ntask = "{task}"')
    tasks = json.loads(oven.command("run", "--for", "1.5s", "--json").stdout)["tasks"]
    counted = {name: task["scans"] + task["overruns"] for name, task in tasks.items()}
    assert counted == {"control": 30, "slow": 5}
    for spread in (tasks["control"]["lateness_us"], tasks["control"]["scan_us"]):
        assert 0 <= spread["p50"] <= spread["p99"] <= spread["max"]
    assert oven.outputs() == SAFE


@pytest.mark.parametrize(
    ("how", "reason"), [(signal.SIGKILL, "killed by SIGKILL"), (signal.SIGSTOP, "hung for 4s")]
)
def test_the_supervisor_writes_the_safe_outputs_for_lost_control_and_restarts_it(oven, how, reason):
    environment, hold = restart_hold(oven.path.parent)
    with oven.run(env=environment):
        oven.wait_for_control()
        oven.set("feed", 60)
        wait_until(lambda: oven.outputs()[1] == 60)
        control = oven.process("control")
        hold.touch()
        control.send_signal(how)
        oven.wait_until_safe()
        assert is_gone(control)
        hold.unlink()
        oven.wait_for_control(pump=60)
        assert reason in oven.alarm("system.restarted")["message"]
        oven.order("acknowledge")
        wait_until(lambda: not oven.alarm("system.restarted"))
    assert any(reason in str(entry["after"]) for entry in read_audit(oven.state))


def test_a_hanging_block_goes_safe_and_a_stop_is_taken_while_control_is_down(oven):
    with oven.run():
        oven.wait_for_control()
        (oven.path.parent / "calm").touch()
        oven.set("mood", HANGS)
        (oven.path.parent / "calm").unlink()
        oven.wait_until_safe()
        wait_until(lambda: oven.status()["control"] == "down")
        assert oven.status()["tags"]["temp"]["quality"] == "bad"
        oven.order("stop")
        assert oven.wait_until_stopped() == "by the stop command"


def test_a_stop_that_control_dies_over_is_remembered(oven):
    with oven.run():
        oven.wait_for_control()
        oven.process("control").suspend()
        assert oven.order("stop")["after"] == "stopped"
        assert oven.wait_until_stopped() == "by the stop command"


def test_a_crash_loop_ends_stopped_and_safe_until_an_operator_starts_it(oven):
    with oven.run():
        oven.wait_for_control()
        (oven.path.parent / "calm").touch()
        oven.set("mood", CRASHES)
        (oven.path.parent / "calm").unlink()
        assert "crash loop: 5 times in a row, control exited with 3" in oven.wait_until_stopped()
        oven.set("mood", 0)
        oven.order("start")
        oven.wait_for_control()


def test_nothing_runs_on_once_the_supervisor_is_killed(oven):
    with oven.run() as run:
        oven.wait_for_control()
        children = run.children()
        run.kill()
        wait_until(lambda: all(map(is_gone, children)))
        assert oven.outputs() == SAFE
        with pytest.raises(RunError, match="nothing is running"):
            oven.get("temp")


def test_control_goes_safe_while_the_supervisor_is_frozen_and_resumes_with_it(oven):
    with oven.run() as run:
        oven.wait_for_control()
        control = oven.process("control")
        run.send_signal(signal.SIGSTOP)
        wait_until(lambda: is_gone(control))
        assert oven.outputs() == SAFE
        run.send_signal(signal.SIGCONT)
        oven.wait_for_control()


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lost_station_is_an_alarm_and_does_not_touch_control(oven, how):
    with oven.run():
        oven.wait_for_control()
        wait_until((oven.state / "history.sqlite").exists)
        control, station = oven.process("control"), oven.process("station")
        station.send_signal(how)
        oven.set("feed", 60)
        wait_until(lambda: oven.outputs()[1] == 60)
        wait_until(lambda: oven.alarm("system.station").get("state") == "returned", 180)
        assert is_gone(station)
        assert oven.process("control") == control


def test_a_second_instance_on_the_same_state_folder_is_refused(oven):
    with oven.run():
        oven.wait_for_control()
        assert "already running" in oven.command("run", status=1).stderr
        assert oven.status()["control"] == "running"


def test_it_runs_with_its_device_absent_and_says_that_nothing_was_made_safe(oven):
    absent = f"devices.skid.url=modbus://127.0.0.1:{free_port()}"
    result = json.loads(oven.command("run", "--for", "0.5s", "--json", "--set", absent).stdout)
    assert result["tasks"]["control"]["scans"]
    assert "skid" in result["unsafe"]


def test_systemd_hears_of_readiness_life_and_the_end(oven, tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        address = f"scanrig-test-{free_port()}"
        systemd.bind(f"\0{address}")
        systemd.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@{address}")
        heard = set()
        with oven.run("--for", "0.2s") as run:
            while b"STOPPING=1" not in heard:
                heard.add(systemd.recv(100))
            assert run.wait(60) == 0
    assert heard == {b"READY=1", b"WATCHDOG=1", b"STOPPING=1"}

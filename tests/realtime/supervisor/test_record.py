"""What the event log and the audit trail say of a run that has trouble."""

import time

import pytest

from scanrig.core.durations import parse_duration
from scanrig.records.audit import read_audit
from scanrig.records.history import History
from tests.programs import free_port, wait_until


def logged(oven, name):
    events = History(oven.state).events(limit=1000)
    return [event["state"] for event in reversed(events) if event["name"] == name]


def test_events_reach_the_log_once_though_the_station_dies_with_them(oven):
    with oven.run() as run:
        oven.wait_for_control()
        oven.set("feed", 95)
        wait_until(lambda: logged(oven, "high_feed"))
        station = oven.process("station")
        station.suspend()
        oven.order("acknowledge")
        station.kill()
        oven.set("feed", 40)
        wait_until(lambda: oven.alarm("system.station").get("state") == "returned")
        # No station is left to take these before the run ends.
        oven.process("station").kill()
        oven.set("door", True)
        assert run.end() == 0
    assert logged(oven, "high_feed") == ["unacknowledged", "acknowledged", "normal"]
    assert logged(oven, "door_open") == ["tripped"]


def test_restarts_are_logged_as_they_were_and_leave_standing_alarms_alone(oven):
    absent = "--set", f"devices.skid.url=modbus://127.0.0.1:{free_port()}"
    with oven.run(*absent) as run:
        raised = wait_until(lambda: oven.alarm("skid.write_failed"))["raised_at"]
        oven.order("stop")
        oven.order("start")
        wait_until(lambda: len(logged(oven, "control")) == 3)
        oven.cut_the_power(run)
        cut = time.time()
    with oven.run(*absent):
        assert "was killed" in wait_until(lambda: oven.alarm("system.restarted"))["message"]
        oven.order("acknowledge", "system.restarted")
        assert oven.alarm("skid.write_failed")["raised_at"] == pytest.approx(raised, abs=0.1)
    begin = next(entry for entry in read_audit(oven.state) if entry["action"] == "begin")
    outage = parse_duration(begin["after"].rpartition("of ")[2])
    assert outage > begin["time"] - cut - 0.1
    assert logged(oven, "skid.write_failed") == ["unacknowledged"]
    assert logged(oven, "control") == ["running", "stopped", "running", "down", "running", "down"]
    assert not logged(oven, "system.waiting")

    with oven.run("--set", "runtime.resume_within=10ms"):
        assert "the outage took" in wait_until(lambda: oven.alarm("system.waiting"))["message"]
        oven.order("start")
        wait_until(lambda: oven.alarm("system.waiting")["state"] == "returned")

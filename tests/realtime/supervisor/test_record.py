"""What the event log and the audit trail say of a run that has trouble."""

from scanrig.records.history import History
from tests.programs import wait_until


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

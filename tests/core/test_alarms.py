import pytest

from scanrig.core.commands import Acknowledge, Service, Shelve, Unshelve
from scanrig.core.scan import scan
from scanrig.core.values import GOOD, Reading, bad
from tests.racks import BAD, Rack

WARM = """
[tags]
temp = { input = "io" }
cleaning = { initial = false, writable = true }
[alarms.warm]
when = "temp > 30"
"""


def states(rack, *temps):
    return [rack.scan(temp=temp).alarm("warm") for temp in temps]


def test_an_acknowledged_alarm_goes_back_to_normal():
    rack = Rack.of(WARM)
    assert states(rack, 20, 31) == ["normal", "unacknowledged"]
    assert states(rack.do(Acknowledge(name="warm")), 31, 20) == ["acknowledged", "normal"]


def test_an_alarm_that_nobody_saw_waits_for_an_acknowledgement():
    rack = Rack.of(WARM)
    assert states(rack, 31, 20, 31, 20) == ["unacknowledged", "returned"] * 2
    assert rack.do(Acknowledge()).alarm("warm") == "normal"


def test_each_change_of_state_is_one_event():
    rack = Rack.of(WARM).scan(3, temp=31).do(Acknowledge()).scan(3, temp=20)
    seen = [(event.name, event.state) for event in rack.events]
    assert seen == [("warm", "unacknowledged"), ("warm", "acknowledged"), ("warm", "normal")]


def test_the_delays_pass_over_short_excursions_either_way():
    rack = Rack.of(WARM + 'delay = "2s"\noff_delay = "1s"')
    temps = (31, 31, 20, 31, 31, 31, 20, 31, 20, 20)
    assert [rack.scan(temp=t)["alarm.warm"] for t in temps] == [0, 0, 0, 0, 0, 1, 1, 1, 1, 0]


def test_the_deadband_acts_on_the_way_back_only():
    rack = Rack.of(WARM + "deadband = 1")
    assert [rack.scan(temp=t)["alarm.warm"] for t in (29.5, 30.1, 29.1, 28.9)] == [0, 1, 1, 0]


def test_a_shelved_alarm_comes_back_by_itself_and_is_announced_anew():
    rack = Rack.of(WARM).scan(temp=31).do(Acknowledge(), Shelve(name="warm", duration=3))
    assert states(rack, 31, 31, 31) == ["shelved", "shelved", "unacknowledged"]


def test_an_alarm_that_came_and_went_on_the_shelf_leaves_nothing_behind():
    rack = Rack.of(WARM).scan(temp=20).do(Shelve(name="warm", duration="1h"))
    assert states(rack, 31, 20) == ["shelved"] * 2
    assert rack.do(Unshelve(name="warm")).alarm("warm") == "normal"


def test_a_shelf_has_a_longest_time():
    with pytest.raises(ValueError, match="duration"):
        Shelve(name="warm", duration="8d")


def test_suppression_follows_its_condition():
    rack = Rack.of(WARM + 'suppress_when = "cleaning"')
    assert states(rack.set("cleaning", True), 80) == ["suppressed"]
    assert states(rack.set("cleaning", False), 80) == ["unacknowledged"]


def test_an_alarm_out_of_service_stays_silent_until_it_is_put_back():
    rack = Rack.of(WARM).do(Service(name="warm", in_service=False))
    assert states(rack, 31) == ["out_of_service"]
    assert rack.do(Service(name="warm", in_service=True)).alarm("warm") == "unacknowledged"


def test_bad_data_keeps_the_alarm_as_it_is_and_raises_the_sensors_own():
    rack = Rack.of(WARM)
    assert states(rack, 20, BAD, 31, BAD) == ["normal"] * 2 + ["unacknowledged"] * 2
    assert rack.alarm("temp.bad") == "unacknowledged"
    assert rack.scan(temp=20).alarm("temp.bad") == "returned"


def test_a_lost_device_is_one_alarm_and_not_one_for_each_sensor():
    rack = Rack.of(WARM).scan(temp=20)
    lost = [Reading("device.io.online", False, GOOD, 1.0), Reading("temp", 0.0, bad("lost"), 1.0)]
    assert [e.name for e in scan(rack.program, 1.0, ["control"], lost).events] == ["io.offline"]

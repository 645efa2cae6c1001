import math

import pytest

from scanrig import InputError
from scanrig.core.commands import Force, Reset, Unforce
from tests.racks import BAD, Rack

TAGS = """
[tags]
temp = { input = "io" }
level = { input = "io" }
heater = { output = "io", range = [0, 100], safe = 0, initial = 80, writable = true }
pump = { output = "io", safe = false, initial = true, writable = true }
"""
TOO_HOT = '[interlocks.too_hot]\nwhen = "temp >= 30"\nforce = { heater = 0 }\n'


def rack_with(keys=""):
    return Rack.of(TAGS + TOO_HOT + keys).scan(temp=20, level=50)


def test_an_interlock_acts_in_the_scan_that_sees_the_condition():
    rack = rack_with()
    assert [rack.scan(temp=t).outputs["heater"] for t in (29.9, 30, 29.9)] == [80, 0, 80]
    assert [(e.time, e.state) for e in rack.events if e.kind == "interlock"] == [
        (2, "tripped"),
        (3, "clear"),
    ]


def test_it_stays_tripped_until_the_reset_condition_holds():
    rack = rack_with('reset_when = "temp < 29"')
    assert [rack.scan(temp=t)["heater"] for t in (29.5, 30, 29.5, 28.9)] == [80, 0, 0, 80]


def test_the_delay_starts_again_when_the_condition_lapses():
    rack = rack_with('delay = "3s"')
    assert rack.record("heater", 3, temp=31) + rack.record("heater", temp=20) == [80] * 4
    assert rack.record("heater", 4, temp=31) == [80, 80, 80, 0]


@pytest.mark.parametrize("reading", [BAD, math.nan, math.inf], ids=["bad", "nan", "inf"])
def test_bad_data_trips_at_once_and_does_not_latch(reading):
    rack = rack_with('delay = "1min"\nlatch = true')
    assert rack.scan(temp=reading)["heater"] == 0
    assert rack.program.interlocks["too_hot"].reason.startswith("temp is bad")
    assert rack.scan(temp=20)["heater"] == 80


def test_it_is_tripped_before_its_input_has_ever_been_read():
    assert Rack.of(TAGS + TOO_HOT).scan()["heater"] == 0


def test_a_latch_waits_for_a_reset_which_is_refused_while_the_cause_stands():
    rack = rack_with('latch = true\nreset_when = "temp < 25"').scan(temp=31).scan(temp=27)
    with pytest.raises(InputError, match="cannot be reset until temp < 25"):
        rack.do(Reset(name="too_hot"))
    rack.do(Reset())
    assert rack.scan(5, temp=20)["heater"] == 0
    assert rack.do(Reset(name="too_hot")).scan()["heater"] == 80


def test_a_force_on_the_output_does_not_defeat_it():
    assert rack_with().do(Force(name="heater", value=100)).scan(temp=31)["heater"] == 0


def test_a_force_on_the_sensor_can_trip_it_but_not_defeat_it():
    rack = rack_with()
    assert rack.do(Force(name="temp", value=35)).scan(temp=20)["heater"] == 0
    assert rack.do(Force(name="temp", value=20)).scan(temp=35)["heater"] == 0
    assert rack.do(Unforce()).scan(temp=20)["heater"] == 80


def test_first_out_names_the_first_to_trip_until_all_are_clear():
    rack = rack_with('[interlocks.dry]\nwhen = "level < 10"\nforce = { heater = 0 }')
    locks = rack.program.interlocks

    def first_out(**inputs):
        rack.scan(**inputs)
        return [name for name, lock in locks.items() if lock.first_out]

    assert first_out(level=5) == ["dry"]
    assert first_out(temp=31) == ["dry"]
    assert first_out(level=50) == ["dry"]
    assert first_out(temp=20) == []
    assert first_out(temp=31) == ["too_hot"]


def test_an_interlock_on_an_output_sees_what_other_interlocks_made_of_it():
    rack = Rack.of(
        TAGS
        + '[interlocks.no_flow]\nwhen = "not pump"\nforce = { heater = 0 }\n'
        + '[interlocks.dry]\nwhen = "level < 10"\nforce = { pump = false }'
    )
    assert rack.scan(level=50).outputs == {"heater": 80, "pump": True}
    assert rack.scan(level=5).outputs == {"heater": 0, "pump": False}


def test_a_trip_passes_the_rate_limit_but_the_way_back_does_not():
    rack = Rack.of(TAGS.replace("initial = 80", "initial = 80, rate = 10") + TOO_HOT)
    assert rack.scan(10, temp=20)["heater"] == 80
    assert rack.record("heater", temp=31) + rack.record("heater", 2, temp=20) == [0, 10, 20]


def test_a_priority_raises_an_alarm_with_the_reason():
    rack = rack_with('priority = "critical"').scan(temp=31)
    assert rack.alarm("too_hot.tripped") == "unacknowledged"
    assert "temp >= 30" in rack.program.alarms["too_hot.tripped"].message


def test_two_interlocks_that_disagree_about_an_output_are_refused():
    with pytest.raises(InputError, match="both cannot win"):
        rack_with('[interlocks.frost]\nwhen = "temp < 2"\nforce = { heater = 100 }')

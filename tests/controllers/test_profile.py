import pytest

from scanrig import InputError
from tests.racks import Rack

PROFILE = """
[tags]
pv = { input = "io" }
run = { initial = true, writable = true }
sp = { range = [0, 100] }
segment = {}
remaining = {}
waiting = { type = "bool" }
done = { type = "bool" }
[blocks.p]
type = "profile"
inputs = { pv = "pv", run = "run" }
params = { %s }
[blocks.p.outputs]
out = "sp"
segment = "segment"
remaining = "remaining"
waiting = "waiting"
done = "done"
"""
UP_AND_DOWN = "segments = [{ to = 30, ramp = 2, soak = 2 }, { to = 15, rate = 300 }]"


def test_it_ramps_from_the_measurement_soaks_and_stays_at_the_end():
    rack = Rack.of(PROFILE % UP_AND_DOWN)
    assert rack.record("sp", 6, pv=10) == [10, 20, 30, 30, 30, 25]
    assert (rack["segment"], rack["remaining"], rack["done"]) == (2, 2, False)
    assert (rack.record("sp", 3), rack["done"]) == ([20, 15, 15], True)


def test_segments_that_end_between_scans_lose_no_time():
    segments = "segments = [{ to = 1, ramp = 0.7 }, { to = 0, ramp = 0.7 }]"
    rack = Rack.of(PROFILE % f"start = 0, cycles = 100, {segments}")
    assert rack.record("done", 142, pv=0).index(True) == 140


@pytest.mark.parametrize(("name", "stop"), [("p.hold", True), ("run", False)])
def test_a_hold_stops_the_clock(name, stop):
    rack = Rack.of(PROFILE % UP_AND_DOWN).scan(pv=10).set(name, stop)
    assert (rack.record("sp", 3), rack["waiting"]) == ([20] * 3, True)
    assert rack.set(name, not stop).record("sp", 2) == [20, 30]


def test_holdback_waits_for_the_process_in_a_ramp_and_guarantees_the_soak():
    rack = Rack.of(PROFILE % f"holdback = 3, {UP_AND_DOWN}")
    assert rack.record("sp", 4, pv=10) == [10, 20, 20, 20]
    assert rack.record("sp", 9, pv=19) == [20] + [30] * 8
    assert (rack["segment"], rack["remaining"]) == (1, 2)
    assert rack.record("segment", 3, pv=29) == [1, 1, 2]


def test_an_operator_can_skip_a_segment_and_begin_again():
    rack = Rack.of(PROFILE % UP_AND_DOWN).scan(pv=30)
    assert rack.set("p.skip", True).record("sp", 2) == [30, 25]
    assert rack.scan(9).set("p.restart", True).record("sp", 2, pv=0) == [0, 15]


def test_it_keeps_its_place_through_a_restart():
    assert Rack.of(PROFILE % UP_AND_DOWN).scan(6, pv=10).restarted().scan()["sp"] == 20


def test_endless_segments_that_take_no_time_do_not_hang_the_scan():
    assert Rack.of(PROFILE % "cycles = 0, segments = [{ to = 5 }]").scan(3, pv=0)["sp"] == 5


def test_a_programme_that_is_shortened_past_its_place_ends_where_it_is():
    rack = Rack.of(PROFILE % UP_AND_DOWN).scan(6, pv=10).set("p.segments", [{"to": 90}]).scan()
    assert (rack["sp"], rack["done"]) == (25, True)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ("segments = []", "at least 1"),
        ("segments = [{ to = 300 }]", "segment 1 goes to 300"),
        ("segments = [{ to = 1, ramp = 1, rate = 1 }]", "not both"),
        ("segments = [{ to = 1, sook = 1 }]", 'did you mean "soak"'),
    ],
)
def test_a_programme_that_cannot_run_is_refused(params, message):
    with pytest.raises(InputError, match=message):
        Rack.of(PROFILE % params)

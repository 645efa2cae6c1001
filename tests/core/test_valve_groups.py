import pytest

from scanrig import InputError
from scanrig.core.commands import Force, Run
from tests.racks import Rack

GROUP = """
[tags]
temp = { input = "io" }
a = { output = "io", safe = false, writable = true }
b = { output = "io", safe = false, writable = true }
c = { output = "io", safe = false, writable = true }
[valve_groups.media]
valves = ["a", "b", "c"]
"""
QUENCH = '[interlocks.quench]\nwhen = "temp > 90"\nforce = { b = true }'


def opens(rack, asked, count=1, **inputs):
    """Ask for these valves, and return which is open in each scan, or "-"."""
    for valve in "abc":
        rack.set(valve, valve in asked)
    scans = [rack.scan(**inputs).outputs for _ in range(count)]
    return "".join("".join(v for v in "abc" if outputs[v]) or "-" for outputs in scans)


def test_the_open_valve_stays_open_when_a_second_one_asks():
    rack = Rack.of(GROUP)
    assert opens(rack, "b") + opens(rack, "abc", 3) == "bbbb"


@pytest.mark.parametrize(("keys", "seen"), [("", "a-bbb"), ('gap = "3s"', "a---b")])
def test_one_valve_shuts_before_the_next_opens(keys, seen):
    rack = Rack.of(GROUP + keys)
    assert opens(rack, "a") + opens(rack, "b", 4) == seen


def test_the_dwell_delays_the_next_valve_but_not_shutting_or_reopening():
    rack = Rack.of(GROUP + 'dwell = "6s"')
    assert opens(rack, "a") + opens(rack, "") + opens(rack, "a") + opens(rack, "b", 4) == "a-a---b"


def test_a_forbidden_transition_outlasts_any_pause_a_stop_and_a_force():
    rack = Rack.of(GROUP + 'forbidden = [["a", "c"]]')
    assert opens(rack, "a") + opens(rack, "c", 100) == "a" + "-" * 100
    rack.do(Run(do="stop")).scan().do(Run(do="start"))
    assert opens(rack.restarted().do(Force(name="c", value=True)), "", 2) == "--"
    assert opens(rack, "b") + opens(rack, "c", 2) + opens(rack, "a", 2) == "b-c-a"


def test_a_force_wins_over_a_block_and_an_interlock_over_both_without_the_dwell():
    rack = Rack.of(GROUP + 'dwell = "5s"\n' + QUENCH)
    assert opens(rack, "a", 5, temp=20) == "aaaaa"
    assert opens(rack.do(Force(name="c", value=True)), "a", 2) == "-c"
    assert opens(rack, "a", 2, temp=95) == "-b"


def test_a_rule_that_could_keep_an_interlock_from_acting_is_refused():
    with pytest.raises(InputError, match="no rule may keep it shut"):
        Rack.of(GROUP + 'forbidden = [["a", "b"]]\n' + QUENCH)

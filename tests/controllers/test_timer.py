import pytest

from tests.racks import BAD, Rack

TIMER = """
[tags]
x = { input = "io", type = "bool" }
clear = { initial = false, writable = true }
out = { output = "io", safe = false }
elapsed = {}
[blocks.t]
type = "timer"
inputs = { x = "x", clear = "clear" }
outputs = { out = "out", elapsed = "elapsed" }
params = { kind = "%s", duration = "3s" }
"""


def pattern(rack, signal):
    readings = {"0": False, "1": True, "?": BAD}
    return "".join("01"[rack.scan(x=readings[x])["out"]] for x in signal)


@pytest.mark.parametrize(
    ("kind", "signal", "seen"),
    [
        ("on_delay", "0111011111001", "0000000011000"),
        ("off_delay", "0010010000001", "0011111110001"),
        ("pulse", "0101001111101", "0111001110001"),
        ("accumulate", "0110001000000", "0000000111111"),
        ("on_delay", "11????11", "00000001"),
    ],
)
def test_each_kind_follows_its_timing_diagram(kind, signal, seen):
    assert pattern(Rack.of(TIMER % kind), signal) == seen


def test_running_time_adds_up_past_the_preset_until_it_is_cleared():
    rack = Rack.of(TIMER % "accumulate").scan(10, x=True).scan(5, x=False)
    assert (rack["out"], rack["elapsed"]) == (True, 10)
    rack.set("clear", True).scan()
    assert (rack["out"], rack["elapsed"]) == (False, 0)

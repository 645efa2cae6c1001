import numpy as np
import pytest

from scanrig import InputError
from scanrig.core.commands import Force, Unforce
from tests.racks import Rack

TAGS = """
[tags]
pv = { input = "io" }
other = { input = "io" }
zones = { input = "io", length = 3 }
sp = { initial = 50.0, writable = true }
u = {}
w = {}
scaled = { length = 3 }
flag = { type = "bool" }
heater = { output = "io", range = [0, 100], safe = 0 }
cooler = { output = "io", range = [0, 100], safe = 0 }
"""


def block(kind, out, params, **inputs):
    wires = ", ".join(f'{port} = "{tag}"' for port, tag in inputs.items())
    return (
        f'[blocks.{out}_block]\ntype = "{kind}"\ninputs = {{ {wires} }}\n'
        f'outputs.out = "{out}"\nparams = {{ {params} }}\n'
    )


def formula(out, expr, **inputs):
    return block("formula", out, f'expr = "{expr}"', **inputs)


def pi(out="u", pv="pv"):
    return block("pid", out, "kp = 1, ti = 10", pv=pv, sp="sp")


def test_a_formula_gives_numbers_bools_and_vectors():
    rack = Rack.of(
        TAGS
        + formula("u", "max(z) + time", z="zones")
        + formula("flag", "a > 1", a="pv")
        + formula("scaled", "z * a", z="zones", a="pv")
    ).scan(2, pv=2, zones=np.array([1.0, 5.0, 3.0]))
    assert (rack["u"], rack["flag"], rack["scaled"].tolist()) == (6, True, [2, 10, 6])


@pytest.mark.parametrize(
    ("out", "expr", "fix"), [("u", "z", "length = 3"), ("scaled", "1", "remove")]
)
def test_a_result_of_the_wrong_length_is_refused(out, expr, fix):
    with pytest.raises(InputError, match=fix):
        Rack.of(TAGS + formula(out, expr, z="zones"))


@pytest.mark.parametrize(("expr", "limit", "u"), [("2 * u", 100, 50), ("60 - 2 * u", 0, 30)])
def test_a_limit_behind_a_formula_stops_the_integral_before_it(expr, limit, u):
    rack = Rack.of(TAGS + pi() + formula("heater", expr, u="u")).scan(3600, pv=45)
    assert (rack["heater"], rack["u"]) == (limit, pytest.approx(u, abs=0.6))


@pytest.mark.parametrize("expr", ["2 * u + 1", "u ** 3 / 100", "clamp(u, 0, 80)", "90 - u"])
def test_the_end_of_a_force_behind_a_formula_does_not_bump(expr):
    rack = Rack.of(TAGS + pi() + formula("heater", expr, u="u")).scan(5, pv=45)
    rack.do(Force(name="heater", value=64)).scan().do(Unforce())
    assert rack.scan()["heater"] == pytest.approx(64)


def test_split_range_crosses_its_gap_and_stops_at_both_ends():
    rack = Rack.of(
        TAGS
        + pi()
        + formula("heater", "max(0, u - 10)", u="u")
        + formula("cooler", "max(0, -u - 10)", u="u")
    )
    assert rack.scan(1000, pv=45).outputs == {"heater": 100, "cooler": 0}
    assert rack["u"] == pytest.approx(110, abs=0.6)
    assert rack.scan(1000, pv=55).outputs == {"heater": 0, "cooler": 100}
    assert rack["u"] == pytest.approx(-110, abs=0.6)


def test_an_override_controller_takes_over_as_soon_as_its_error_turns():
    selector = formula("heater", "min(a, b)", a="u", b="w")
    rack = Rack.of(TAGS + pi() + pi("w", "other") + selector)
    rack.scan(80, pv=45, other=20).scan(3600, pv=50)
    before = rack["heater"]
    assert before > 20
    assert rack.scan(other=51)["heater"] < before


def test_a_filtered_measurement_is_not_bent_to_follow_the_output():
    lag = block("filter", "w", "time_constant = 100", x="other")
    rack = Rack.of(TAGS + pi() + lag + formula("heater", "u + f", u="u", f="w"))
    rack.scan(pv=45, other=20).do(Force(name="heater", value=64)).scan().do(Unforce()).scan()
    assert (rack["w"], rack["heater"]) == pytest.approx((20, 64))


def test_a_second_output_that_copies_the_first_does_not_stop_its_controller():
    rack = Rack.of(TAGS + pi("heater") + formula("cooler", "h", h="heater"))
    assert rack.do(Force(name="cooler", value=0)).record("heater", 3, pv=40) == [11, 12, 13]

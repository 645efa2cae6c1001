import math

import pytest

from scanrig import Block, InputError, output_port
from scanrig.core import carry_over, snapshots
from scanrig.core.commands import Act, Force, Run
from tests.controllers.wiring import BOOL, one_block
from tests.racks import BAD, Rack


def meter(params="per = 1", **tags):
    return one_block("totalizer", "rate", "out incomplete", params, {"incomplete": BOOL} | tags)


def test_the_total_is_the_integral_of_the_rate():
    rack = meter('per = "1h", factor = 0.001')
    for second in range(1800):
        rack.scan(rate=600 * math.sin((second + 0.5) / 900))
    assert rack["out"] == pytest.approx(0.001 * 600 / 4 * (1 - math.cos(2)), rel=1e-6)
    assert not rack["incomplete"]


def test_an_offset_below_the_cutoff_adds_nothing_and_a_backflow_counts():
    rack = meter("per = 1, cutoff = 0.5").scan(50, rate=0.4).scan(3, rate=2).scan(rate=-1)
    assert rack["out"] == 5


def test_bad_data_leaves_the_total_usable_and_incomplete_until_a_preset():
    rack = meter().scan(5, rate=2).scan(100, rate=BAD)
    assert (rack["out"], rack.quality("out").level, rack["incomplete"]) == (10, "good", True)
    assert (rack.scan(rate=2)["out"], rack.alarm("b.gap")) == (12, "unacknowledged")
    rack.do(Act(name="b.preset", args={"value": 200})).scan()
    assert (rack["out"], rack["incomplete"], rack.alarm("b.gap")) == (202, False, "returned")


def test_waiting_for_the_first_reading_is_no_gap_unless_the_count_has_been_started():
    assert not meter().scan(3, rate=BAD).scan(rate=1)["incomplete"]
    assert meter().do(Act(name="b.reset")).scan(3, rate=BAD).scan(rate=1)["incomplete"]


def test_a_garbled_reading_counts_as_the_top_of_the_range():
    rack = meter(rate='input = "io", range = [0, 10]').scan(5, rate=-0.1)
    assert (rack["out"], rack["incomplete"]) == (0, False)
    assert (rack.scan(rate=1e38)["out"], rack["incomplete"]) == (10, True)


@pytest.mark.parametrize("stops", [False, True])
def test_an_outage_or_a_stop_keeps_the_total_and_is_a_gap_if_the_flow_may_go_on(stops):
    params = f"per = 1, stops_with_control = {str(stops).lower()}"
    first, second = meter(params).scan(5, rate=2), meter(params)
    old = carry_over.outline(second.program)
    carry_over.resume(second.program, snapshots.take(first.program), old, only_retained=True)
    first.do(Run(do="stop")).scan(9).do(Run(do="start"))
    for rack in (first, second):
        assert (rack.scan(rate=2)["out"], rack["incomplete"]) == (12, not stops)


def test_a_delayed_output_counts_what_the_pump_really_got():
    rack = Rack.of("""
        tags.pump = { output = "io", safe = 0 }
        tags.out = {}
        blocks.ask = { type = "formula", outputs.out = "pump", params.expr = "3.0" }
        [blocks.b]
        type = "totalizer"
        inputs.rate = "pump"
        delayed = ["rate"]
        outputs.out = "out"
        params.per = 1""")
    assert rack.scan(4).do(Force(name="pump", value=0)).scan(9)["out"] == 12


def test_a_preset_outside_the_range_of_the_total_is_refused():
    with pytest.raises(InputError, match="outside the total's range"):
        meter(out="range = [0, 9]").do(Act(name="b.preset", args={"value": 10}))


def test_a_total_is_zeroed_through_its_declaration_alone():
    rack = meter().scan(5, rate=2).scan(rate=BAD)
    ((port, total),) = (it for it in rack.block("b").members.items() if it[1].zeroed_by)
    assert getattr(rack.block("b"), total.doubted_by)
    assert rack.do(Act(name=f"b.{total.zeroed_by}")).scan(rate=0)[port] == 0


def test_a_total_must_name_an_action_that_exists():
    with pytest.raises(TypeError, match='no action "clear"'):

        class Counter(Block):
            out: float = output_port("Count", zeroed_by="clear")

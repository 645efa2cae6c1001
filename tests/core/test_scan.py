import math

import pytest

from scanrig import InputError
from scanrig.core.commands import Force, Run, Set
from scanrig.core.scan import scan
from scanrig.core.schedule import Schedule
from scanrig.core.schema.logic import TaskSpec
from scanrig.core.values import GOOD
from tests.racks import BAD, Rack


def formula(name, expr, out, extra="", **inputs):
    wires = ", ".join(f'{port} = "{tag}"' for port, tag in inputs.items())
    return (
        f'[blocks.{name}]\ntype = "formula"\ninputs = {{ {wires} }}\n'
        f'outputs.out = "{out}"\nparams.expr = "{expr}"\n{extra}\n'
    )


TAGS = """
[tags]
x = { input = "io", range = [0, 100] }
half = {}
y = { output = "io", range = [0, 100], safe = 5, hold = "2s" }
z = { output = "io", safe = -1 }
"""
CHAIN = TAGS + formula("late", "h + 1", "y", h="half") + formula("early", "x / 2", "half", x="x")


def test_blocks_run_in_dataflow_order_whatever_their_order_in_the_file():
    assert Rack.of(CHAIN).scan(x=40).outputs == {"y": 21, "z": -1}


@pytest.mark.parametrize("reading", [BAD, math.nan, -math.inf], ids=["bad", "nan", "inf"])
def test_an_output_from_bad_data_holds_then_goes_safe_then_resumes(reading):
    rack = Rack.of(CHAIN).scan(x=40)
    assert rack.record("y", 4, x=reading) == [21, 21, 5, 5]
    assert rack.quality("half").level == "bad"
    assert rack["x"] == 40
    assert rack.scan(x=60)["y"] == 31


def test_an_input_outside_its_range_is_used_as_uncertain_and_the_output_is_clamped():
    rack = Rack.of(CHAIN).scan(x=400)
    assert (rack.quality("half").level, rack["half"], rack["y"]) == ("uncertain", 200, 100)


def test_a_block_that_raises_takes_only_its_own_outputs_to_safe_and_recovers():
    rack = Rack.of(CHAIN + formula("inverse", "1 / x", "z", x="x"))
    assert rack.scan(x=0).outputs == {"y": 1, "z": -1}
    assert "ZeroDivisionError" in rack.program.alarms["inverse.failed"].message
    assert rack.scan(x=2).outputs == {"y": 2, "z": 0.5}
    assert rack.alarm("inverse.failed") == "returned"


def test_a_result_that_overflows_never_reaches_a_device():
    rack = Rack.of(TAGS + formula("huge", "x * 1e307 * 100", "z", x="x"))
    assert rack.scan(x=1).outputs["z"] == -1
    assert rack.block("huge").is_finite()


def test_a_loop_with_a_delay_reads_the_last_scan_and_outlives_bad_data():
    rack = Rack.of(TAGS + formula("sum", "s + x", "half", 'delayed = ["s"]', s="half", x="x"))
    assert rack.record("half", 3, x=2) == [2, 4, 6]
    assert rack.scan(x=BAD).quality("half").level == "bad"
    assert rack.scan(x=2)["half"] == 8
    assert rack.quality("half") is GOOD


def test_a_force_stands_in_for_a_bad_sensor_until_it_expires():
    rack = Rack.of(CHAIN).scan(5, x=BAD).do(Force(name="x", value=10, duration=3))
    assert rack.record("y", 5) == [6, 6, 6, 6, 5]
    assert any(event.state == "expired" for event in rack.events)


def test_a_stop_takes_every_output_to_safe_at_once_even_a_forced_one():
    rack = Rack.of(CHAIN).do(Force(name="z", value=9)).scan(x=40)
    assert rack.do(Run(do="stop")).scan().outputs == {"y": 5, "z": -1}
    assert rack.do(Run(do="start")).scan().outputs == {"y": 21, "z": 9}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (Set(name="x", value=1), "can only be forced"),
        (Set(name="y", value=1), "late computes it"),
        (Set(name="hlaf", value=1), 'did you mean "half"'),
        (Set(name="late.expr", value="h +"), "cannot read"),
        (Set(name="late.exp", value="h"), 'did you mean "expr"'),
        (Force(name="y", value=101), "outside the range 0 to 100"),
        (Force(name="z", value=math.nan), "finite"),
        (Force(name="z", value="open"), "expected a number"),
    ],
)
def test_a_refused_command_says_why_and_changes_nothing(command, message):
    rack = Rack.of(CHAIN).scan(x=40)
    scanned = scan(rack.program, 1.0, ["control"], commands=[command])
    assert message in scanned.outcomes[0].refusal
    assert scanned.outputs == {"y": 21, "z": -1}


def test_each_task_runs_at_its_own_period_and_blocks_get_the_true_elapsed_time():
    rack = Rack.of('tasks.slow.period = "3s"' + TAGS + formula("t", "time", "z", 'task = "slow"'))
    assert rack.record("z", 7) == [0, 0, 0, 3, 3, 3, 6]
    rack.set("t.expr", "dt")
    assert scan(rack.program, 13.5, ["slow"]).outputs["z"] == 7.5


def test_missed_deadlines_are_skipped_and_counted_without_drift():
    schedule = Schedule({"fast": TaskSpec(period="100ms")})
    schedule.take_due(0)
    assert schedule.take_due(450_000_000) == {"fast": 400_000_000}
    assert (schedule.skipped, schedule.next_deadline()) == ({"fast": 3}, 500_000_000)


def test_a_port_of_the_wrong_kind_is_refused():
    timer = '[blocks.t]\ntype = "timer"\ninputs.x = "x"\nparams.duration = 1'
    with pytest.raises(InputError, match='the port is a bool, but "x" is a number'):
        Rack.of(TAGS + timer)


TWO_WAYS = """
from scanrig import Block, output_port, state

class TwoWays(Block):
    a: float = output_port("One demand", manipulated=True)
    b: float = output_port("Another", manipulated=True)
    heard: list = state([], "What it was told in this scan")

    def step(self, now, dt):
        self.a, self.b, self.heard = 10 * now, 10 * now, []

    def track(self, port, applied, limit):
        self.heard.append((port, applied, limit))
"""


@pytest.mark.parametrize("slow", ["a", "b", "ab", ""])
def test_a_block_hears_once_of_each_limited_follower_although_no_tag_is_held(tmp_path, slow):
    (tmp_path / "two_ways.py").write_text(TWO_WAYS)
    tables = '[blocks.lead]\ntype = "two_ways:TwoWays"\noutputs = { a = "a", b = "b" }\n'
    for port in "ab":
        tables += (
            f'[tags.{port}]\n[tags.valve_{port}]\noutput = "io"\nsafe = 0\n'
            f'[blocks.ramp_{port}]\ntype = "rate_limit"\ninputs.x = "{port}"\n'
            f'outputs.out = "valve_{port}"\nparams.up = {1 if port in slow else 100}\n'
        )
    rack = Rack.of(tables, tmp_path).scan(3)
    assert not rack.program.image.holds
    assert rack.block("lead").heard == [(port, 2.0, "high") for port in slow]

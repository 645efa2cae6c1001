import pytest
from pydantic import ValidationError

from scanrig.core import snapshots
from scanrig.core.carry_over import carry_over, outline, resume
from scanrig.core.commands import Force
from scanrig.core.schema.tags import TagSpec
from tests.racks import Rack

FED = """
[tags]
glucose = { writable = true, retain = true, initial = 1.0, max_age = "3s" }
pump = { output = "io", register = "40001", type = "float32", safe = 0 }

[tags.valve]
output = "io"
register = "40003"
type = "float32"
safe = 5
writable = true
max_age = "3s"

[blocks.feed]
type = "formula"
inputs = { x = "glucose" }
outputs = { out = "pump" }
params = { expr = "2 * x" }
"""


def fed():
    return Rack.of(FED).scan().set("glucose", 4).set("valve", 60)


def successor(rack, carry, text=FED, **options):
    following = Rack.of(text)
    carry(following.program, snapshots.take(rack.program), outline(rack.program), **options)
    return following


def test_outputs_go_safe_and_an_alarm_comes_once_the_script_has_died():
    rack = fed()
    assert rack.scan(3).outputs == {"pump": 8, "valve": 60}
    assert rack.scan().outputs == {"pump": 0, "valve": 5}
    assert (rack["glucose"], rack.quality("glucose").reason) == (4, "not set for 3s")
    assert rack.alarm("glucose.bad") == "unacknowledged"
    assert rack.set("glucose", 4).scan().outputs["pump"] == 8
    assert rack.alarm("glucose.bad") == "returned"


def test_the_same_value_again_keeps_it_good():
    rack = fed()
    assert [rack.set("glucose", 4).scan(2)["pump"] for _ in range(5)] == [8] * 5


def test_it_is_bad_from_the_start_and_the_alarm_waits_one_max_age():
    rack = Rack.of(FED)
    assert rack.record("pump", 4) == [0] * 4
    assert not rack.program.alarms["glucose.bad"].active
    assert rack.scan().program.alarms["glucose.bad"].active


def test_a_force_stands_in_for_a_dead_script():
    assert fed().do(Force(name="glucose", value=2)).scan(9)["pump"] == 4


def test_a_snapshot_and_a_reload_keep_the_age():
    rack = fed().scan(2)
    assert rack.restarted().record("pump", 2) == [8, 0]
    reloaded = successor(rack, carry_over)
    reloaded.schedule = rack.schedule
    assert reloaded.record("pump", 2) == [8, 0]
    again = successor(reloaded, carry_over)
    assert (again["glucose"], again.quality("glucose").level) == (4, "bad")


@pytest.mark.parametrize("only_retained", [True, False])
def test_after_an_outage_it_is_bad_until_it_is_set_again(only_retained):
    rack = successor(fed().scan(), resume, only_retained=only_retained)
    assert rack.scan().outputs == {"pump": 0, "valve": 5}
    assert rack["glucose"] == 4
    assert rack.set("glucose", 3).scan()["pump"] == 6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"audit": False}, "add writable = true"),
        ({"writable": True, "momentary": True, "max_age": 1}, "momentary"),
        ({"writable": True, "output": "io", "safe": 0, "manual": True, "max_age": 1}, "manual"),
    ],
)
def test_keys_that_could_not_act_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        TagSpec.model_validate(keys)

import pytest

from scanrig.core import names
from scanrig.core.commands import Set
from scanrig.core.expressions import Expression, Symbol
from scanrig.core.program import Program
from scanrig.core.scan import scan
from scanrig.core.values import GOOD, Reading
from tests.racks import Rack

UNITS = {"R1", "hall.R2"}


@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("temp", None),
        ("R1.temp", None),
        ("loop", None),
        ("loop.kp", ("loop", "kp")),
        ("R1.loop.kp", ("R1.loop", "kp")),
        ("R1.loop.no.such", ("R1.loop", "no.such")),
        ("R1.alarm.loop.failed", None),
        ("." * 100_000, None),
    ],
    ids=lambda it: str(it)[:30],
)
def test_a_member_is_found_under_its_block(name, found):
    assert names.member_of(name, {"loop", "R1.loop"}) == found


@pytest.mark.parametrize(
    ("built", "written", "kind", "subject"),
    [
        (names.alarm_signal("hot", UNITS), "alarm.hot", "alarm", "hot"),
        (names.alarm_signal("loop.failed", UNITS), "alarm.loop.failed", "alarm", "loop.failed"),
        (names.alarm_signal("plant.bad", UNITS), "alarm.plant.bad", "alarm", "plant.bad"),
        (names.alarm_signal("R1.hot", UNITS), "R1.alarm.hot", "alarm", "R1.hot"),
        (names.alarm_signal("R1.a.failed", UNITS), "R1.alarm.a.failed", "alarm", "R1.a.failed"),
        (names.alarm_signal("hall.R2.hot", UNITS), "hall.R2.alarm.hot", "alarm", "hall.R2.hot"),
        (names.interlock_signal("hot"), "interlock.hot", "interlock", "hot"),
        (names.interlock_signal("R1.hot"), "R1.interlock.hot", "interlock", "R1.hot"),
        (names.device_signal("io", "online"), "device.io.online", "device", "io.online"),
        (names.device_signal("R1.io", "online"), "R1.device.io.online", "device", "R1.io.online"),
        (names.plant_signal("tank.level", UNITS), "plant.tank.level", "plant", "tank.level"),
        (names.plant_signal("R1.level", UNITS), "R1.plant.level", "plant", "R1.level"),
    ],
)
def test_a_built_in_name_reads_back_as_what_it_was_built_from(built, written, kind, subject):
    assert built == written
    assert (names.signal(built).kind, names.signal(built).subject) == (kind, subject)


@pytest.mark.parametrize("name", ["temp", "alarm", "R1.temp", "R1.plant"])
def test_a_tag_is_no_built_in_signal_whatever_it_is_called(name):
    assert (names.signal(name).kind, names.signal(name).subject) == (None, name)


def test_an_expression_reads_names_of_any_depth():
    symbols = {"R1.temp": Symbol(0), "hall.R2.alarm.loop.failed": Symbol(1)}
    expression = Expression("R1.temp > 30 and hall.R2.alarm.loop.failed", symbols)
    assert [expression.evaluate([37.0, failed]) for failed in (False, True)] == [False, True]


def test_a_project_whose_own_names_have_dots_scans_and_obeys():
    vessel = Rack.of("""
        tags.temp = { input = "io", register = "30001", type = "float32" }
        tags.heater = { output = "io", register = "40001", type = "float32", safe = 0 }
        tags.sp = { initial = 37, writable = true }
        blocks.loop.type = "pid"
        blocks.loop.inputs = { pv = "temp", sp = "sp" }
        blocks.loop.outputs = { out = "heater" }
        blocks.loop.params = { kp = 1 }
        alarms.warm.when = "temp > 40"
        interlocks.hot = { when = "alarm.warm and device.io.online", force = { heater = 0 } }
    """).program
    spec = vessel.project
    renamed = {
        "devices": {"io": {}},
        "tags": {"temp": {"input": "R1.io"}, "heater": {"output": "R1.io"}, "sp": {}},
        "blocks": {
            "loop": {"inputs": {"pv": "R1.temp", "sp": "R1.sp"}, "outputs": {"out": "R1.heater"}}
        },
        "alarms": {"warm": {"when": "R1.temp > 40"}},
        "interlocks": {
            "hot": {"when": "R1.alarm.warm and R1.device.io.online", "force": {"R1.heater": 0}}
        },
    }
    tables = {
        table: {
            f"R1.{name}": getattr(spec, table)[name].model_copy(update=keys)
            for name, keys in entries.items()
        }
        for table, entries in renamed.items()
    }
    program = Program(spec.model_copy(update=tables), vessel.catalog)

    def run(now, temp, *commands):
        online = Reading("R1.device.io.online", True, GOOD, now)
        readings = [online, Reading("R1.temp", temp, GOOD, now)]
        return scan(program, now, ["control"], readings, commands)

    scanned = run(0.0, 30.0, Set(name="R1.loop.kp", value=2), Set(name="R1.sp", value=35))
    assert scanned.outputs == {"R1.heater": 10}
    run(1.0, 45.0)
    run(2.0, 45.0)
    true = {n for n, value in zip(program.image.names, program.image.values, strict=True) if value}
    assert {"R1.alarm.warm", "R1.interlock.hot"} <= true
    assert {"R1.alarm.loop.failed", "R1.alarm.temp.bad"} <= set(program.image.names)

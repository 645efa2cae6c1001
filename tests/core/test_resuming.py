"""Where a controller goes on from, after bad data or an outage."""

import json

import pytest

from scanrig.core import snapshots
from scanrig.core.carry_over import carry_over, outline, resume
from scanrig.core.commands import Run
from scanrig.core.schedule import NANOSECONDS, Schedule
from tests.racks import BAD, Rack

LOOP = """
runtime.resume_within = "100s"
tags.temp = {{ input = "io", register = "30001" }}
tags.level = {{ input = "io", register = "30002" }}
tags.sp = {{ initial = 37.0, writable = true }}
tags.heater = {{ output = "io", register = "40001", range = [0, 100], safe = 0, {keys} }}
interlocks.hot = {{ when = "temp > 80", force = {{ heater = 0 }} }}
interlocks.dry = {{ when = "level < 1", force = {{ heater = 0 }} }}
[blocks.loop]
type = "pid"
inputs = {{ pv = "temp", sp = "sp" }}
outputs = {{ out = "heater" }}
params = {{ kp = 2, ti = "50s" }}
"""
UNGUARDED = "\n".join(line for line in LOOP.splitlines() if "interlocks" not in line)
LAST, HOLD = 'resume = "last"', 'hold = "60s"'
WELL, AWAY = {"temp": 37, "level": 5}, {"temp": BAD, "level": BAD}


def at_40(tables):
    rack = Rack.of(tables).scan(**WELL).set("loop.mode", "manual").set("heater", 40)
    rack.scan(50).set("loop.mode", "auto").scan(3)
    assert rack["heater"] == 40
    return rack


def after_an_outage(rack, tables, seconds):
    stored = json.loads(json.dumps(snapshots.take(rack.program)))
    new = Rack.of(tables)
    resume(new.program, stored, outline(Rack.of(tables).program), only_retained=True)
    start = round((rack.program.now + seconds) * NANOSECONDS)
    new.schedule = Schedule(new.program.project.tasks, start)
    return new


@pytest.mark.parametrize("lost", [{"temp": BAD}, {"level": BAD}, AWAY], ids=",".join)
@pytest.mark.parametrize(("keys", "expected"), [(LAST, 40), ('resume = "safe"', 0)])
def test_the_device_gets_safe_on_bad_data_and_the_loop_goes_on_as_it_was_told(keys, expected, lost):
    rack = at_40(LOOP.format(keys=keys))
    assert rack.record("heater", 30, **lost) == [0] * 30
    assert rack.restarted().record("heater", 3, **WELL) == [expected] * 3


def test_the_last_output_is_forgotten_after_resume_within():
    rack = at_40(LOOP.format(keys=LAST))
    assert rack.scan(99, **AWAY).scan(**WELL)["heater"] == 40
    assert rack.scan(100, **AWAY).scan(**WELL)["heater"] == 0


def test_a_real_trip_or_a_stop_amid_bad_data_makes_the_loop_start_from_safe():
    tripped = at_40(LOOP.format(keys=LAST)).scan(**AWAY).scan(level=0).scan(level=BAD)
    assert tripped.record("heater", 2, **WELL) == [0, 0]
    stopped = at_40(LOOP.format(keys=LAST)).scan(**AWAY).do(Run(do="stop")).scan()
    assert stopped.do(Run(do="start")).scan().record("heater", 2, **WELL) == [0, 0]


def test_a_loop_that_pulses_a_switch_goes_on_from_its_duty_and_not_from_the_pulse():
    tables = UNGUARDED.format(keys="").replace('output = "io", register = "40001", ', "")
    tables = tables.replace(", safe = 0, ", "").replace("[blocks.loop]", "@[blocks.loop]")
    pulses = f"""
    tags.relay = {{ output = "io", register = "00001", safe = false, {LAST} }}
    blocks.pulses.type = "time_proportioning"
    blocks.pulses.inputs.x = "heater"
    blocks.pulses.outputs.out = "relay"
    blocks.pulses.params.cycle = "10s"
    """
    rack = at_40(tables.replace("@", pulses))
    for _ in range(10):
        assert rack.scan(3, **AWAY).scan(**WELL)["heater"] == 40


@pytest.mark.parametrize(
    ("keys", "outage", "away", "expected"),
    [
        (HOLD, 5, 2, 40),
        (HOLD, 90, 2, 40),
        (HOLD, 90, 61, 0),
        (LAST, 90, 2, 40),
        (LAST, 90, 20, 0),
        (f"{HOLD}, {LAST}", 5, 70, 40),
        ('unit = "%"', 5, 2, 0),
    ],
)
def test_a_restart_while_the_device_is_away(keys, outage, away, expected):
    tables = UNGUARDED.format(keys=keys)
    rack = after_an_outage(at_40(tables), tables, outage)
    assert rack.scan(away, **AWAY).outputs["heater"] == 0
    assert after_an_outage(rack, tables, 1).scan(**AWAY).scan(**WELL)["heater"] == expected


def test_an_output_with_a_rate_climbs_back_from_safe_after_a_restart():
    tables = UNGUARDED.format(keys=f"{HOLD}, rate = 10")
    rack = after_an_outage(at_40(tables), tables, 5).scan(2, **AWAY)
    assert rack.record("heater", 5, **WELL) == pytest.approx([10, 20, 30, 40, 40], abs=2)


def test_a_reload_amid_bad_data_keeps_the_last_output_within_its_new_range():
    tables = LOOP.format(keys=LAST)
    rack, new = at_40(tables).scan(3, **AWAY), Rack.of(tables.replace("[0, 100]", "[0, 30]"))
    carry_over(new.program, snapshots.take(rack.program), outline(Rack.of(tables).program))
    new.schedule = rack.schedule
    assert new.scan(**AWAY).scan(**WELL)["heater"] == 30

"""What no sequence of inputs, qualities, modes, forces and restarts may break."""

import contextlib
import math
import random

import pytest

import scanrig
from scanrig.core import commands, snapshots
from tests.racks import BAD, Rack

MEDIA = ("glycol_valve", "cold_valve", "hot_valve")
SCANS = 1500
EXAMPLES = ("batch-reactor", "batch-reactor-pi")
UNFILTERED = {
    "blocks.temperature.inputs.pv": "core_temp",
    "blocks.jacket.inputs.pv": "jacket_temp",
    "blocks.selector.inputs.jacket_temp": "jacket_temp",
}


def mischief(rng):
    """The inputs and commands of one scan."""
    odd = [BAD, math.nan, math.inf, -1e308, 1e308, 3e38, 29.0, 30.0, 125.0]
    inputs = {
        tag: rng.choice(odd) if rng.random() < 0.15 else rng.uniform(low, high)
        for tag, low, high in (("core_temp", 5, 40), ("jacket_temp", -30, 150))
        if rng.random() < 0.1
    }
    if rng.random() > 0.15:
        return inputs, []
    block = rng.choice(["temperature", "jacket", "selector"])
    number = rng.choice(["valve", "setpoint", "jacket_setpoint", "inlet_demand", "core_temp"])
    value = rng.choice([rng.uniform(-50, 200), rng.uniform(0, 40), math.nan])
    valve, is_open = rng.choice(MEDIA), rng.random() < 0.6
    return inputs, [
        rng.choice(
            [
                commands.Set(name=f"{block}.mode", value=rng.choice(["manual", "auto", "cascade"])),
                commands.Set(name=f"{block}.kp", value=rng.uniform(0.1, 1e3)),
                commands.Set(name="selector.glycol_ends_at", value=rng.uniform(29, 100)),
                commands.Set(name="selector.dwell", value=rng.choice([0, 30])),
                commands.Set(name=number, value=value),
                commands.Set(name="setpoint", value=rng.uniform(0, 60)),
                commands.Set(name=valve, value=is_open),
                commands.Force(name=number, value=value, duration=rng.randint(1, 60)),
                commands.Force(name=valve, value=is_open, duration=rng.randint(1, 60)),
                commands.Unforce(),
                commands.Reset(),
                commands.Acknowledge(),
                commands.Shelve(name="off_setpoint", duration=rng.randint(1, 60)),
                commands.Run(do=rng.choice(["stop", "start", "start", "start", "start"])),
            ]
        )
    ]


def play(rack, inputs, given):
    for command in given:
        with contextlib.suppress(scanrig.InputError):
            rack.do(command)
    return rack.scan(**inputs).outputs


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("example", EXAMPLES)
def test_nothing_breaks_an_interlock_a_valve_group_or_a_range(example, seed):
    # Every other run goes without the filters, which shield the blocks from wild readings.
    rng = random.Random(seed)
    rack = Rack(scanrig.load(example, [], UNFILTERED if seed % 2 else {}).new_program())
    core, too_warm = BAD, True
    last, opened_at, open_at, seen = None, -math.inf, -math.inf, set()
    for now in range(SCANS):
        inputs, given = mischief(rng)
        outputs = play(rack, inputs, given)

        core = inputs.get("core_temp", core)
        unknown = core is BAD or not math.isfinite(core)
        too_warm = unknown or core >= 30 or (too_warm and core >= 29)
        assert not (too_warm and outputs["glycol_valve"])
        assert not (unknown and outputs["hot_valve"])
        assert 0 <= outputs["valve"] <= 100
        assert -25 <= rack["jacket_setpoint"] <= 140
        for runner in rack.program.runners.values():
            assert runner.block.is_finite(), runner.snapshot()
        opened = [valve for valve in MEDIA if outputs[valve]]
        assert len(opened) <= 1
        assert rack.program.running or not (opened or outputs["valve"])
        if opened and opened[0] != last:
            assert {last, opened[0]} != {"glycol_valve", "hot_valve"}
            assert now - open_at >= 2
            # Only the way out of a trip is spared the dwell.
            trips = (e for e in rack.events if e.kind == "interlock" and e.time > opened_at)
            assert now - opened_at >= 30 or any(trips)
            last, opened_at = opened[0], now
        open_at = now if opened else open_at
        seen.update(opened)
        if rng.random() < 0.002:
            events, rack = rack.events, rack.restarted()
            rack.events = events
    assert len(seen) >= 2, "the run must exercise the valves"


@pytest.mark.parametrize("seed", range(6))
def test_control_always_finds_its_way_back_to_heating(seed):
    rng, rack = random.Random(seed), Rack(scanrig.load("batch-reactor").new_program())
    for _ in range(400):
        inputs, given = mischief(rng)
        play(rack, inputs, given)
    rack.do(commands.Unforce(), commands.Run(do="start")).set("setpoint", 80)
    rack.set("temperature.mode", "auto").set("selector.mode", "auto")
    rack.scan(core_temp=20, jacket_temp=20)
    rack.do(commands.Reset()).scan(180)
    assert (rack["hot_valve"], rack["valve"] > 0) == (True, True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("example", EXAMPLES)
def test_a_program_goes_on_from_a_snapshot_bit_for_bit(example, seed):
    rng = random.Random(seed)
    steady, restarting = (Rack(scanrig.load(example).new_program()) for _ in range(2))
    for now in range(400):
        inputs, given = mischief(rng)
        if now % 7 == 0:
            restarting = restarting.restarted()
        assert play(restarting, inputs, given) == play(steady, inputs, given)
        assert snapshots.take(restarting.program) == snapshots.take(steady.program)

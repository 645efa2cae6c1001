"""No order of commands, faults and restarts reaches an illegal state or gets past an interlock."""

import contextlib
import random

import pytest

from scanrig import InputError
from scanrig.core import snapshots
from scanrig.core.commands import Act, Force, Run, Set, Unforce
from scanrig.core.scan import apply_commands
from tests.core.sequences.tanks import after_power_cut, reloaded, status, steps, tank, where
from tests.racks import BAD

TABLES = (
    '[interlocks.overfill]\nwhen = "level > 90"\nforce = { pump = 0 }\n'
    + steps(
        'name = "check", prompt = "Shut?", ask = { name = "mass", range = [0, 70] }',
        'name = "pumping", set = { pump = 50, wanted = "mass" }, '
        'until = "level >= 40", timeout = 6',
        'name = "rinsing", start = "rinse", follow.pump = "level"',
        'name = "again", set.count = "count + 1", wait = 2, '
        'next = { when = "level < 9", go = "check" }',
        head='hold_when = "air < 1"\non_hold = { pump = 0, wanted = 1 }\non_abort.wanted = 2',
    )
    + steps(
        'name = "flush", set = { "loop.mode" = "manual", jacket = 80 }, wait = 2',
        'name = "done", set."loop.mode" = "auto", prompt = "Clean?"',
        head='on_hold = { "loop.mode" = "manual", jacket = 0 }',
        name="rinse",
    )
)
LEGAL = {
    "idle": {"running"},
    "running": {"held", "complete", "stopped", "aborted"},
    "held": {"running", "complete", "stopped", "aborted"},
    "complete": {"idle"},
    "stopped": {"idle", "aborted"},
    "aborted": {"idle"},
}
ALLOWED_FROM = {
    "start": {"idle"},
    "hold": {"running"},
    "resume": {"held"},
    "stop": {"running", "held"},
    "abort": {"running", "held", "stopped"},
    "reset": {"complete", "stopped", "aborted"},
    "confirm": {"running", "held"},
    "skip": {"running", "held"},
    "jump": {"running", "held"},
}
WEIGHTS = [6, 2, 8, 0.4, 0.4, 4, 8, 1, 1]
NAMES = ("fill", "rinse")


def any_command(rng, rack):
    if rng.random() < 0.15:
        others = [Run(do="stop"), Force(name="pump", value=99), Set(name="loop.mode", value="auto")]
        return rng.choice([*others, *[Run(do="start"), Unforce()] * 4])
    name, (word,) = rng.choice(["fill", *NAMES]), rng.choices(list(ALLOWED_FROM), WEIGHTS)
    args = {}
    if word == "jump":
        args = {"step": rng.choice(rack.program.project.sequences[name].step_names)}
    elif word == "confirm" and name == "fill":
        args = {"value": rng.choice([5, 30, 30, 65, 99])}
    return Act(name=f"{name}.{word}", args=args)


def give(rack, command):
    before = snapshots.take(rack.program)
    name, _, word = (command.name if command.do == "act" else "").partition(".")
    was = name and where(rack, name)[0]
    (outcome,) = apply_commands(rack.program, rack.program.now or 0.0, [command])
    if outcome.refusal:
        assert snapshots.take(rack.program) == before, "a refusal changes nothing"
        assert "failed" not in outcome.refusal
    elif was:
        assert was in ALLOWED_FROM[word]
        assert outcome.before != outcome.after or word == "jump", "an accepted action acts"


def check(rack, level, air):
    (state, step), sequences = where(rack), rack.program.sequences
    for name in NAMES:
        own_state, own_step = where(rack, name)
        assert (own_step == "none") == (own_state not in ("running", "held"))
        assert not (status(rack, name)["prompt"] and own_step == "none")
        assert not rack.program.runners[name].failure.active
    if level is BAD or level > 90 or not rack.program.running:
        assert rack.outputs["pump"] == 0
    if state in ("idle", "held", "stopped", "aborted") and not rack.program.image.forces:
        assert rack.outputs["pump"] == 0
    if rack.program.running and air == 0:
        assert state != "running"
    if sequences["rinse"].caller and where(rack, "rinse")[0] == "running":
        assert (state, step) == ("running", "rinsing")


@pytest.mark.parametrize("seed", range(3))
def test_no_order_of_events_breaks_a_rule(seed):
    rng, rack = random.Random(seed), tank(TABLES)
    level, air, states, seen = 0, 5, dict.fromkeys(NAMES, "idle"), set()
    for _ in range(1200):
        if (dice := rng.random()) < 0.03:
            rack = rng.choice([after_power_cut, reloaded, type(rack).restarted])(rack)
        elif dice < 0.2:
            level, air = rng.choice([0, 0, 50, 50, 95, BAD]), rng.choice([5, 5, 5, 5, 0, BAD])
        before = {name: status(rack, name) for name in NAMES}
        for _ in range(rng.choice([0, 0, 1, 1, 2, 4])):
            give(rack, any_command(rng, rack))
        rack.events.clear()
        check(rack.scan(level=level, air=air), level, air)
        for event in rack.events:
            if event.kind == "sequence":
                assert event.state in LEGAL[states[event.name]]
                states[event.name] = event.state
        for name, was in before.items():
            now = status(rack, name)
            assert now["state"] == states[name], "every change of state is told"
            seen |= {now["state"], now["step"]}
            if now["visit"] == was["visit"] and now["state"] != "idle":
                ticks = rack.program.running and now["state"] != "held"
                assert 0 <= now["step_time"] - was["step_time"] <= (ticks or was != now)
    assert seen >= {*LEGAL, "check", "pumping", "rinsing", "again", "flush", "done"}


def test_a_snapshot_at_any_scan_changes_nothing():
    rng, steady, restarting = random.Random(9), tank(TABLES), tank(TABLES)
    for count in range(300):
        if count % 3 == 0:
            restarting = restarting.restarted()
        command, level = any_command(rng, steady), rng.choice([0, 50, 50, 95, BAD])
        for rack in (steady, restarting):
            with contextlib.suppress(InputError):
                rack.do(command)
            rack.scan(level=level)
        assert snapshots.take(restarting.program) == snapshots.take(steady.program)

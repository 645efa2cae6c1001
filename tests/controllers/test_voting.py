import statistics

import numpy as np
import pytest

import scanrig
from scanrig.core.commands import Act
from scanrig.project.documents import read_toml
from scanrig.project.examples import examples
from tests.controllers.wiring import one_block
from tests.racks import BAD


def vote(probes="a b c", params=""):
    tags = dict.fromkeys(probes.split(), 'input = "io", range = [0, 60]')
    return one_block("vote", probes, "out", "tolerance = 1, delay = 5" + params, tags, name="vote")


def test_three_probes_give_their_median():
    rack = vote()
    for a, b, c in np.random.default_rng(7).normal(37, 0.1, (99, 3)).tolist():
        assert rack.scan(a=a, b=b, c=c)["out"] == statistics.median([a, b, c])
    assert rack.alarm("vote.disagree") == "normal"


def test_only_a_lasting_difference_alarms_and_it_does_not_chatter():
    rack = vote().scan(4, a=39, b=37, c=37).scan(a=37)
    assert rack.record("alarm.vote.disagree", 5, a=39) == [False] * 4 + [True]
    assert [rack.scan(a=a)["alarm.vote.disagree"] for a in (37.9, 37.7)] == [True, False]


@pytest.mark.parametrize(
    ("prefer", "out"), [("first", 37), ("higher", 38), ("lower", 37), ("mean", 37.5)]
)
def test_of_two_sound_probes_the_preferred_one_counts(prefer, out):
    assert vote("a b", f', prefer = "{prefer}"').scan(a=37, b=38)["out"] == out


@pytest.mark.parametrize(
    ("a", "b", "out", "level"),
    [
        (BAD, 36, 36, "good"),
        (99, 36, 36, "good"),
        (61, BAD, 61, "uncertain"),
        (BAD, BAD, 37, "bad"),
    ],
    ids=["one bad", "one out of range", "the best is uncertain", "both bad"],
)
def test_of_two_probes_the_better_counts(a, b, out, level):
    rack = vote("a b").scan(a=37, b=37).scan(a=a, b=b)
    assert (rack["out"], rack.quality("out").level) == (out, level)


def test_a_probe_that_was_outvoted_does_not_take_over_when_another_dies():
    rack = vote().scan(9, a=45, b=37, c=37.1).restarted().scan(9, b=BAD)
    assert (rack["out"], rack["alarm.vote.disagree"]) == (37.1, True)


def test_an_operator_leaves_a_probe_out_and_takes_it_back():
    rack = (
        vote("a b").scan(9, a=45, b=37).do(Act(name="vote.leave_out", args={"probe": "a"})).scan()
    )
    assert (rack["out"], rack["alarm.vote.disagree"], rack["alarm.vote.reduced"]) == (
        37,
        False,
        True,
    )
    assert rack.do(Act(name="vote.use_all")).scan()["out"] == 45


THREE_PROBES = """
[tags]
second = { initial = 37.0, writable = true }
third = { initial = 37.0, writable = true }
voted = {}

[blocks.probes]
type = "vote"
inputs = { a = "core_temp", b = "second", c = "third" }
outputs = { out = "voted" }
params = { tolerance = 0.5 }

[blocks.core_filter]
inputs = { x = "voted" }

[blocks.selector]
inputs = { core_temp = "voted" }

[interlocks.no_heat_when_overheated]
when = "voted >= 41"
reset_when = "voted < 40"
"""


@pytest.mark.parametrize("voting", [False, True])
def test_voting_prevents_the_night_shift(tmp_path, voting):
    project, overlay = examples()["bioreactor"], tmp_path / "probes.toml"
    load, drift = read_toml(project.with_suffix("") / "exercise-drift.toml")["scenario"]["events"]
    overlay.write_text((THREE_PROBES if voting else "") + "[scenario]\nevents = []\n")
    sim, noise = scanrig.Simulation(scanrig.load(project, [overlay])), np.random.default_rng(1)
    sim.disturb("load", load["disturb"]["load"])
    sim.step()
    worst = 0.0
    for second in range(3600):
        if second == 25 * 60:
            sim.fault(**drift["fault"])
        for sound in ("second", "third") if voting else ():
            sim.set(sound, sim["plant.core_temp"] + noise.normal(0, 0.02))
        sim.step()
        worst = max(worst, abs(sim["plant.core_temp"] - 37))
    if voting:
        assert worst < 0.2
        assert sim["alarm.probes.disagree"]
        assert not sim["interlock.no_heat_when_overheated"]
    else:
        assert worst > 3

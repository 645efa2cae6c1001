"""A short campaign, and proof that each of its checks can fail."""

import sys

import pytest

from tests.campaign.campaign import run_campaign
from tests.campaign.journal import OUTPUTS, Claim, Fault, Journal, Order, Write
from tests.campaign.plan import Step, episodes
from tests.campaign.verdict import CHECKS, judge

LINUX_ONLY = pytest.mark.skipif(sys.platform != "linux", reason="it needs prlimit and /proc")

# These give every check something to judge, which a few random episodes would not.
AIMED = [
    [Step("trip", "door", 0, 0.7), Step("kill", "control", 0.6, 0)],
    [Step("off", "skid", 0, 2.5), Step("command", "stop", 0.1, 0), Step("kill", "control", 1, 0)],
    [Step("trip", "door", 0, 1.2), Step("reboot", "everything", 1.1, 0)],
    [Step("command", "feed", 0, 0), Step("freeze", "control", 0.5, 2.4)],
]


@LINUX_ONLY
def test_a_run_keeps_its_promises_through_random_faults(tmp_path):
    verdict = judge(run_campaign(tmp_path, [*AIMED, *episodes(seed=1, faults=6)]))
    # A stated time holds only on a machine with time to spare, so the benchmark judges those.
    broken = [text for check, text in verdict.violations if check not in ("time", "abandoned")]
    assert not broken, (tmp_path / "skid.log").read_text("utf-8")
    assert [check for check in CHECKS if not verdict.judged[check]] == []


@LINUX_ONLY
def test_the_guard_ends_a_hung_control_that_was_started_on_a_full_disk(tmp_path):
    full = [Step("disk", "full", 0, 3), Step("kill", "control", 0.1, 0)]
    journal = run_campaign(tmp_path, [full, [Step("wedge", "both", 0, 0)]])
    wedged, restarted = journal.faults[-1].began, journal.outages[-1].began
    assert any(wedged < it.time < restarted and it.held == SAFE for it in journal.writes)


def test_a_seed_always_gives_the_same_plan():
    assert [*episodes(7, 100)] == [*episodes(7, 100)] != [*episodes(8, 100)]
    assert sum(step.is_fault for episode in episodes(7, 100) for step in episode) == 100


def writes(first, last, **values):
    """A write in every scan between two times. Outputs that are not named work at 1."""
    held = dict.fromkeys(OUTPUTS, 1) | {"lamp": 0} | values
    return [Write(tenths / 10, held, held) for tenths in range(10 * first, 10 * last)]


def acknowledged(setting, value, time):
    return Order(setting, value, time - 0.01, time, "acknowledged")


SAFE = dict.fromkeys(OUTPUTS, 0)
KILL = Fault("kill", "control", 4.95, 4.95)
STOP, FEED = acknowledged("running", False, 2.95), acknowledged("feed", 2, 2.95)
TRIPPED = writes(0, 3) + writes(3, 5, pump=0, lamp=1)
STORIES = {
    "a late safe write": (
        ["time"],
        {"writes": writes(0, 5) + writes(6, 7, **SAFE), "faults": [KILL]},
    ),
    "no safe write": (
        ["time", "abandoned"],
        {"writes": writes(0, 5) + writes(9, 10), "faults": [KILL]},
    ),
    "no link to write over": (
        [],
        {"writes": writes(0, 5) + writes(9, 10), "faults": [KILL, Fault("off", "skid", 4.9, 8)]},
    ),
    "a lost trip": (["trip"], {"writes": TRIPPED + writes(5, 6)}),
    "a trip that was reset": (
        [],
        {"writes": TRIPPED + writes(5, 6), "orders": [acknowledged("latched", False, 4.99)]},
    ),
    "a lost stop": (
        ["stop"],
        {"writes": writes(0, 3) + writes(3, 5, **SAFE) + writes(5, 6), "orders": [STOP]},
    ),
    "a lost change": (
        ["change"],
        {"writes": writes(0, 3) + writes(3, 5, pump=2) + writes(5, 6), "orders": [FEED]},
    ),
    "a change that was never acknowledged": (
        [],
        {
            "writes": writes(0, 3) + writes(3, 5, pump=2) + writes(5, 6),
            "orders": [acknowledged("feed", 1, 0), Order("feed", 2, 2.9, 3.0)],
        },
    ),
    "a false claim": (
        ["claim"],
        {"writes": writes(0, 5), "claims": [Claim(3, 3.1, ("pump",), "status")]},
    ),
}


@pytest.mark.parametrize("story", STORIES)
def test_the_verdict_on_a_made_up_journal(story):
    expected, entries = STORIES[story]
    assert [check for check, _ in judge(Journal(0.0, **entries)).violations] == expected


def test_a_trip_is_judged_across_a_power_cut_that_its_last_write_overtook():
    cut = Fault("reboot", "everything", 4.89, 4.99)
    journal = Journal(0.0, writes=TRIPPED + writes(6, 7, pump=0, lamp=1), faults=[cut])
    assert judge(journal).judged["power"] == 1

"""Whose a result is, when trainees follow one another, and what the instructor may inject."""

from pathlib import Path

import pytest

from scanrig.core.commands import Acknowledge
from scanrig.core.errors import InputError
from scanrig.messaging.messages import Actor
from tests.training.classroom import TEACHER, classroom

FORMATS = Path(__file__).parents[1] / "formats"
PROJECT, EXERCISE = FORMATS / "trainer-project-1.toml", FORMATS / "exercise-1.toml"


@pytest.fixture
def room(tmp_path):
    """Otto has acted, the snapshot "early" is saved, and he has gone on for a while."""
    with classroom(tmp_path, PROJECT) as it:
        it.start(EXERCISE, "otto")
        it.timeline.command(Acknowledge(), "otto")
        it.instruct("save", name="early")
        it.run_to(10)
        yield it


def readable(room, user):
    return [it["number"] for it in room.debriefs.listing(Actor(user, "operator", "test"))]


@pytest.mark.parametrize(
    ("do", "keys"),
    [
        ("restore", {"name": "early", "trainee": "olga"}),
        ("restore", {"name": "early"}),
        ("backtrack", {"to": 3}),
    ],
)
def test_a_second_trainees_result_is_not_the_firsts(room, do, keys):
    room.run_to(20)
    room.instruct(do, **keys)
    room.timeline.command(Acknowledge(), "olga")
    room.run_to(20)
    assert (room.debrief()["trainee"], room.debrief()["users"]) == (keys.get("trainee"), ["olga"])
    assert (readable(room, "otto"), readable(room, "olga")) == ([1], [2])


def test_a_backtrack_halfway_keeps_the_trainee(room):
    room.instruct("backtrack", to=3)
    room.run_to(20)
    assert (room.debrief()["trainee"], room.debrief()["number"]) == ("otto", 1)


def test_an_instructor_who_acts_does_not_become_the_trainee(room):
    room.start(EXERCISE)
    room.timeline.command(Acknowledge(), "teacher", instructor=True)
    room.run_to(20)
    debrief = room.debrief()
    assert (debrief["users"], debrief["actions"][0]["user"]) == ([], "teacher")


@pytest.mark.parametrize(
    "leave",
    [
        lambda room: room.start(EXERCISE),
        lambda room: room.instructor.start(None, None),
        lambda room: room.instruct("restore", name="early", trainee="olga"),
    ],
)
def test_an_exercise_that_is_left_halfway_gets_its_debrief(room, leave):
    leave(room)
    left = room.debriefs.read(1, TEACHER)
    assert (left["trainee"], left["ended"], left["complete"]) == ("otto", 10, False)


def test_one_that_has_not_begun_to_run_gets_none(room):
    room.start(EXERCISE)
    room.start(EXERCISE)
    assert len(room.debriefs.listing(TEACHER)) == 1


BIAS, LEAK = {"kind": "bias", "tag": "temp"}, {"kind": "leak", "tag": "power"}


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"fault": LEAK | {"value": 150}}, "up to 100, not at 150"),
        ({"fault": LEAK, "when": "temp - 37"}, "is a number"),
        ({"fault": LEAK, "when": "1 > 2"}, "never happens"),
        ({"fault": LEAK, "at": 21}, "the exercise ends before that"),
        ({"fault": BIAS}, "would replace temp.bias"),
        ({"fault": BIAS, "at": 14}, "would replace temp.bias"),
    ],
)
def test_a_fault_that_cannot_be_as_asked_is_refused(room, keys, complaint):
    with pytest.raises(InputError, match=complaint):
        room.instruct("inject", **keys)


def test_a_fault_may_follow_one_of_its_kind_but_not_overlap_it(room):
    room.instruct("inject", fault=BIAS, at=15)
    with pytest.raises(InputError, match="still to come"):
        room.instruct("inject", fault=BIAS, at=18)

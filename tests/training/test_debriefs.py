"""What a debrief and the log tell of the scenario, the faults and the alarms."""

import re
from pathlib import Path

import pytest

from scanrig.messaging.messages import Update
from tests.training.classroom import classroom
from tests.training.trainees import do_nothing, only_stop, play

TOP = Path(__file__).parents[2]
PROJECT = TOP / "tests/formats/trainer-project-1.toml"
STEPS = [{"name": "ask", "prompt": "Is the lid shut?"}, {"name": "rest", "wait": "1s"}]
STORY = """
title = "All of it"
briefing = "Watch."
hand_over = "2s"
limits.cool = { keep = "temp < 22", bad = "20s", points = 1 }

[scenario]
duration = "20s"
events = [
    { at = "0s", set = { setpoint = 19 } },
    { at = "3s", act = "fill.start" },
    { at = "4s", force = { power = 5 } },
    { at = "5s", fault = { kind = "bias", tag = "temp", value = 3, duration = "4s" } },
    { at = "11s", fault = { kind = "drift", tag = "temp", value = 0.001 } },
    { at = "12s", fault = { kind = "drift", tag = "temp", value = 0.002 } },
]
"""


def logged(room, kind):
    room.pacer.publish(room.timeline.take(current=True))
    events = [event for it in room.news if isinstance(it, Update) for event in it.events]
    return [(it.time, it.text) for it in events if it.kind == kind]


def test_a_debrief_tells_all_that_happened_and_again_after_going_back(tmp_path):
    (story := tmp_path / "story.toml").write_text(STORY)
    with classroom(tmp_path, PROJECT, {"sequences.fill.steps": STEPS}) as room:
        room.start(story)
        room.order("shelve", name="warm", duration="1h")
        room.run_to(6)
        assert not room.order("act", name="fill.confirm", args={"step": "ask"}).refusal
        room.run_to(14)
        room.instruct("clear", name="temp.drift")
        room.run_to(20)
        debrief = room.debrief()
        assert logged(room, "run") == [(0, "A new run begins: All of it")]
        room.instruct("backtrack", to=14)
        room.run_to(20)
        assert room.debrief()["events"] == debrief["events"]
    events = debrief["events"]
    assert [(it["time"], it["text"]) for it in events if it["kind"] == "scenario"] == [
        (0, "set setpoint from 20 to 19"),
        (3, "give the action fill.start"),
        (4, "force power from 0 to 5"),
    ]
    assert [(it["time"], *it["said"]) for it in events if it["kind"] == "plant"] == [
        (5, "Fault begins: bias of temp, 3 °C"),
        (9, "Fault ends: bias of temp"),
        (11, "Fault begins: drift of temp, 0.001 °C/s"),
        (12, "Fault replaces the earlier one: drift of temp, 0.002 °C/s"),
        (14, "Fault ends: drift of temp"),
    ]
    states = [(it["time"], it["state"]) for it in events if it["kind"] in ("alarm", "prompt")]
    assert states == [(2, "shelved"), (3, "asked"), (5, "raised_while_shelved"), (6, "answered")]
    assert debrief["actions"][-1]["args"] == {"step": "ask"}


@pytest.mark.parametrize(("gives_way", "setpoint"), [(True, 36), (False, 20)])
def test_a_scenario_is_announced_and_logged_or_gives_way(tmp_path, gives_way, setpoint):
    events = [{"at": 5, "set": {"setpoint": 20}}]
    settings = {"scenario.events": events} | ({} if gives_way else {"scenario.gives_way": False})
    with classroom(tmp_path, settings=settings) as room:
        coming = room.instructor.status()["public"]["scenario"]["next"]
        assert (coming["time"], coming["text"]) == (5, "set setpoint to 20")
        room.run_to(2)
        room.order("set", name="setpoint", value=36)
        room.run_to(9)
        assert room.value("setpoint") == setpoint
        assert logged(room, "scenario") == [
            (2, "no longer changes setpoint, since trainee has set it")
            if gives_way
            else (5, "set setpoint from 36 to 20")
        ]
        room.instruct("backtrack", to=1)
        room.run_to(9)
        assert room.value("setpoint") == 20


def test_the_exercise_in_the_docs_takes_a_trainee_who_does_well(tmp_path):
    listing = re.search(r"```toml\n(.*?)```", (TOP / "docs/training.md").read_text("utf-8"), re.S)
    (path := tmp_path / "docs.toml").write_text(listing[1], "utf-8")
    with classroom(tmp_path) as room:
        right = play(room, path, {18: {"temperature.mode": "manual", "jacket_setpoint": 37}})
        idle, stops = do_nothing(room, path), only_stop(room, path)
    assert [it["passed"] for it in (right, idle, stops)] == [True, False, False], right["parts"]
    assert stops["stopped"] == 1800

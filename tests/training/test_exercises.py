"""Exercise files and their scoring."""

from pathlib import Path

import pytest

from scanrig.core.errors import InputError
from scanrig.project.loading import load
from scanrig.training.library import Library, read_exercise
from tests.training.classroom import classroom

FORMATS = Path(__file__).parents[1] / "formats"
PROJECT, EXERCISE = FORMATS / "trainer-project-1.toml", FORMATS / "exercise-1.toml"


@pytest.fixture(scope="module")
def heater(tmp_path_factory):
    with classroom(tmp_path_factory.mktemp("state"), PROJECT) as it:
        yield it


@pytest.fixture
def room(heater):
    """Its sensor reads too high in the scans from 5 to 14 s."""
    heater.start(EXERCISE, "otto")
    return heater


def measured(score):
    return [part["measured"] for part in score["parts"]]


def test_it_freezes_at_the_hand_over_and_at_the_end(room):
    assert (room.timeline.now, room.pacer.frozen) == (2, True)
    assert room.instructor.status()["earliest"] == 2
    room.instruct("pace", frozen=False)
    room.run_to(20)
    assert (room.timeline.phase, room.pacer.frozen) == ("finished", True)


def test_the_score_is_what_the_times_and_trips_give(room):
    room.run_to(7)
    room.order("acknowledge", name="warm")
    room.order("set", name="power", value=5)
    room.run_to(20)
    debrief = room.debrief()
    assert measured(debrief) == [8, 2, 1]
    assert [part["earned"] for part in debrief["parts"]] == [30, 30, 15]
    assert (debrief["score"], debrief["passed"], debrief["trainee"]) == (75, True, "otto")
    assert [(it["time"], it["do"], bool(it["refusal"])) for it in debrief["actions"]] == [
        (7, "acknowledge", False),
        (7, "set", True),
    ]
    assert debrief["events"][0]["text"] == "fault temp.bias"
    assert debrief["times"] == list(range(2, 21))
    assert debrief["curves"]["temp"][5] - debrief["curves"]["plant.output"][5] == pytest.approx(
        5, 0.01
    )


def test_an_alarm_that_returns_unanswered_waits_to_the_end(room):
    room.run_to(20)
    assert measured(room.debrief())[1] == 15


def test_an_alarm_that_is_shelved_beforehand_earns_nothing(room):
    room.order("shelve", name="warm", duration="1h")
    room.run_to(20)
    assert room.debrief()["parts"][1]["earned"] == 0


def test_a_bad_value_counts_as_outside(room):
    room.instruct("inject", fault={"kind": "wire_break", "tag": "temp"}, at=15)
    room.run_to(20)
    assert measured(room.debrief())[0] == 14
    assert room.debrief()["curves"]["temp"][-1] is None


def test_going_back_takes_the_score_back_and_is_counted(room):
    room.run_to(12)
    room.order("acknowledge")
    room.run_to(20)
    first = room.debrief()
    room.instruct("backtrack", to=6)
    assert measured(room.instructor.status()["score"]) == [0, 1, 1]
    room.order("acknowledge")
    room.run_to(20)
    second = room.debrief()
    assert (measured(first), measured(second)) == ([8, 7, 1], [8, 1, 1])
    assert (second["number"], second["rewinds"]) == (first["number"] + 1, 1)
    assert (second["times"], len(second["actions"])) == (first["times"], 1)


def test_an_attempt_that_is_ended_early_does_not_pass(room):
    room.instruct("finish")
    debrief = room.debrief()
    assert (debrief["score"], debrief["complete"], debrief["passed"]) == (100, False, False)
    with pytest.raises(InputError, match="no exercise is under way"):
        room.instruct("finish")


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (
            "format = 1",
            "format = 2\nnovelty = 1",
            "format: this scanrig reads format 1, not 2; upg",
        ),
        ("briefing =", "breifing =", 'breifing: no key "breifing"; did you mean "briefing"?'),
        ('"temp < 22"', '"tmp < 22"', 'limits.reading.keep: no tag "tmp"; did you mean "temp"?'),
        ('"bias"', '"bais"', 'scenario.events[0]: no kind of fault "bais"; did you mean "bias"?'),
        ('at = "5s"', 'at = "5min"', "scenario.events[0].at: lies after the end"),
        ('from = "6s"', 'from = "6h"', "limits.reading.from: lies after the end"),
        ('bad = "20s"', 'bad = "2s"', 'limits.reading: "bad" must be more than "good"'),
        ('["warm"]', '["worm"]', 'acknowledge.alarms: no alarm "worm"; did you mean "warm"?'),
        ('["no_power"]', '["power"]', 'trips.interlocks: no interlock "power"'),
        ('"plant.output"', '"plant.out"', 'trends[0]: no signal "plant.out"'),
        ('hand_over = "2s"', 'hand_over = "1h"', '"hand_over" must come before the end'),
        ("speed = 2", "speed = 0", "speed: should be greater than or equal to 0.1"),
        ("speed = 2", "speed = 2,5", "not valid TOML"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_fix(tmp_path, old, new, complaint):
    path = tmp_path / "exercise-mine.toml"
    path.write_text(EXERCISE.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(InputError) as refusal:
        read_exercise(path, load(PROJECT))
    assert str(refusal.value).startswith(f"{path}: {complaint}")
    assert "\n" not in str(refusal.value)


def test_files_beside_the_project_are_found_in_any_encoding_and_a_broken_one_hides_none(tmp_path):
    (tmp_path / "heater.toml").write_bytes(PROJECT.read_bytes())
    (folder := tmp_path / "heater").mkdir()
    (folder / "exercise-a.toml").write_text("title = 5")
    (folder / "exercise-b.toml").write_text(EXERCISE.read_text("utf-8"), "utf-16")
    library = Library(load(tmp_path / "heater.toml"))
    broken, sound = library.listing()
    assert "exercise-a.toml: title" in broken["problem"]
    assert (sound["name"], sound["title"], sound["length"]) == ("b", "Steady at 20 °C", 18)
    with pytest.raises(InputError, match="no exercise"):
        library.read("../heater")

"""Named snapshots and debriefs as stored formats."""

import json
import shutil
from pathlib import Path

import pytest

from scanrig.core.errors import InputError, NotPermitted, RunError
from scanrig.messaging.messages import Actor, Rewound
from scanrig.project.loading import load
from scanrig.training.debriefs import Debriefs
from scanrig.training.snapshots import Snapshots
from tests.training.classroom import EPOCH, TEACHER, classroom

FORMATS = Path(__file__).parents[1] / "formats"
NAME = 'Vor dem Stoß: ../<b>"1"'


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A state folder with one snapshot, and the run as it went on from there."""
    folder = tmp_path_factory.mktemp("state")
    with classroom(folder) as room:
        room.instruct("inject", fault={"kind": "drift", "tag": "core_temp"})
        room.instruct("inject", fault={"kind": "fouling"}, at=70)
        room.order("set", name="setpoint", value=35)
        room.run_to(50)
        room.instruct("save", name=NAME)
        return folder, room.run_to(120)


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved[0], tmp_path / "state")


def test_a_snapshot_outlasts_the_demo_and_the_run_repeats_bit_for_bit(saved, folder):
    with classroom(folder) as room:
        room.run_to(200)
        room.instruct("restore", name=NAME)
        # It is not of this run's past, so this run's history stays.
        assert room.news[-1] == Rewound(EPOCH + 200)
        assert room.timeline.epoch + room.timeline.now == EPOCH + 201
        assert room.run_to(120) == saved[1]
        room.instruct("restore", name=NAME)
        assert room.news[-1] == Rewound(EPOCH + 201)
        assert room.run_to(120) == saved[1]


def test_a_snapshot_of_a_future_that_was_given_up_can_be_restored(tmp_path):
    with classroom(tmp_path) as room:
        room.run_to(40)
        room.instruct("save", name="later")
        rows = room.run_to(60)
        room.instruct("backtrack", to=10)
        room.order("set", name="setpoint", value=25)
        room.run_to(50)
        room.instruct("restore", name="later")
        assert room.news[-1] == Rewound(EPOCH + 50)
        assert room.run_to(60) == rows


def test_a_snapshot_that_cannot_be_taken_up_leaves_the_present_as_it_was(tmp_path):
    with classroom(tmp_path) as room:
        state = room.timeline.snapshot()
        del state["stepper"]["field"]["rig"]["random"]
        room.snapshots.save("odd", 0.0, state)
        rows = room.run_to(30)
        room.instruct("backtrack", to=10)
        with pytest.raises(InputError, match='"odd" does not fit this project'):
            room.instruct("restore", name="odd")
        assert room.run_to(30) == rows[10:]


@pytest.mark.parametrize(
    ("project", "settings", "complaint"),
    [
        ("bioreactor", ["blocks.jacket.params.kp=4"], "in which blocks.jacket changed"),
        ("bioreactor", ["plant.params.mass=50"], "in which plant changed"),
        ("bioreactor", ["tags.more.initial=1"], "in which tags.more changed"),
        ("batch-reactor", [], "is of the project bioreactor, not of batch-reactor"),
    ],
)
def test_a_project_that_it_does_not_fit_is_refused(folder, project, settings, complaint):
    snapshots = Snapshots(folder, load(project, settings=settings))
    assert complaint in snapshots.listing()[0]["problem"]
    with pytest.raises(InputError, match=complaint):
        snapshots.read(NAME)


def test_wording_address_and_scenario_may_change(folder):
    settings = [
        "tags.valve.description=Valve",
        "devices.reactor.url=modbus://127.0.0.1:1",
        "scenario.events=[]",
    ]
    assert Snapshots(folder, load("bioreactor", settings=settings)).read(NAME)["stepper"]


def test_a_snapshot_that_release_0_1_took_of_a_shipped_example_still_restores(tmp_path):
    (tmp_path / "snapshots").mkdir()
    shutil.copy(FORMATS / "snapshot-bioreactor-1.json", tmp_path / "snapshots")
    with classroom(tmp_path) as room:
        room.instruct("restore", name="mine")
        assert room.value("core_temp") == 37.05443572998047
        room.run_to(1270)
        assert room.value("core_temp") == pytest.approx(37, abs=0.2)


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda text: text.replace('"format": 1', '"format": 2'), "not 2; upgrade scanrig"),
        (lambda text: text.replace("35.0", "36.0"), "checksum is wrong"),
        (lambda text: text[:500], "cut short"),
        (lambda text: "[]", "cut short or overwritten"),
    ],
)
def test_a_newer_or_damaged_file_is_listed_refused_and_kept(folder, spoil, complaint):
    (path,) = (folder / "snapshots").iterdir()
    path.write_text(spoilt := spoil(path.read_text()))
    snapshots = Snapshots(folder, load("bioreactor"))
    (entry,) = snapshots.listing()
    assert complaint in entry["problem"]
    with pytest.raises(InputError, match=complaint):
        snapshots.read(entry["name"])
    with pytest.raises(InputError, match="already"):
        snapshots.save(NAME, 0.0, {})
    assert path.read_text() == spoilt


def test_a_name_is_taken_until_it_is_deleted(folder):
    snapshots = Snapshots(folder, load("bioreactor"))
    with pytest.raises(InputError, match="already; delete it"):
        snapshots.save(NAME, 0.0, {})
    snapshots.delete(NAME)
    assert not list((folder / "snapshots").iterdir())
    with pytest.raises(InputError, match="no snapshot"):
        snapshots.read(NAME)


def test_a_disk_that_fails_is_said_and_loses_no_debrief(tmp_path):
    for name in ("snapshots", "debriefs"):
        (tmp_path / name).write_text("in the way")
    with pytest.raises(RunError, match="cannot write"):
        Snapshots(tmp_path, load("bioreactor")).save("one", 0.0, {})
    debriefs = Debriefs(tmp_path)
    number = debriefs.add(json.loads((FORMATS / "debrief-1.json").read_text())["content"])
    assert "not stored" in debriefs.read(number, TEACHER)["problem"]


def test_format_1_of_exercises_snapshots_and_debriefs_still_opens(tmp_path):
    for folder, name in (("snapshots", "snapshot-1.json"), ("debriefs", "debrief-1.json")):
        (tmp_path / folder).mkdir()
        shutil.copy(FORMATS / name, tmp_path / folder / "1.json")
    with classroom(tmp_path, FORMATS / "trainer-project-1.toml") as room:
        stored = room.debriefs.read(1, TEACHER)
        room.instruct("restore", name="halfway")
        room.run_to(20)
        assert room.debrief()["score"] == stored["score"] < 100
        assert room.debrief()["actions"] == stored["actions"] != []
        room.start(FORMATS / "exercise-1.toml")
        assert room.instructor.briefing()["title"] == stored["title"]


def test_an_operator_reads_only_their_own_debriefs(tmp_path):
    report = json.loads((FORMATS / "debrief-1.json").read_text())["content"]
    debriefs, otto = Debriefs(tmp_path), Actor("otto", "operator", "test")
    for trainee, users in (("otto", []), ("olga", ["olga"]), (None, ["otto"]), (None, [])):
        debriefs.add(report | {"trainee": trainee, "users": users})
    assert [it["number"] for it in debriefs.listing(otto)] == [4, 3, 1]
    debriefs = Debriefs(tmp_path)
    assert [it["number"] for it in debriefs.listing(otto)] == [3, 1]
    assert len(debriefs.listing(TEACHER)) == 4
    with pytest.raises(NotPermitted, match="another trainee's"):
        debriefs.read(2, otto)


@pytest.mark.parametrize(("first", "second"), [(None, "modbus"), ("modbus", None)])
def test_a_snapshot_goes_between_a_demo_in_memory_and_one_on_a_bus(tmp_path, first, second):
    settings = {"scenario.events": [{"at": 5, "fault": {"kind": "link_loss", "duration": 10}}]}
    with classroom(tmp_path, settings=settings, via=first) as room:
        room.run_to(10)
        room.instruct("save", name="cut off")
        room.run_to(30)
        reached = room.value("core_temp")
    with classroom(tmp_path, settings=settings, via=second) as room:
        room.instruct("restore", name="cut off")
        room.run_to(11)
        assert not room.value("device.reactor.online")
        room.run_to(30)
        assert room.value("device.reactor.online")
        assert room.value("core_temp") == pytest.approx(reached, abs=1e-3)

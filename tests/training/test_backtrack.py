"""Going back changes no bit of a run, in memory or over a bus."""

import os
import shutil
from pathlib import Path

import pytest

from scanrig import Simulation
from scanrig.core.commands import Signal
from scanrig.core.errors import InputError, RunError
from scanrig.messaging.messages import Rewound, Update
from scanrig.project.examples import examples
from scanrig.training.moments import Moments
from tests.training.classroom import EPOCH, classroom

SCALED = Path(__file__).with_name("scaled.toml")
TROUBLE = [
    {"at": 5, "set": {"setpoint": 30}},
    {"at": 10, "disturb": {"load": 300}, "ramp": 100},
    {"at": 20, "fault": {"kind": "noise", "tag": "core_temp"}},
    {"at": 30, "fault": {"kind": "slow", "tag": "valve", "value": 20}},
    {"at": 60, "fault": {"kind": "wire_break", "tag": "core_temp", "duration": 10}},
    {"at": 120, "fault": {"kind": "link_loss", "duration": 10}},
    {"at": 160, "fault": {"kind": "freeze", "tag": "core_temp", "duration": 50}},
    {"when": "plant.core_temp < 36", "fault": {"kind": "exotherm"}},
]


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with classroom(tmp_path_factory.mktemp("state"), settings={"scenario.events": TROUBLE}) as it:
        yield it


@pytest.fixture
def room(shared):
    shared.instructor.start(None, None)
    shared.news.clear()
    return shared


@pytest.mark.parametrize(
    ("project", "options", "scans"),
    [
        ("bioreactor", {"settings": {"scenario.events": TROUBLE}}, 240),
        ("bioreactor", {"settings": {"scenario.events": TROUBLE}, "overlays": [SCALED]}, 240),
        ("bioreactor", {"settings": {"scenario.events": TROUBLE}, "via": "opcua"}, 150),
        ("bioreactor", {"settings": {"scenario.events": TROUBLE}, "via": "modbus"}, 150),
        ("tubular-lambda", {}, 60),
        ("diffusion-mpc", {}, 40),
        ("transfer-skid", {}, 110),
    ],
)
def test_a_run_is_the_same_after_going_back(tmp_path, project, options, scans):
    with classroom(tmp_path, project, **options) as room:
        period = room.project.spec.period
        first = room.run_to(scans * period)
        room.instruct("backtrack", to=0)
        assert room.run_to(scans * period) == first
        room.instruct("backtrack", to=(scans // 2 + 3) * period)
        assert room.run_to(scans * period) == first[scans // 2 + 3 :]


def test_a_demo_in_memory_is_the_same_as_a_simulation(room):
    room.pacer.step()
    room.run_to(200)
    simulation = Simulation(room.project)
    simulation.run(200)
    assert all(room.value(name) == simulation[name] for name in room.project.spec.tags)


@pytest.mark.parametrize("time", [1, 59, 65, 70, 100, 120, 125, 130, 199])
def test_the_run_repeats_from_any_time_even_within_a_fault(room, time):
    rows = room.run_to(220)
    assert room.instruct("backtrack", to=time + 0.5) == (220, time, None)
    assert room.row() == rows[time - 1]
    assert room.run_to(220) == rows[time:]


def test_commands_and_faults_before_the_time_stay_and_later_ones_are_undone(room):
    room.run_to(15)
    room.order("set", name="temperature.kp", value=2.5)
    room.instruct("inject", fault={"kind": "bias", "tag": "jacket_temp"})
    room.run_to(40)
    room.order("acknowledge")
    rows = room.run_to(50)
    room.order("force", name="valve", value=80)
    room.instruct("clear", name="jacket_temp.bias")
    room.run_to(55)

    room.instruct("backtrack", to=43)
    assert room.run_to(50) == rows[3:]
    assert room.states()["too_warm"] == "acknowledged"
    assert not room.stepper.program.image.forces
    assert "jacket_temp.bias" in [it["name"] for it in room.instructor.status()["faults"]]
    room.instruct("backtrack", to=14)
    assert room.stepper.program.runners["temperature"].block.params.kp == 1.0
    assert room.instructor.status()["faults"] == []


def test_watchers_hear_all_of_the_old_course_before_they_are_told_to_drop_it(room):
    room.run_to(50)
    room.instruct("backtrack", to=20)
    *before, last = room.news
    assert last == Rewound(room.timeline.epoch + 20)
    assert [it for it in before if isinstance(it, Update)][-1].samples[-1].time == 50
    assert [sample.time for sample in room.timeline.take(current=True).samples] == [20]


def test_system_alarms_stay_true_to_the_present(room):
    room.timeline.command(Signal(name="system.historian", active=True))
    room.run_to(20)
    room.timeline.command(Signal(name="system.historian", active=False))
    room.order("acknowledge", name="system.historian")
    room.timeline.command(Signal(name="system.storage", active=True, detail="the disk is full"))
    room.run_to(30)
    room.instruct("backtrack", to=10)
    assert room.states() == {"system.storage": "unacknowledged"}
    alarm = room.stepper.program.alarms["system.storage"]
    assert (alarm.detail, alarm.raised_at) == ("the disk is full", 10)
    room.instructor.start(None, None)
    assert room.states() == {"system.storage": "unacknowledged"}
    room.timeline.command(Signal(name="system.storage", active=False))
    room.order("acknowledge")


def test_the_future_and_the_forgotten_past_are_refused(room):
    room.timeline.moments = Moments(capacity=5000)
    room.run_to(600)
    earliest = room.instructor.status()["earliest"]
    assert 0 < earliest < 600
    for time in (earliest - 1, 601):
        with pytest.raises(InputError, match=r"any time from .* to 10min"):
            room.instruct("backtrack", to=time)
    assert room.instruct("backtrack", to=earliest).after == earliest


def test_moments_keep_within_their_memory():
    moments = Moments(capacity=50_000)
    for time in range(1000):
        moments.keep(time, {"time": time, "state": os.urandom(1000)})
        assert moments.size <= 50_000
    assert 950 < moments.earliest < 970
    assert moments.last_until(980.5)["time"] == 980
    moments.keep(975, {"time": "another future"})
    assert moments.last_until(999) == {"time": "another future"}


def test_a_new_start_goes_on_after_the_end_of_the_history(room):
    room.run_to(50)
    end = room.timeline.epoch + 50
    room.instructor.start(None, None)
    assert Rewound(end) in room.news
    assert (room.timeline.now, room.timeline.epoch) == (0, end + 1)
    assert end > EPOCH


def test_a_fault_that_breaks_the_model_freezes_the_run_instead_of_ending_it(room):
    room.run_to(3)
    room.instruct("inject", fault={"kind": "exotherm", "value": 1e308})
    room.instruct("pace", frozen=False)
    room.pacer.step()
    assert (room.timeline.now, room.pacer.frozen) == (3, True)
    assert "the plant failed at 4s" in room.instructor.status()["trouble"]
    room.instruct("clear", name="exotherm")
    assert room.instruct("step").after == 4
    assert not room.instructor.status()["trouble"]


def test_with_no_instructor_a_failing_plant_ends_the_run(tmp_path):
    events = [{"at": 2, "fault": {"kind": "exotherm", "value": 1e308}}]
    with (
        classroom(tmp_path, settings={"scenario.events": events}) as room,
        pytest.raises(RunError, match="the plant failed"),
    ):
        room.run_to(5)


ONE_WAY = """
from scanrig.core.errors import InputError
from scanrig_plants.jacketed_reactor import JacketedReactor

class OneWay(JacketedReactor):
    def restore(self, snapshot):
        raise InputError("it cannot store its state")
"""


def test_a_plant_that_cannot_go_back_runs_on_and_says_so(tmp_path):
    (tmp_path / "one_way.py").write_text(ONE_WAY)
    project = shutil.copy(examples()["bioreactor"], tmp_path)
    with classroom(tmp_path, project, {"plant.type": "one_way:OneWay"}) as room:
        room.run_to(20)
        with pytest.raises(InputError, match="cannot store its state"):
            room.instruct("backtrack", to=10)
        assert room.instruct("step").after == 21


def test_a_lost_link_leaves_outputs_unconfirmed_also_after_going_back_into_it(room):
    def updates():
        room.pacer.publish(room.timeline.take(current=True))
        return [it for it in room.news if isinstance(it, Update)]

    room.run_to(125)
    during = updates()[-1].status.unconfirmed
    assert during["valve"]["since"] == 120
    assert during["valve"]["last"] == room.field.rig.commanded["valve"] != room.value("valve")
    room.run_to(140)
    assert not updates()[-1].status.unconfirmed
    events = [it for update in updates() for it in update.events if it.kind == "output"]
    assert [it.state for it in events] == ["unconfirmed", "confirmed"]
    room.timeline.backtrack(125)
    assert updates()[-1].status.unconfirmed == during

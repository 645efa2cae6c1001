"""What each command makes of a model that ends by itself."""

import json

import pytest
from pymodbus.client import ModbusTcpClient

from scanrig.testing.files import read
from scanrig.testing.judging import judge
from scanrig.testing.realtime import observe_realtime
from scanrig.testing.trial import Trial
from scanrig.testing.virtual import observe_virtual
from tests.plants.fmu.building import write_project
from tests.processes import scanrig, scanrig_here
from tests.training.classroom import classroom, outside_classroom

STOP = "plant.params.start.stop=120.5"
ENDED = "tank.fmu ended the simulation itself, after 20.5s"
TEST = """
project = "tank.toml"
[expect]
reached = { eventually = "plant.level > 1" }
early = { always = "plant.level < 50", until = 20 }
late = { always = "plant.level < 50", until = 21 }
whole = { never = "plant.level > 50" }
answered = { when = "plant.level > 1", then = "plant.level > 2", within = 10 }
pending = { eventually = "plant.level > 50" }
broken = { always = "plant.level < 1" }
"""


@pytest.fixture
def project(tmp_path):
    return write_project(tmp_path, 2, ('tate="true"', 'tate="false"'))


@pytest.mark.parametrize(
    "observe",
    [
        observe_virtual,
        lambda trial: observe_virtual(trial, "modbus"),
        lambda trial: observe_realtime(trial, None, 10.0, False),
    ],
    ids=["virtual", "via", "real time"],
)
def test_no_expectation_passes_on_time_that_was_not_simulated(project, observe):
    (path := project.with_name("test-tank.toml")).write_text(TEST)
    trial = Trial(read(path, (), [STOP]))
    seen = observe(trial)
    verdicts = judge(trial, seen)
    assert ENDED in seen.notes and set(verdicts) == set(trial.expectations)
    assert {name for name, it in verdicts.items() if it.status == "passed"} == {"reached", "early"}
    unjudged = {name for name, it in verdicts.items() if "the plant ended" in it.message}
    assert unjudged == {"late", "whole", "answered", "pending"}


def test_simulate_serve_and_an_unattended_demo_end_without_an_error(project):
    result = json.loads(scanrig_here("simulate", project, "--set", STOP, "--json").stdout)
    assert (result["duration"], result["ended"]) == (20, ENDED)
    freeze = "scenario.events=[{at=1, fault={kind='freeze', tag='level', value=3}}]"
    options = ["--modbus-port", 0, "--opcua-port", 0, "--speed", 100, "--set", freeze]
    served = scanrig("serve", project, "--set", STOP, *options)
    options = ["--state", project.with_name("state"), "--set", "station.listen=127.0.0.1:0"]
    assert (
        ENDED
        in scanrig("demo", project, "--set", STOP, "--speed", 100, "--for", 60, *options).stderr
    )
    assert ENDED in served.stdout and "freeze has no size" in served.stderr


def test_the_demo_freezes_even_if_the_model_cannot_go_back(project, tmp_path):
    with classroom(tmp_path, project, [STOP]) as room:
        room.pacer.set_pace(1000.0, frozen=False)
        for _ in range(25):
            room.pacer.step()
        assert (room.timeline.now, room.pacer.frozen, room.pacer.trouble) == (20, True, ENDED)
        assert room.instructor.status()["remedy"].endswith("so start the demo again.")


def test_under_an_outside_controller_the_demo_stays_at_the_last_scan(tmp_path):
    settings = [STOP, "devices.io.url=modbus://127.0.0.1:0", "devices.io.max_silence=0"]
    with outside_classroom(tmp_path, write_project(tmp_path, 2), settings) as room:
        with ModbusTcpClient("127.0.0.1", port=room.port, timeout=30) as plc:
            plc.write_registers(0, [0, 0])
        for _ in range(25):
            room.pacer.step()
        status = room.instructor.status()
        assert (room.timeline.now, status["trouble"]) == (20, ENDED)
        assert not status["public"]["outside"]["put_back"]
        assert status["remedy"] == "Start a free run, or restore a snapshot."
        room.instructor.start(None, None)
        room.run_to(3)
        assert (room.timeline.now, room.pacer.trouble) == (3, "")

"""An outside controller with the rest of a project's features, stepped by hand."""

import pytest
from pymodbus.client import ModbusTcpClient

from scanrig import InputError
from scanrig.training.adapting import playable
from tests.programs import wait_until
from tests.testing.buttons import write
from tests.training.classroom import outside_classroom

FREE_PORT = "devices.io.url=modbus://127.0.0.1:0"


def test_a_plc_that_writes_only_changes_and_has_none_can_be_started(tmp_path):
    project = write(tmp_path, "").with_name("motor.toml")
    with (
        outside_classroom(tmp_path, project, [FREE_PORT, "devices.io.write=on_change"]) as room,
        ModbusTcpClient("127.0.0.1", port=room.port, timeout=30) as plc,
    ):
        wait_until(lambda: plc.read_discrete_inputs(0) and not room.field.waiting)
        assert not room.order("act", name="start.press").refusal
        wait_until(lambda: plc.read_discrete_inputs(0).bits[0])


def test_no_fault_of_a_separate_task_is_offered_or_played(tmp_path):
    project = write(tmp_path, "").with_name("motor.toml")
    settings = [FREE_PORT, "tasks.heavy={period=1, separate=true}", "blocks.logic.task=heavy"]
    settings += ["scenario.events=[{at=1, fault.kind='task_late'}]"]
    with outside_classroom(tmp_path, project, settings) as room:
        assert not [it for it in room.instructor.choices()["faults"] if it["acts_on"] == "task"]
        with pytest.raises(InputError, match="needs a task with separate"):
            room.instruct("inject", fault={"kind": "task_dead"})
        events, (left_out,) = playable(room.project.whole.spec.scenario.events, room.project)
        assert not events and left_out.startswith("The fault task_late never comes")

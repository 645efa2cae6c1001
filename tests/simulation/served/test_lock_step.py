from contextlib import closing

import numpy as np
import pytest

from scanrig import load
from scanrig.project.examples import examples
from scanrig.simulation.steppers import open_stepper

pytestmark = pytest.mark.slow


def rows(project, via, scans):
    stepper, found = open_stepper(project, via=via), []
    with closing(stepper.field):
        for _ in range(scans):
            stepper.step()
            found.append(np.hstack(stepper.row))
    return np.array(found)


def assert_same_but_for_rounding(project, via, scans):
    direct, over_the_bus = rows(project, None, scans), rows(project, via, scans)
    size = np.maximum(np.abs(direct).max(axis=0), 1)
    # A float32 has seven digits, and the controllers' gains cost up to three of them.
    assert (np.abs(over_the_bus - direct) / size).max() < 1e-3


@pytest.mark.parametrize("via", ["modbus", "opcua"])
@pytest.mark.parametrize("name", examples())
def test_every_example_runs_over_each_bus_as_it_does_in_memory(name, via):
    assert_same_but_for_rounding(load(name), via, 40)


@pytest.mark.parametrize("via", ["modbus", "opcua"])
def test_a_setpoint_step_and_a_change_of_medium_match_the_run_in_memory(via):
    events = [{"at": 10, "set": {"setpoint": 35}}, {"at": 500, "set": {"setpoint": 37}}]
    assert_same_but_for_rounding(load("bioreactor", [{"scenario": {"events": events}}]), via, 1000)

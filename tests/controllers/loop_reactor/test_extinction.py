import numpy as np

from scanrig_controllers.loop_reactor.extinction import ExtinctionAlarm, ExtinctionParameters


def alarms(readings, **params):
    block, seen = ExtinctionAlarm(ExtinctionParameters(below=0.5, **params), 0.1), []
    for block.pv in readings:
        block.step(0.0, 0.1)
        assert block.out == block.extinct
        seen.append(int(block.extinct))
    return seen


def test_it_must_be_cold_for_the_whole_delay():
    assert alarms([0, 0, 0, 1, 0, 0, 0, 0, 0], delay=0.3) == [0, 0, 0, 0, 0, 0, 0, 1, 1]


def test_one_hot_thermocouple_is_enough():
    assert alarms(np.array([[0, 0, 1], [1, 0, 0], [0, 0, 0]])) == [0, 0, 1]


def test_it_clears_only_above_the_deadband():
    assert alarms([0.55, 0.4, 0.55, 0.65, 0.55], deadband=0.1) == [0, 1, 1, 0, 0]

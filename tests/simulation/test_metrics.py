import numpy as np
import pytest

from scanrig.core.schema.scenario import LoopSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.simulation.metrics import measure

TIME = np.arange(0, 60, 0.001)


def judged(signals, time=TIME, upsets=(), **keys):
    loop = LoopSpec.model_validate({"measurement": "pv", "setpoint": "sp"} | keys)
    arrays = {name: np.array(signal, dtype=float) for name, signal in signals.items()}
    return measure(loop, {"valve": TagSpec(range=(0, 100))}, np.array(time), arrays, upsets)


@pytest.mark.parametrize("size", [4, -4])
def test_a_first_order_step_has_its_textbook_figures(size):
    since = np.maximum(TIME - 10, 0)
    found = judged({"sp": size * (TIME >= 10), "pv": size * (1 - np.exp(-since / 2))})
    assert found["iae"] == pytest.approx(4 * 2, rel=1e-3)
    assert found["rms"] == pytest.approx(np.sqrt(16 / 60), rel=1e-3)
    assert found["settling"] == pytest.approx(2 * np.log(50), abs=0.002)
    assert (found["overshoot"], found["max_error"]) == (0, 4)


def test_a_second_order_step_has_its_textbook_overshoot_and_a_disturbance_is_none():
    damping, since = 0.3, np.maximum(TIME - 1, 0)
    ringing = np.sqrt(1 - damping**2)
    pv = 1 - np.exp(-damping * since) * np.sin(ringing * since + np.arccos(damping)) / ringing
    found = judged({"sp": TIME >= 1, "pv": pv + 5 * (TIME >= 50)}, upsets=[50])
    assert found["overshoot"] == pytest.approx(np.exp(-np.pi * damping / ringing), rel=1e-4)


def test_a_response_that_never_settles_has_no_settling_time():
    assert judged({"sp": TIME >= 1, "pv": 0.9 * (TIME >= 2)})["settling"] is None


def test_a_pause_is_no_switch_and_travel_counts_full_strokes():
    signals = {"hot": [1, 0, 1, 0, 0], "cold": [0, 0, 0, 0, 1], "valve": [0, 100, 50, 50, 0]}
    level = {"sp": [0] * 5, "pv": [0] * 5}
    found = judged(signals | level, range(5), output="valve", valves=["hot", "cold"])
    assert (found["switches"], found["travel"]) == (1, 2)

"""The pid's deadband and gain schedule."""

import numpy as np
import pytest

from tests.controllers.wiring import one_block

TUNING = "kp = 2, ti = 10, td = 3"


def pid(params=TUNING, inputs="pv sp"):
    return one_block("pid", inputs, "out", params)


def test_a_deadband_is_a_plain_pid_on_the_error_beyond_it():
    banded, plain = pid(TUNING + ", deadband = 0.5"), pid()
    for error in np.random.default_rng(8).normal(0, 1, 200).tolist():
        beyond = float(np.sign(error) * max(abs(error) - 0.5, 0))
        expected = plain.scan(sp=7, pv=7 - beyond)["out"]
        assert banded.scan(sp=7, pv=7 - error)["out"] == pytest.approx(expected)
        assert (banded.block("b").pv, banded.block("b").sp) == (7 - error, 7)


def test_noise_within_the_deadband_leaves_the_output_still():
    rack = pid(TUNING + ", deadband = 0.05, bias = 4")
    noise = np.random.default_rng(9).uniform(-0.05, 0.05, 99).tolist()
    assert {rack.scan(sp=7, pv=7 + it)["out"] for it in noise} == {4}


def test_a_gain_factor_is_as_much_more_gain():
    scheduled, plain = pid(inputs="pv sp gain_factor"), pid("kp = 6, ti = 10, td = 3")
    for pv in np.random.default_rng(10).normal(0, 1, 50).tolist():
        expected = plain.scan(sp=1, pv=pv)["out"]
        assert scheduled.scan(sp=1, pv=pv, gain_factor=3)["out"] == pytest.approx(expected)


def test_a_change_of_the_gain_factor_makes_no_bump():
    rack = pid("kp = 2, ti = 10", "pv sp gain_factor").scan(5, sp=1, pv=0, gain_factor=1)
    before = rack["out"]
    assert rack.scan(gain_factor=3)["out"] == pytest.approx(before + 6 / 10)
    assert rack.scan(gain_factor=0).alarm("b.failed") == "unacknowledged"

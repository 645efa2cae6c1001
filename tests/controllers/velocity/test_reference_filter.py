import math

import pytest

from scanrig import Limit
from scanrig_controllers.velocity.reference_filter import ReferenceFilter, ReferenceFilterParameters


@pytest.fixture
def block():
    block = ReferenceFilter(ReferenceFilterParameters(time_constant=2))
    block.pv, block.sp = 1.0, 5.0
    block.step(0.0, 0.1)
    block.fresh = False
    return block


def test_the_reference_starts_at_the_measurement(block):
    assert (block.out, block.rate) == (1, 2)


def test_the_reference_and_its_rate_are_exact_whatever_the_scans(block):
    for dt in (0.1, 2.5, 0.4):
        block.step(0.0, dt)
    assert block.out == pytest.approx(5 - 4 * math.exp(-1.5))
    assert block.rate == pytest.approx(2 * math.exp(-1.5))


@pytest.mark.parametrize(("limit", "waits"), [(Limit.HELD, True), (Limit.HIGH, False)])
def test_only_an_open_loop_sends_it_back_to_the_measurement(block, limit, waits):
    block.track("out", 0.5, limit)
    block.pv = 0.6
    block.step(0.1, 0.1)
    assert (block.out == 0.6) == waits
    assert block.passed_up == {"sp": (0.5, limit)}

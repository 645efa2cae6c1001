import math

import numpy as np
import pytest

from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD
from scanrig.drivers.conditioning import Conditioner, to_raw
from scanrig.drivers.inbox import Inbox

LOOP = {"type": "int16", "raw_range": [4000, 20000], "range": [0, 150], "ne43": True}


def judge(raw, **keys):
    """Through the inbox, so that its shortcuts are held to the same rules."""
    tag = TagSpec(input="skid", **keys)
    inbox = Inbox(DeviceSpec(url="modbus://127.0.0.1"), {"x": tag})
    inbox.deliver({"x": (raw, GOOD)}, 0.0)
    [reading] = inbox.take()
    assert reading.quality == Conditioner(tag).accept(raw, GOOD, 0.0)[1]
    return reading.value, reading.quality.level


def test_scaling_works_both_ways_and_hits_the_ends_of_the_range():
    assert judge(372.0, scale=0.1, offset=-10) == (pytest.approx(27.2), "good")
    assert [judge(raw, **LOOP)[0] for raw in (4000.0, 12000.0, 20000.0)] == [0, 75, 150]
    assert to_raw(TagSpec(**LOOP), 75.0) == 12000


@pytest.mark.parametrize(
    ("raw", "keys"),
    [
        (2147483648.0, {"type": "uint32", "invalid": [0x8000_0000], "scale": 0.1}),
        (float(np.float32(-999.9)), {"type": "float32", "invalid": [-999.9]}),
        (np.array([1.0, -32768.0]), {"type": "int16", "length": 2, "invalid": [-32768]}),
        (math.nan, {}),
        (math.inf, {}),
        (1e308, {"scale": 10}),
    ],
)
def test_a_sentinel_or_a_number_that_is_not_finite_is_bad(raw, keys):
    assert judge(raw, **keys)[1] == "bad"


@pytest.mark.parametrize(
    ("level", "currents"),
    [
        ("bad", [0, 3600, 3700, 20750, 21000]),
        ("uncertain", [3701, 3800, 20500, 20749]),
        ("good", [3801, 20499]),
    ],
)
def test_ne43_tells_a_failure_from_saturation(level, currents):
    assert {judge(float(raw), **LOOP)[1] for raw in currents} == {level}


@pytest.mark.parametrize("ends", [(0, 27648), (27648, 0), (0, 4095), (0, 250), (3277, 16384)])
def test_no_cards_rounding_turns_a_failure_current_into_a_measurement(ends):
    for current, failed in ((3.6, True), (21.0, True), (3.8, False), (20.5, False)):
        raw = round(ends[0] + (ends[1] - ends[0]) * (current - 4) / 16)
        assert (judge(float(raw), **LOOP | {"raw_range": ends})[1] == "bad") == failed


def test_a_value_is_stuck_until_it_leaves_its_band():
    conditioner = Conditioner(TagSpec(stuck_after="10s", stuck_band=0.1))
    samples = [(0, 5.0), (9, 5.05), (10, 5.0), (11, 5.09), (12, 5.2)]
    levels = [conditioner.accept(raw, GOOD, now)[1].level for now, raw in samples]
    assert levels == ["good", "good", "bad", "bad", "good"]

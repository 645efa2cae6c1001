import asyncio
import random
from pathlib import Path
from time import monotonic

import pytest

from scanrig.drivers.cadence import Lead
from scanrig.drivers.links import Links
from tests.drivers.bench import in_a_loop, project_of, until
from tests.peers.faulty_modbus import FaultyDevice


def late_polls(replies, period):
    lead, late = Lead(), []
    for number, took in enumerate(replies):
        if number and took > lead.seconds(period):
            late.append(number)
        lead.note(took)
    return late, lead.seconds(period)


@pytest.mark.parametrize("period", [0.1, 1.0])
def test_a_fast_device_is_polled_in_the_last_twentieth_of_the_period(period):
    late, lead = late_polls([0.001] * 50, period)
    assert not late and lead < period / 20


def test_a_jittery_device_is_in_time_for_99_scans_in_100():
    draw = random.Random(1)
    replies = [draw.uniform(0.001, 0.03 if draw.random() < 0.05 else 0.01) for _ in range(5000)]
    late, lead = late_polls(replies, 0.1)
    assert len(late) < 50 and lead < 0.05


def test_one_stall_leaves_the_lead_as_it_was():
    assert late_polls([0.001] * 200 + [0.5], 0.1)[1] == late_polls([0.001] * 201, 0.1)[1]


def test_a_device_that_turns_slow_is_late_three_times_and_trusted_again_once_it_recovers():
    late, lead = late_polls([0.001] * 200 + [0.2] * 50 + [0.001] * 500, 1.0)
    assert late == [200, 201, 202] and lead < 0.05


@in_a_loop
async def test_the_poll_waits_for_the_scan_that_is_announced_and_not_for_a_share_of_the_period():
    async with FaultyDevice() as device:
        tags = {"level": {"input": "skid", "register": "30001"}}
        project = project_of({"skid": {"url": device.url}}, tags, period=0.5)
        links, unit = Links(project, Path(), monotonic), device.units[1]
        await links.start()
        links.send({})
        unit.requests.clear()
        links.expect_scan((sent := monotonic()) + 0.7)
        await asyncio.sleep(0)
        await until(lambda: unit.requests)
        await links.stop(None)
    assert unit.requests[0].time >= sent + 0.65

import asyncio
import json
import os
import signal
import sys
from dataclasses import replace
from itertools import count
from pathlib import Path
from urllib.request import urlopen

import pytest

from scanrig import load
from scanrig.messaging import peer
from scanrig.messaging.children import Child
from scanrig.messaging.messages import Sample, Update
from scanrig.messaging.mirror import Mirror
from scanrig.realtime.supervisor.station_keeper import StationKeeper
from scanrig.station.requests import Ping

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it stops and watches processes")


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


def test_a_station_may_fall_behind_while_it_loads_but_not_once_it_serves(tmp_path, monkeypatch):
    monkeypatch.setattr(peer, "MAX_BACKLOG", 0)
    mirror = Mirror(load("bioreactor", settings={"station.listen": "127.0.0.1:0"}))
    holds, times = {f"tag{number}": "range" for number in range(100)}, count()

    def flood():
        """Far more than a socket holds."""
        for number in range(100):
            holds[f"tag{number}"] = f"interlock {(now := next(times))}"
            status = replace(mirror.status, holds=dict(holds), reason="x" * 50_000)
            mirror.apply(Update(mirror.epoch, [Sample(now, mirror.sample.values, {})], [], status))

    def shown(url):
        with urlopen(f"{url}/api/status") as answer:
            return json.load(answer)["holds"]

    async def scene():
        keeper = StationKeeper(mirror, tmp_path, False, lambda message: None)
        keeping = asyncio.create_task(keeper.keep())
        try:
            await until(lambda: keeper.pid)
            os.kill(first := keeper.pid, signal.SIGSTOP)
            flood()
            os.kill(first, signal.SIGCONT)
            await until(lambda: keeper._keeps_up)
            assert keeper.pid == first
            assert await asyncio.to_thread(shown, keeper.serving.urls[0]) == holds
            os.kill(first, signal.SIGSTOP)
            flood()
            await until(lambda: keeper.pid not in (first, None) and keeper._keeps_up)
            await until(lambda: keeper.serving.urls)
            assert await asyncio.to_thread(shown, keeper.serving.urls[0]) == holds
        finally:
            keeping.cancel()
            await keeper.end(0.0)

    asyncio.run(scene())


def test_a_child_is_not_blamed_for_the_time_in_which_it_waits_for_a_processor(monkeypatch):
    async def scene():
        child = await Child.start("scanrig.station.process", "station", lambda message: None)
        try:
            os.kill(child.process.pid, signal.SIGSTOP)
            with pytest.raises(TimeoutError):
                await child.ask_within(0.01, Ping())
            # Now Linux says that the child was ready to run, all the time and longer.
            looks = count(1)
            monkeypatch.setattr(Path, "read_bytes", lambda path: b"1 %d 1" % (next(looks) * 10**12))
            asyncio.get_running_loop().call_later(0.1, os.kill, child.process.pid, signal.SIGCONT)
            await child.ask_within(0.01, Ping())
            assert next(looks) > 2
        finally:
            await child.end(0.0)

    asyncio.run(scene())

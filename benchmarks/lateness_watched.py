"""Lateness with pages open and an OPC UA client subscribed to 1,000 tags, against cyclictest.

The load is the run's own, so cyclictest runs at the same time. Ten loops are scanned, and the
1,000 tags are Modbus inputs that all change in each poll.
"""

import asyncio
import multiprocessing
import os
import tempfile
from ctypes import c_int64
from pathlib import Path
from time import monotonic
from types import SimpleNamespace

from asyncua import Client, ua
from websockets.asyncio.client import connect

from benchmarks.cyclic import cyclictest, spread
from benchmarks.loops import noisy_device, write_loops
from benchmarks.real_run import RealRun, case_name, measure, priorities
from benchmarks.report import compare, interleave
from tests.programs import wait_until

LOOPS, TAGS, PAGES = 10, 1000, 3
SECONDS = {0.01: 3.0, 0.001: 1.0}


def served(url: str) -> str:
    """What the project has besides its loops."""
    lines = ['[station]\nlisten = "127.0.0.1:0"', '[scada.opcua]\nlisten = "127.0.0.1:0"']
    lines.append(f'[devices.sensors]\nurl = "{url}"\npoll = "250ms"')
    lines += [
        f'[tags.t{at}]\ninput = "sensors"\nregister = "input:{2 * at}"\ntype = "float32"'
        for at in range(TAGS)
    ]
    return "\n".join(lines)


async def clients(web: str, opcua: str, frames: c_int64, changes: c_int64) -> None:
    async def page() -> None:
        async with connect(f"ws{web.removeprefix('http')}/api/live", proxy=None) as live:
            async for _ in live:
                frames.value += 1

    def changed(*_: object) -> None:
        changes.value += 1

    client = Client(opcua, timeout=60, watchdog_intervall=60)
    client.session_timeout = 600_000
    async with client:
        index = await client.get_namespace_index("urn:scanrig")
        nodes = [client.get_node(ua.NodeId(f"t{at}", index)) for at in range(TAGS)]
        handler = SimpleNamespace(datachange_notification=changed)
        await (await client.create_subscription(100, handler)).subscribe_data_change(nodes)
        await asyncio.gather(*(page() for _ in range(PAGES)))


def watch(*arguments) -> None:
    """Browsers and a SCADA run elsewhere, so these give way to the rest."""
    os.nice(19)
    asyncio.run(clients(*arguments))


def against_cyclictest(run: RealRun, period: float, priority: int | None) -> None:
    def both() -> dict[str, float]:
        peer: list[float] = []
        ours = run.during(lambda: peer.extend(cyclictest(period, SECONDS[period], priority)))
        return {"ours": spread(ours.lateness)["p99"], "peer": spread(peer)["p99"]}

    run.reload(period, priority)
    (p99,) = interleave(both)
    name = f"watched, at {case_name(period, priority)}: p99"
    compare(name, p99["ours"], p99["peer"], "µs", 1.5)


def main() -> None:
    policies, context = priorities(), multiprocessing.get_context("spawn")
    frames, changes = context.Value("q", lock=False), context.Value("q", lock=False)

    def cases(run: RealRun) -> None:
        wait_until(lambda: len(run.status()["urls"]) == 2, 120)
        urls = sorted(run.status()["urls"])
        watchers = context.Process(target=watch, args=(*urls, frames, changes))
        watchers.start()
        try:
            wait_until(lambda: frames.value and changes.value > TAGS, 120)
            began, before = monotonic(), (frames.value, changes.value)
            for period in SECONDS:
                for priority in policies:
                    against_cyclictest(run, period, priority)
            assert watchers.is_alive()
        finally:
            watchers.kill()
            watchers.join()
        seconds = monotonic() - began
        print(f"  {(frames.value - before[0]) / seconds:.0f} frames a second to {PAGES} pages")
        print(f"  {(changes.value - before[1]) / seconds:.0f} changes a second over OPC UA")

    with (
        tempfile.TemporaryDirectory() as folder,
        noisy_device(LOOPS) as url,
        noisy_device(TAGS) as sensors,
    ):
        measure(write_loops(Path(folder), LOOPS, 0.01, url, served(sensors)), cases)


if __name__ == "__main__":
    main()

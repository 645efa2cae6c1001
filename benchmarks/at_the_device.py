"""`scanrig run` at 10 ms as its device sees it: drift, and the time from an input to its output."""

import asyncio
import json
import random
import tempfile
from bisect import bisect_left
from pathlib import Path
from statistics import median
from struct import pack, unpack
from time import monotonic

from benchmarks.cyclic import cyclictest, spread
from benchmarks.report import ROUNDS, verdict
from tests.peers.faulty_modbus import FaultyDevice, Unit
from tests.processes import scanrig

PERIOD, SECONDS = 0.01, 60
TURN = 5.0
PROJECT = """
format = 1
name = "echo"
tasks.control.period = {period}
devices.io.url = "{url}"
tags.x = {{ input = "io", register = "30001", type = "float32" }}
tags.y = {{ output = "io", register = "40001", type = "float32", safe = -1 }}

[blocks.echo]
type = "formula"
inputs.x = "x"
outputs.out = "y"
params.expr = "x"
"""


def writes(unit: Unit) -> list[tuple[float, float]]:
    """The value and the time of each."""
    return [(unpack(">f", pack(">2H", *it.values))[0], it.time) for it in unit.asked(16)]


async def responses(unit: Unit, first: int) -> list[float]:
    """The input counts up at random times. Gives the µs until a write shows each count or more."""
    changes, end = [], monotonic() + TURN
    while monotonic() < end:
        await asyncio.sleep(random.uniform(0, PERIOD))
        changes.append((first + len(changes), monotonic()))
        unit.put("input", 0, ">f", changes[-1][0])
    await asyncio.sleep(0.5)
    seen = writes(unit)
    return [1e6 * (seen[bisect_left(seen, (count,))][1] - time) for count, time in changes]


async def observe(folder: Path) -> None:
    async with FaultyDevice() as device:
        unit, path = device.units[1], folder / "echo.toml"
        unit.requests = []
        path.write_text(PROJECT.format(period=PERIOD, url=device.url), "utf-8")
        command = ("run", path, "--for", SECONDS, "--json")
        running = asyncio.create_task(asyncio.to_thread(scanrig, *command))
        while not unit.asked(16) and not running.done():  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        ours, machine = [], []
        for turn in range(ROUNDS):
            machine.append(spread(await asyncio.to_thread(cyclictest, PERIOD, TURN))["p99"])
            ours.append(spread(await responses(unit, 1 + turn * 100_000))["p99"])
        task = json.loads((await running).stdout)["tasks"]["control"]

    limit = 2e6 * PERIOD + median(machine)
    verdict(
        "input change to output write at 10 ms: p99",
        f"{median(ours) / 1000:.2f} ms",
        f"≤ {limit / 1000:.2f} ms",
        median(ours) <= limit,
    )
    # The first write follows the first scan, and the safe one the deadline after the last.
    seen = writes(unit)
    assert seen[-1][0] == -1
    periods, counted = (seen[-1][1] - seen[0][1]) / PERIOD, task["scans"] + task["overruns"]
    verdict(
        f"drift over {SECONDS} s: scans + skipped, against the clock",
        f"{task['scans']} + {task['overruns']} in {periods:.2f} periods",
        "equal",
        counted == round(periods),
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(observe(Path(folder)))


if __name__ == "__main__":
    main()

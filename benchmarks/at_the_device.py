"""`scanrig run` as its device sees it: the time from an input to its output, and drift.

The device answers each read with that read's number, and the controller writes it back. So the
reaction is known for a change at any instant: it lasts until the first write of a later read.

The peer works as OpenPLC does, in a few lines: it polls every millisecond, beside a scan that
keeps its own time.
"""

import asyncio
import json
import multiprocessing
import random
import socket
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from struct import pack, unpack
from time import monotonic

import numpy as np

from benchmarks.cyclic import spread
from benchmarks.report import ROUNDS, verdict
from tests.peers.faulty_modbus import FaultyDevice, Unit
from tests.processes import scanrig

FAST, TURN = 0.01, 5.0
WARM_UP = 5.0
"""Seconds in which the station starts, and the polls that it held up are forgotten."""
JITTERY_SCANS = 400
READ, WRITE = 4, 16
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


@dataclass
class Counting(Unit):
    jittery: bool = False
    """It takes 1 to 10 ms for a reply, and for one in twenty up to 30 ms."""
    reads: list = field(default_factory=list)

    def carry_out(self, pdu: bytes, fault: str | None) -> bytes:
        if pdu[0] == READ:
            self.put("input", 0, ">f", len(self.reads))
            self.reads.append(monotonic())
        if self.jittery:
            self.delay = random.uniform(0.001, 0.03 if random.random() < 0.05 else 0.01)
        return super().carry_out(pdu, fault)

    def writes(self) -> list[tuple[float, float]]:
        """The value and the time of each."""
        return [(unpack(">f", pack(">2H", *it.values))[0], it.time) for it in self.asked(WRITE)]

    def reactions(self) -> dict[str, float]:
        """In ms, over evenly spread instants."""
        numbers, written = np.array([it for it in self.writes() if it[0] >= 0]).T
        read = np.array(self.reads)[numbers.astype(int)]
        changes = np.linspace(written[0] + WARM_UP, read[-1], 100_000)
        return spread(1000 * (written[np.searchsorted(read, changes)] - changes))


def poll_and_scan(port: int, seconds: float) -> None:
    with socket.create_connection(("127.0.0.1", port)) as line:
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        def ask(pdu: bytes) -> bytes:
            line.sendall(pack(">IHB", 0, len(pdu) + 1, 1) + pdu)
            return line.recv(256)

        deadline = monotonic()
        end, output, sampled = deadline + seconds, b"", bytes(4)
        while monotonic() < end:
            if monotonic() >= deadline:
                deadline, output = deadline + FAST, sampled
            sampled = ask(pack(">BHH", READ, 0, 2))[-4:]
            ask(pack(">BHHB", WRITE, 0, 2, 4) + output)
            time.sleep(0.001)


async def ours(period: float, seconds: float, jittery: bool = False) -> tuple[Counting, dict]:
    """The device after a run, and the run's own count of its scans."""
    async with FaultyDevice() as device:
        unit = device.units[1] = Counting(jittery=jittery, requests=[])
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "echo.toml")
            text = PROJECT.format(period=period, url=device.url)
            await asyncio.to_thread(path.write_text, text, "utf-8")
            done = await asyncio.to_thread(scanrig, "run", path, "--for", seconds, "--json")
    return unit, json.loads(done.stdout)["tasks"]["control"]


async def peer(seconds: float) -> Counting:
    async with FaultyDevice() as device:
        unit = device.units[1] = Counting(requests=[])
        process = multiprocessing.get_context("spawn").Process(
            target=poll_and_scan, args=(device.port, seconds)
        )
        process.start()
        await asyncio.to_thread(process.join)
    return unit


async def at_ten_milliseconds() -> None:
    own, theirs, drift = [], [], []
    for _ in range(ROUNDS):
        unit, task = await ours(FAST, WARM_UP + TURN)
        own.append(unit.reactions())
        theirs.append((await peer(WARM_UP + TURN)).reactions())
        # The first write follows the first scan, and the safe one the deadline after the last.
        seen = unit.writes()
        assert seen[-1][0] == -1
        drift.append((seen[-1][1] - seen[0][1]) / FAST - task["scans"] - task["overruns"])
    for figure, limit in (("p50", 6.3), ("p99", 11.8)):
        mine, other = (median(it[figure] for it in runs) for runs in (own, theirs))
        shown = f"{mine:.2f} against {other:.2f} ms: {mine / other:.2f}×"
        verdict(f"reaction at 10 ms: {figure}", shown, f"≤ {limit} ms", mine <= limit)
    off = median(drift)
    verdict("periods on the device's clock, less the scans", f"{off:.2f}", "0", round(off) == 0)


async def at_slow_periods() -> None:
    runs = await asyncio.gather(
        ours(0.1, 30), ours(1.0, 30), ours(0.1, 0.1 * JITTERY_SCANS, jittery=True)
    )
    for period, (unit, _) in zip((0.1, 1.0), runs, strict=False):
        share = unit.reactions()["p50"] / 1000 / period
        verdict(f"reaction at {period:g} s: p50", f"{share:.3f} periods", "≤ 0.55", share <= 0.55)
    # A scan is in time if it writes the number of the last read that began before it.
    unit = runs[-1][0]
    seen = unit.writes()[:-1]
    late = sum(number != np.searchsorted(unit.reads, at) - 1 for number, at in seen)
    shown = f"{late} of {len(seen)}; p50 {unit.reactions()['p50'] / 100:.2f} periods"
    verdict("late polls of a jittery device at 0.1 s", shown, "≤ 1 %", late <= len(seen) / 100)


def main() -> None:
    asyncio.run(at_ten_milliseconds())
    asyncio.run(at_slow_periods())


if __name__ == "__main__":
    main()

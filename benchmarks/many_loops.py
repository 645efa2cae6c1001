"""`scanrig run` with 10,000 loops at 1 s against 1,000: its start, memory, scan and commands."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import psutil

from benchmarks.footprint import footprint
from benchmarks.loops import PER_DEVICE, noisy_device, write_loops
from benchmarks.report import compare, verdict
from scanrig.realtime.supervisor import channel
from tests.processes import running, scanrig
from tests.programs import free_port, wait_until
from tests.station.web.stations import Client

FEW, MANY = 1000, 10_000
MOST_GROWTH = 12
LONGEST_COMMAND = 0.5
"""Seconds, for the median."""
TRIES = 7
"""Of each command, at instants that are spread over the period."""


def seconds_of(command: Callable[[int], object]) -> list[float]:
    times = []
    for number in range(TRIES):
        time.sleep((number / TRIES - time.monotonic()) % 1.0)
        began = time.monotonic()
        command(number)
        times.append(time.monotonic() - began)
    return times


def run(loops: int, url: str) -> tuple[dict[str, float], dict[str, list[float]]]:
    """The run's figures, and the seconds that each kind of command took."""
    listen = f"127.0.0.1:{free_port()}"
    with tempfile.TemporaryDirectory() as folder:
        path = write_loops(Path(folder), loops, 1.0, url, f'[station]\nlisten = "{listen}"')
        began = time.monotonic()
        with running("run", path) as process, Client(f"http://{listen}") as client:

            def ask(what: str, **details: str) -> dict:
                return channel.ask(path.with_suffix(".state"), {"ask": what, **details})

            process.wait_for("http://")
            wait_until(lambda: client.read(f"tags/out{loops - 1}")["quality"] == "good", 120)
            figures = {"start": time.monotonic() - began}
            processes = [psutil.Process(process.pid), *process.children()]
            figures["work"] = sum(sum(it.cpu_times()[:2]) for it in processes)
            commands: dict[str, Callable[[int], object]] = {
                "scanrig get": lambda _: scanrig("get", path, "sp0"),
                "scanrig set": lambda number: scanrig("set", path, "sp0", 40 + number),
                "a set over HTTP": lambda number: client.put(
                    "/api/tags/sp0", json={"value": 50 + number}
                ).raise_for_status(),
            }
            times = {name: seconds_of(it) for name, it in commands.items()} if loops > FEW else {}
            wait_until(lambda: time.monotonic() - began > figures["start"] + 10)
            figures["memory"] = footprint(processes)["all"]
            status = ask("status")
            assert not times or ask("get", name="sp0")["value"] == 49 + TRIES
            assert len(client.read("project")["blocks"]) == loops
            figures["scan"] = status["tasks"]["control"]["scan_us"]["p50"] / 1000
            figures["overruns"] = status["tasks"]["control"]["overruns"]
            figures["failures"] = sum(map(process.log.count, ("station down", "control failed")))
    return figures, times


def main() -> None:
    with noisy_device(PER_DEVICE, MANY // PER_DEVICE) as url:
        (few, _), (many, times) = run(FEW, url), run(MANY, url)
    for figure, what, unit in (
        ("start", "start, until a page shows a confirmed output", "s"),
        ("work", "start, in CPU time", "s"),
        ("memory", "memory", "MB"),
        ("scan", "median scan", "ms"),
    ):
        compare(f"10,000 loops against 1,000: {what}", many[figure], few[figure], unit, MOST_GROWTH)
    for name, each in times.items():
        shown = f"{median(each):.2f} s; the longest {max(each):.2f} s"
        held = median(each) < LONGEST_COMMAND
        verdict(f"10,000 loops: {name}", shown, f"< {LONGEST_COMMAND} s", held)
    shown = f"{many['failures']:g} restarts, {many['overruns']:g} overruns"
    verdict("10,000 loops: staying up", shown, "none", not many["failures"] + many["overruns"])


if __name__ == "__main__":
    main()

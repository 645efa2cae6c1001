"""What 20 open pages, one of them stalled, cost the scan of `scanrig run` at a 100 ms period."""

import json
import multiprocessing
import os
import re
import signal
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

from websockets.sync.client import connect

from benchmarks.report import interleave, verdict
from tests.processes import running
from tests.programs import free_port
from tests.station.web.stations import Client, stalled

PAGES = 20
SECONDS = 20.0
TREND_EVERY = 10.0
"""Seconds. An overview reads its trend anew every 45 s, or every 15 s on its shortest span."""


def page(url: str, place: int) -> int:
    """Ask for what an overview asks for, and give the number of frames."""
    frames, began = 0, time.monotonic()
    next_trend = began + TREND_EVERY * place / PAGES
    with Client(url) as client, connect(client.live, proxy=None) as live:
        client.read("project")
        while time.monotonic() - began < SECONDS:
            live.recv(10)
            frames += 1
            if time.monotonic() > next_trend:
                client.read("trend", tag=["core_temp", "setpoint", "jacket_temp", "valve"])
                next_trend += TREND_EVERY
    return frames


def pages(url: str) -> int:
    """The fewest frames that a page got. Browsers run elsewhere, so these give way to the rest."""
    os.nice(19)
    with stalled(url), ThreadPoolExecutor(PAGES - 1) as threads:
        return min(threads.map(partial(page, url), range(PAGES - 1)))


def run(device: str, with_pages: bool) -> dict[str, float]:
    settings = (device, "tasks.control.period=100ms", "station.listen=127.0.0.1:0")
    options = [f"--set={setting}" for setting in settings]
    with (
        tempfile.TemporaryDirectory() as state,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as browsers,
    ):
        # So that the imports of the pages' process are over before the first scan.
        browsers.submit(int).result()
        with running("run", "bioreactor", "--json", "--state", state, *options) as process:
            process.wait_for("http://")
            url = re.search(r"http://[\d.:]+", process.log)[0]
            frames = browsers.submit(pages, url).result() if with_pages else time.sleep(SECONDS)
            process.end(signal.SIGINT)
            task = json.loads(process.output.splitlines()[-1])["tasks"]["control"]
    return {**task["lateness_us"], "overruns": task["overruns"], "frames": frames or 0}


def main() -> None:
    port, overruns = free_port(), []
    device = f"devices.reactor.url=modbus://127.0.0.1:{port}"

    def watched() -> dict[str, float]:
        figures = run(device, with_pages=True)
        overruns.append(figures["overruns"])
        return figures

    with running("serve", "bioreactor", "--modbus-port", port, "--opcua-port", 0) as plant:
        plant.wait_for("Serving")
        ours, alone = interleave(watched, partial(run, device, with_pages=False))
    verdict(
        f"median lateness, {PAGES} pages against none",
        f"{ours['p50']:.4g} against {alone['p50']:.4g} µs",
        "+10 % or 20 µs",
        ours["p50"] <= max(1.1 * alone["p50"], alone["p50"] + 20),
    )
    verdict(
        f"overruns in all runs with {PAGES} pages", f"{sum(overruns):g}", "0", not any(overruns)
    )
    rate = ours["frames"] / SECONDS
    verdict("frames to the slowest live page", f"{rate:.1f} a second", "≥ 1", rate >= 1)


if __name__ == "__main__":
    main()

"""Lateness of ten loops over Modbus, with historian and recording, against cyclictest.

cyclictest has the machine to itself in its turns. Ours share it with the device, the supervisor
and the station.
"""

import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.cyclic import cyclictest, spread
from benchmarks.loops import noisy_device, write_loops
from benchmarks.real_run import RealRun, case_name, measure, priorities
from benchmarks.report import compare, interleave, verdict
from scanrig.realtime.control.spin import Spin

LOOPS = 10
SECONDS = {0.01: 3.0, 0.001: 1.0}
"""The length of one turn at each period."""


def against_cyclictest(run: RealRun, period: float, priority: int | None) -> None:
    def ours(seconds: float, *settings: str) -> dict[str, float]:
        run.reload(period, priority, *settings)
        return spread(run.during(partial(time.sleep, seconds)).lateness)

    def peer() -> dict[str, float]:
        with run.paused():
            return spread(cyclictest(period, SECONDS[period], priority))

    usual, unspun, theirs = interleave(
        partial(ours, SECONDS[period]), partial(ours, 1.0, "runtime.spin=0"), peer
    )
    name = f"lateness at {case_name(period, priority)}"
    compare(f"{name}: median", usual["p50"], theirs["p50"], "µs", 1)
    compare(f"{name}: p99", usual["p99"], theirs["p99"], "µs", 1.5)
    print(f"  with spin = 0: median {unspun['p50']:.0f} µs, p99 {unspun['p99']:.0f} µs")


def cost_of_spinning() -> None:
    """The time from each wake-up to its deadline, as a share of the period."""
    spin, period, spun, scans = Spin(None), 10_000_000, 0, 300
    start = time.monotonic_ns()
    for deadline in range(start + period, start + period * (scans + 1), period):
        time.sleep(max(deadline - spin.lead - time.monotonic_ns(), 0) / 1e9)
        spun += max(deadline - time.monotonic_ns(), 0)
        spin.until(deadline)
    share = 100 * spun / (scans * period)
    verdict("spinning at 10 ms", f"{share:.2f} % of a processor", "< 1 %", share < 1)


def main() -> None:
    policies = priorities()

    def cases(run: RealRun) -> None:
        for period in SECONDS:
            for priority in policies:
                against_cyclictest(run, period, priority)

    with tempfile.TemporaryDirectory() as folder, noisy_device(LOOPS) as url:
        measure(write_loops(Path(folder), LOOPS, 0.01, url), cases)
    cost_of_spinning()


if __name__ == "__main__":
    main()

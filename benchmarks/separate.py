"""Lateness of ten loops at 10 ms beside a separate task that toils for 2 s, hangs or crashes.

One real run takes turns, by reloads, between the loops alone and each of the three. Each turn
includes the worker's start, and beside the hang and the crash its end and its successor too.
"""

import shutil
import tempfile
import time
from pathlib import Path

from benchmarks.cyclic import spread
from benchmarks.loops import noisy_device, write_loops
from benchmarks.real_run import RealRun, case_name, measure, priorities
from benchmarks.report import compare
from tests.core import heavy
from tests.programs import wait_until

LOOPS, PERIOD = 10, 0.01
ROUNDS, SECONDS = 3, 2.8
MOODS = {"toils": heavy.TOILS, "hangs": heavy.HANGS, "crashes": heavy.CRASHES}


def beside(name: str) -> list[str]:
    """The settings that add the separate task of this name."""
    limit = 0.5 if name == "hangs" else 10
    return [
        f"tasks.{name}={{ period = 0.1, separate = true, restart_after = {limit} }}",
        f'blocks.{name}={{ type = "heavy:Optimiser", task = "{name}" }}',
        f"blocks.{name}.inputs.mood={MOODS[name]}",
        *(f"blocks.loop{at}.task=control" for at in range(LOOPS)),
    ]


def turn(run: RealRun, priority: int | None, name: str) -> list[float]:
    """The lateness of the fast task's scans, in µs. With no name it runs alone."""

    def misbehave() -> None:
        time.sleep(SECONDS)
        if name:
            state = "late" if name == "toils" else "down"
            wait_until(lambda: run.status()["separate"][name]["state"] == state, 60)

    run.reload(PERIOD, priority, *(beside(name) if name else ()))
    return run.during(misbehave).lateness


def against_itself(run: RealRun, priority: int | None) -> None:
    found: dict[str, list[float]] = {name: [] for name in ("", *MOODS)}
    for _ in range(ROUNDS):
        for name, lateness in found.items():
            lateness += turn(run, priority, name)
    alone = spread(found[""])
    for name in MOODS:
        for figure, ours in spread(found[name]).items():
            title = f"{case_name(PERIOD, priority)}, beside a block that {name}: {figure}"
            compare(title, ours, alone[figure], "µs", 1.2)


def main() -> None:
    policies = priorities()

    def cases(run: RealRun) -> None:
        for priority in policies:
            against_itself(run, priority)

    with tempfile.TemporaryDirectory() as folder, noisy_device(LOOPS) as url:
        shutil.copy(heavy.__file__, folder)
        measure(write_loops(Path(folder), LOOPS, PERIOD, url), cases)


if __name__ == "__main__":
    main()

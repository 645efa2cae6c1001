"""Whether the reports, keyframes and reloads of large projects fit between two scans."""

import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.loops import PER_DEVICE, noisy_device, write_loops
from benchmarks.real_run import RealRun, measure
from benchmarks.report import verdict

# Loops, their period, and how many reloads are tried. A loop has three tags.
CASES = ((333, 0.01, 0), (1000, 0.1, 3), (10_000, 1.0, 1))
SECONDS = 5.0


def overruns(loops: int, period: float, reloads: int, run: RealRun) -> None:
    def reload() -> None:
        for edit in range(reloads):
            run.reload(period, None, f"blocks.loop0.params.kp={3 + edit}")
        time.sleep(2 * period)

    works = {"reports": partial(time.sleep, SECONDS)} | ({"reloads": reload} if reloads else {})
    for name, work in works.items():
        skipped, lateness, took = run.during(work)
        verdict(
            f"{loops:,} loops at {period * 1000:g} ms: overruns from {name}",
            f"{skipped} in {len(took)}, at most {max(lateness) / 1000:.1f} ms late",
            "0",
            not skipped,
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, noisy_device(PER_DEVICE) as url:
        for case in CASES:
            measure(write_loops(Path(folder), *case[:2], url), partial(overruns, *case))


if __name__ == "__main__":
    main()

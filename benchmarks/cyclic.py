"""The peer of the wall-clock benchmarks: cyclictest, from Debian's rt-tests."""

import shutil
import subprocess
import sys

import numpy as np


def cyclictest(period: float, seconds: float, priority: int | None = None) -> list[float]:
    """The lateness of each of its wake-ups, in µs."""
    if not shutil.which("cyclictest"):
        sys.exit("cyclictest is missing; install rt-tests")
    policy = [f"--priority={priority}"] if priority else ["--policy=other"]
    loops = [f"--interval={round(period * 1e6)}", f"--loops={round(seconds / period)}"]
    # Without --default-system it would keep the processors out of their sleep states.
    command = ["cyclictest", "--default-system", "--distance=0", "--verbose", *policy, *loops]
    done = subprocess.run(command, capture_output=True, text=True)
    rows = [line.split(":") for line in done.stdout.splitlines()]
    found = [float(row[2]) for row in rows if len(row) == 3 and row[0].strip() == "0"]
    if not found:
        sys.exit(f"cyclictest failed: {done.stderr.strip()}")
    return found


def spread(lateness: list[float]) -> dict[str, float]:
    """The median and the 99th percentile."""
    p50, p99 = np.percentile(lateness, [50, 99])
    return {"p50": p50, "p99": p99}

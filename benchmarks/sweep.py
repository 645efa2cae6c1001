"""A sweep of 200 runs on two workers, against the same on one. It needs two idle cores."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.report import interleave, verdict

RUNS = 200
LEAST_GAIN = 1.7


def _sweep(workers: int, tables: set[bytes]) -> dict[str, float]:
    """The whole command is timed, with the start of its processes."""
    command = [sys.executable, "-m", "scanrig", "sweep", "bioreactor/test-load", "--csv", "all.csv"]
    command += ["--random", "plant.params.mass=uniform(35, 45)"]
    command += ["--runs", str(RUNS), "--workers", str(workers)]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        seconds = time.perf_counter() - began
        if f"of {RUNS} runs passed" not in done.stdout or "ERROR" in done.stdout:
            sys.exit(done.stdout + done.stderr)
        tables.add(Path(folder, "all.csv").read_bytes())
    return {"seconds": seconds}


def main() -> None:
    """Print the gain, and whether every sweep gave the same table."""
    tables: set[bytes] = set()
    rounds = interleave(lambda: _sweep(1, tables), lambda: _sweep(2, tables))
    one, two = (figures["seconds"] for figures in rounds)
    figure = f"{two:.3g} against {one:.3g} s: {one / two:.3g}× as fast"
    name = f"Sweep of {RUNS} runs, two workers against one"
    verdict(name, figure, f"≥ {LEAST_GAIN}×", one / two >= LEAST_GAIN)
    verdict("Sweep, different tables among the rounds", str(len(tables)), "1", len(tables) == 1)


if __name__ == "__main__":
    main()

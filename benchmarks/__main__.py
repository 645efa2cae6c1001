"""`python -m benchmarks [NAME…]`: run every benchmark, or those named, each in its own process."""

import os
import platform
import subprocess
import sys
from pathlib import Path
from time import monotonic

import psutil

FOLDER = Path(__file__).parent


def names() -> list[str]:
    """The modules that have a `main`."""
    paths = sorted(FOLDER.glob("[!_]*.py"))
    return [path.stem for path in paths if "\ndef main(" in path.read_text("utf-8")]


def machine() -> str:
    """What the figures depend on, and how busy it is."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{models[0] if models else platform.machine()}, {os.cpu_count()} processors, "
        f"{psutil.virtual_memory().total / 2**30:.1f} GiB, "
        f"{platform.system()} {platform.release()}, Python {platform.python_version()}, "
        f"load {psutil.getloadavg()[0]:.1f}"
    )


def main() -> int:
    """A missed target is a result. Only a benchmark that breaks fails the command."""
    known = names()
    chosen = sys.argv[1:] or known
    if unknown := [name for name in chosen if name not in known]:
        print(f'no benchmark "{unknown[0]}"; choose from {", ".join(known)}', file=sys.stderr)
        return 2
    print(machine(), flush=True)
    environment = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | dict(os.environ)
    broken = []
    for name in chosen:
        print(f"\n{name}", flush=True)
        began, command = monotonic(), [sys.executable, "-m", f"benchmarks.{name}"]
        if subprocess.run(command, cwd=FOLDER.parent, env=environment).returncode:
            broken.append(name)
        print(f"({monotonic() - began:.0f} s)", flush=True)
    if broken:
        print(f"\nThese did not run to their end: {', '.join(broken)}", file=sys.stderr)
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())

"""24 units against 24 times the one project that they are made of: scan time and load time.

Both are in CPU time, so that the ratios hold on a busy machine too.
"""

import gc
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import process_time

import scanrig
from benchmarks.report import compare, interleave
from scanrig.core.scan import scan
from scanrig.simulation.field import MemoryField
from scanrig.simulation.rig import Rig

TEMPLATE = "fermenter"
UNITS, SCANS, AT_MOST = 24, 60, 1.2


def write_hall(folder: Path) -> Path:
    """Each unit's devices are on a port of their own."""
    lines = ["format = 1", 'name = "hall"']
    devices = scanrig.load(TEMPLATE).spec.devices
    for number in range(1, UNITS + 1):
        lines += [f"[units.R{number}]", f'template = "{TEMPLATE}"']
        lines += [f'set.devices.{it}.url = "modbus://127.0.0.1:{6000 + number}"' for it in devices]
    path = folder / "hall.toml"
    path.write_text("\n".join(lines), "utf-8")
    return path


def case(source: str | Path, copies: int) -> Callable[[], dict[str, float]]:
    """Load a project `copies` times, and scan the copies in turn. Times are in ms, for them all."""

    def run() -> dict[str, float]:
        gc.collect()
        began = process_time()
        projects = [scanrig.load(source) for _ in range(copies)]
        load, scanning, spec = process_time() - began, 0.0, projects[0].spec
        running = [(it.new_program(), MemoryField(Rig(it.spec, it.catalog, 0))) for it in projects]
        for now in (count * spec.period for count in range(SCANS)):
            sampled = [field.sample(now, [])[0] for _, field in running]
            for (program, field), readings in zip(running, sampled, strict=True):
                began = process_time()
                outputs = scan(program, now, list(spec.tasks), readings).outputs
                scanning += process_time() - began
                field.actuate(outputs)
        return {"load": 1000 * load, "scan": 1000 * scanning / SCANS}

    return run


def main() -> None:
    """Print the ratios. One project alone stays in the processor's cache, as 24 cannot."""
    with tempfile.TemporaryDirectory() as folder:
        hall = write_hall(Path(folder))
        units, copies, one = interleave(case(hall, 1), case(TEMPLATE, UNITS), case(TEMPLATE, 1))
    for figure in ("scan", "load"):
        name = f"{figure} of {UNITS} units, against"
        compare(f"{name} {UNITS} projects", units[figure], copies[figure], "ms", AT_MOST)
        compare(f"{name} {UNITS} × one alone", units[figure], UNITS * one[figure], "ms", AT_MOST)


if __name__ == "__main__":
    main()

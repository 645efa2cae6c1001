"""A scan of 1,000 `pid` blocks against simple-pid, and 10,000 blocks against 1,000, in CPU time."""

import gc
import multiprocessing
import random
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from time import process_time

import psutil
from simple_pid import PID

from benchmarks.loops import write_loops
from benchmarks.report import compare, interleave
from scanrig.core.program import Program
from scanrig.core.scan import scan
from scanrig.core.values import GOOD, Reading
from scanrig.project.loading import load

PERIOD = 0.1
SCANS = 20


def measurements(loops: int) -> list[float]:
    chance = random.Random(loops)
    return [chance.gauss(50, 1) for _ in range(loops)]


def scans(program: Program) -> dict[str, float]:
    """Steps 1 to 6, with a new reading of every input."""
    names = [name for name, tag in program.project.tags.items() if tag.input]
    values, times = measurements(len(names)), []
    for _ in range(SCANS):
        now = (program.now or 0.0) + PERIOD
        values.reverse()
        readings = [Reading(*pair, GOOD, now) for pair in zip(names, values, strict=True)]
        began = process_time()
        outputs = scan(program, now, ("control",), readings).outputs
        times.append(process_time() - began)
    assert all(0 < value < 100 for value in outputs.values())
    return {"scan": 1e3 * median(times)}


def steps(program: Program) -> dict[str, float]:
    """µs for a block's step when it has to be fetched from memory, and when it is in the cache."""
    runners, now = program.tasks["control"].runners, program.now

    def each(times: range) -> float:
        began = process_time()
        for runner in runners:
            for _ in times:
                runner.run(now + PERIOD / 2, PERIOD / 2)
        return 1e6 * (process_time() - began) / len(runners)

    once, five_times = (median(each(range(count)) for _ in range(5)) for count in (1, 5))
    return {"first step": once, "repeated step": (five_times - once) / 4}


def bare(loops: int) -> dict[str, float]:
    """The same gains and limits. It is told the time step, which spares it most of its clock."""
    options = {"sample_time": None, "output_limits": (0, 100), "starting_output": 50}
    pids = [PID(2.0, 0.02, 0.02, setpoint=50.0, **options) for _ in range(loops)]
    values, times = measurements(loops), []
    for _ in range(SCANS):
        values.reverse()
        pairs = list(zip(pids, values, strict=True))
        began = process_time()
        for pid, value in pairs:
            pid(value, PERIOD)
        times.append(process_time() - began)
    return {"scan": 1e3 * median(times)}


def loaded(small: Path, path: Path) -> dict[str, float]:
    """Loading `small` first keeps imports out of the figures, where they would flatter a ratio."""
    load(small)
    gc.collect()
    process = psutil.Process()
    memory, began = process.memory_info().rss, process_time()
    program = load(path).new_program()
    figures = {"load": process_time() - began, "memory": (process.memory_info().rss - memory) / 1e6}
    gc.freeze()
    return figures | scans(program) | steps(program)


def in_a_new_process(small: Path, path: Path) -> dict[str, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(loaded, small, path).result()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, *paths = (write_loops(Path(folder), loops, PERIOD) for loops in (1, 1000, 10_000))
        program = load(paths[0]).new_program()
        gc.freeze()
        ours, peer = interleave(partial(scans, program), partial(bare, 1000))
        compare("scan of 1,000 pid blocks, against simple-pid", ours["scan"], peer["scan"], "ms", 4)
        few, many = interleave(*(partial(in_a_new_process, small, path) for path in paths))
    for figure, unit in (("scan", "ms"), ("load", "s"), ("memory", "MB")):
        compare(f"10,000 blocks against 1,000: {figure}", many[figure], few[figure], unit, 12)
    for figure in ("first step", "repeated step"):
        shown = f"{many[figure]:.2f} against {few[figure]:.2f} µs"
        print(f"{f'10,000 blocks against 1,000: the {figure} of one':<58} {shown}")


if __name__ == "__main__":
    main()

"""The memory of a one-loop `scanrig run`, as PSS over its processes, beside bare interpreters.

`python -m benchmarks.footprint OTHER/bin/scanrig` measures another release too.
"""

import os
import subprocess
import sys
import tempfile
import time
from array import array
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import psutil

from benchmarks.loops import noisy_device, write_loops
from benchmarks.report import verdict
from scanrig import RunError
from scanrig.realtime.supervisor import channel
from tests.processes import COMMAND
from tests.programs import wait_until

TARGET = 100.0
"""MB, for a run without pages."""
PAGES = '[station]\nlisten = "127.0.0.1:0"'
SCANS = 100
_PAGE = os.sysconf("SC_PAGE_SIZE")
_PRESENT_AND_OF_A_FILE = 0b101 << 61


def footprint(processes: Sequence[psutil.Process]) -> dict[str, float]:
    """Their PSS in MB as it would be with nothing else on the machine, and its two parts.

    The kernel's own figure splits a library's pages with every program that has them too, so it
    falls whenever another Python runs. Here each such page counts in full, once.
    """
    data = 0
    for process in processes:
        lines = Path(f"/proc/{process.pid}/smaps_rollup").read_text().splitlines()
        data += next(int(it.split()[1]) for it in lines if it.startswith("Pss_Anon:")) * 1024
    files = len({page for process in processes for page in _pages_of_files(process)}) * _PAGE
    return {"all": (data + files) / 1e6, "data": data / 1e6, "files": files / 1e6}


def _pages_of_files(process: psutil.Process) -> Iterator[tuple[str, int]]:
    folder = Path(f"/proc/{process.pid}")
    with (folder / "pagemap").open("rb", buffering=0) as table:
        for line in (folder / "maps").read_text().splitlines():
            span, _, offset, device, inode, *_ = line.split()
            if inode != "0":
                first, end = (int(address, 16) // _PAGE for address in span.split("-"))
                entries = array("Q", os.pread(table.fileno(), 8 * (end - first), 8 * first))
                for place, entry in enumerate(entries, int(offset, 16) // _PAGE):
                    if entry & _PRESENT_AND_OF_A_FILE == _PRESENT_AND_OF_A_FILE:
                        yield f"{device} {inode}", place


def of_a_run(command: Sequence[str], url: str, more: str = "") -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = write_loops(Path(folder), 1, 0.1, url, more)

        def is_under_way() -> bool:
            time.sleep(0.5)
            try:
                status = channel.ask(path.with_suffix(".state"), {"ask": "status"})
            except RunError:
                return False
            scans = status["tasks"].get("control", {}).get("scans", 0)
            return scans >= SCANS and bool(status["urls"]) == bool(more)

        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with psutil.Popen([*command, "run", str(path)], **quiet) as run:
            try:
                wait_until(is_under_way, 120)
                return footprint([run, *run.children(recursive=True)])
            finally:
                run.terminate()


def of_bare_interpreters(count: int) -> dict[str, float]:
    command = [sys.executable, "-c", "print(flush=True); open(0).read()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with ExitStack() as started:
        processes = [started.enter_context(psutil.Popen(command, **pipes)) for _ in range(count)]
        for process in processes:
            process.stdout.readline()
        return footprint(processes)


def main() -> None:
    with noisy_device(1) as url:
        ours = of_a_run(COMMAND, url)
        others = {"the same with pages": of_a_run(COMMAND, url, PAGES)}
        for other in sys.argv[1:]:
            others[other] = of_a_run([other], url)
            others[f"{other} with pages"] = of_a_run([other], url, PAGES)
    others["three bare interpreters"] = of_bare_interpreters(3)
    shown = "{all:.1f} MB: {data:.1f} of data, {files:.1f} of files".format_map
    verdict("memory of a one-loop run", shown(ours), f"≤ {TARGET:g} MB", ours["all"] <= TARGET)
    for name, figures in others.items():
        print(f"{name:<58} {shown(figures)}")


if __name__ == "__main__":
    main()

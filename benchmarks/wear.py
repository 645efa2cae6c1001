"""What a run writes to its disk in a day, against its raw values appended to a plain file.

Bytes are the `write_bytes` of all of a real `scanrig run`'s processes: whole pages, without the
file system's own journal. strace counts the flushes. A minute of that run holds all that happens in
each scan and in each minute. What comes more seldom is added to its bytes: the history's blocks,
checkpoints and pruning and the recording's segments, measured in virtual time through the real
writers, and the run's state file once for each `CHECKPOINT`.

`python -m benchmarks.wear 900` watches the real runs for 900 s instead, and adds nothing.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

import scanrig
from benchmarks.loops import noisy_device, write_loops
from benchmarks.report import verdict
from benchmarks.virtual_run import EPOCH, Scan, noisy_scans, simulated_scans
from scanrig.core.errors import RunError
from scanrig.core.schema.history import HistorySpec
from scanrig.messaging.watcher import sample_of
from scanrig.project.loading import Project
from scanrig.realtime.supervisor import channel
from scanrig.realtime.supervisor.memory import CHECKPOINT
from scanrig.realtime.supervisor.state_file import CURRENT
from scanrig.records.condenser import Condenser
from scanrig.records.history import History
from scanrig.records.recording.writer import RecordingWriter
from scanrig.records.store import Store
from tests.programs import free_port, wait_until

MINUTE, DAY, GB, PAGE = 60, 86400, 1e9, 4096
SETTLE = 8.0
SCANRIG = str(Path(sys.executable).with_name("scanrig"))
# /tmp is in RAM on many systems, and nothing that is written there counts.
ON_DISK = "/var/tmp"
_FLUSH = re.compile(r"^\d+ +([\d.]+) f(?:data)?sync\(\d+<([^>]*)>", re.MULTILINE)


class Case(NamedTuple):
    name: str
    source: str
    scans: Callable[[Project, float], Iterator[Scan]]
    filling: float
    """Virtual seconds in which the history reaches `history_size`."""
    measured: float
    """Those that follow, while its oldest values make way. They span a whole number of blocks."""
    history_size: int
    has_batch: bool
    most_gb: float


class WatchedRun:
    """A real `scanrig run`, whose writes are counted from `begin` to `end`."""

    def __init__(self, case: Case, folder: Path, settings: list[str], held: ExitStack) -> None:
        self.case, self._state = case, folder / "state"
        self._trace = Path(held.enter_context(tempfile.TemporaryDirectory())) / "flushes"
        strace = ["strace", "-fqy", "-ttt", "--seccomp-bpf", "-e", "trace=fsync,fdatasync"]
        self._tracer = [*strace, "-o", str(self._trace)] if shutil.which("strace") else []
        # A busy machine must not pass for a hang.
        settings = [*settings, "--set", "runtime.watchdog=60s"]
        run = [SCANRIG, "run", case.source, "--state", str(self._state), *settings]
        process = held.enter_context(_running([*self._tracer, *run]))
        root = psutil.Process(process.pid)
        self._all = lambda: [*([] if self._tracer else [root]), *root.children(recursive=True)]

    def wait_until_ready(self) -> None:
        wait_until(lambda: (self._state / "history.sqlite").exists() and self._status(), 120)
        if self.case.has_batch:
            time.sleep(SETTLE)
            self._command("batch", "start", self.case.source, "--id", "W1", "--recipe", "standard")
            self._command("act", self.case.source, "culture.confirm")

    def begin(self) -> None:
        self._began, self._before = time.time(), self._written()

    def end(self) -> None:
        self._ended, self._bytes = time.time(), self._written() - self._before
        status = self._status()
        assert not status["restarts"] and status["control"] == "running", status["reason"]
        assert bool(status["batches"]) == self.case.has_batch

    def bytes_a_second(self) -> dict[str, float]:
        """By process."""
        return {name: size / (self._ended - self._began) for name, size in self._bytes.items()}

    def state_bytes_a_second(self) -> float:
        """Of the periodic writes of its state, each with a page for the folder."""
        return ((self._state / CURRENT).stat().st_blocks * 512 + PAGE) / CHECKPOINT

    def flushes_a_day(self) -> dict[str, float]:
        """By file."""
        found = _FLUSH.findall(self._trace.read_text()) if self._tracer else []
        files = Counter(
            re.sub(r"\d{10}", "N", os.path.relpath(path, self._state))
            for when, path in found
            if self._began <= float(when) < self._ended
        )
        return {name: DAY * count / (self._ended - self._began) for name, count in files.items()}

    def _written(self) -> Counter[str]:
        names, written = {pid: name for name, pid in self._status()["pids"].items()}, Counter()
        for process in self._all():
            written[names.get(process.pid, "others")] += process.io_counters().write_bytes
        return written

    def _status(self) -> dict:
        with suppress(RunError):
            return channel.ask(self._state, {"ask": "status"})
        return {}

    def _command(self, *words: str) -> None:
        command = [SCANRIG, *words, "--state", str(self._state)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


@contextmanager
def _running(command: list[str]) -> Iterator[subprocess.Popen]:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **quiet) as process:
        try:
            yield process
        finally:
            # strace passes no signal on, and ends when the run has.
            root = psutil.Process(process.pid)
            for it in root.children() if command[0] == "strace" else [root]:
                it.terminate()


def _end_after(seconds: float, runs: list[WatchedRun]) -> None:
    time.sleep(seconds)
    for run in runs:
        run.end()


def _own_bytes() -> int:
    return psutil.Process().io_counters().write_bytes


def seldom_bytes(case: Case) -> float:
    """Bytes a second by which a full history and the recording write more than in a minute."""
    project = scanrig.load(case.source)
    spec = project.spec.history.model_copy(update={"max_size": case.history_size})
    period, written = project.spec.period, []
    condenser = Condenser(project.layout.tags, spec, period, 2 * period)
    with ExitStack() as held:
        folder = Path(held.enter_context(tempfile.TemporaryDirectory(dir=ON_DISK)))
        recording = held.enter_context(closing(RecordingWriter(folder)))
        stores = {held.enter_context(closing(Store(folder))): spec}
        if case.has_batch:
            stores[held.enter_context(closing(Store(folder / "batch")))] = HistorySpec()
        for program, journal in case.scans(project, case.filling + case.measured):
            recording.add(project, EPOCH, journal)
            recording.flush()
            rows = [] if program.now is None else condenser.add(EPOCH, [sample_of(program)])
            for store, limits in stores.items():
                store.write(rows, limits)
            if (program.now or 0.0) >= case.filling:
                written.append(_own_bytes())
        assert History(folder).span()[0] > EPOCH + case.measured / 2, "nothing was pruned"
    minute = round(MINUTE / period)
    in_the_long_run = (written[-1] - written[0]) / ((len(written) - 1) * period)
    # The cheapest, so that nothing seldom is taken for a part of every minute.
    in_a_minute = min(later - it for it, later in zip(written, written[minute:], strict=False))
    return in_the_long_run - in_a_minute / MINUTE


def peer_bytes(case: Case) -> float:
    """Bytes a second of a file that gets each scan's time, inputs and outputs, and a flush."""
    spec, scans = scanrig.load(case.source).spec, 200
    row = os.urandom(8 * (1 + sum(1 for tag in spec.tags.values() if tag.device)))
    with tempfile.TemporaryFile(buffering=0, dir=ON_DISK) as file:
        before = _own_bytes()
        for _ in range(scans):
            file.write(row)
            os.fsync(file.fileno())
        return (_own_bytes() - before) / (scans * spec.period)


def show(run: WatchedRun, seldom: float, peer: float) -> None:
    parts = {**run.bytes_a_second(), "added for a long run": seldom}
    ours, theirs, most = sum(parts.values()) * DAY / GB, peer * DAY / GB, run.case.most_gb
    assert theirs, f"{ON_DISK} is not on a disk whose writes the kernel counts"
    figure = f"{ours:.3g} against {theirs:.3g} GB a day: {ours / theirs:.3g}×"
    verdict(f"Written for {run.case.name}", figure, f"< {most:g} GB", ours < most)
    print("  GB a day:", ", ".join(f"{name} {it * DAY / GB:.3g}" for name, it in parts.items()))
    flushes = run.flushes_a_day()
    listed = ", ".join(f"{name} {count:,.0f}" for name, count in sorted(flushes.items()))
    total = f"{sum(flushes.values()):,.0f}: {listed}"
    print("  flushes a day:", total if flushes else "not counted, for lack of strace")


def main() -> None:
    """The real and the virtual runs go on at once. Only an overload changes a count of bytes."""
    seconds = float(sys.argv[1]) if sys.argv[1:] else MINUTE
    with ExitStack() as held:
        root = Path(held.enter_context(tempfile.TemporaryDirectory(dir=ON_DISK)))
        url, port = held.enter_context(noisy_device(1000)), free_port()
        loops = str(write_loops(root, 1000, 1.0, url))
        cases = [
            Case("1,000 noisy loops at 1 s", loops, noisy_scans, 430, 628, 6_000_000, False, 5),
            Case(
                "a fermenter's batch",
                "fermenter",
                simulated_scans,
                12800,
                12800,
                300_000,
                True,
                0.5,
            ),
        ]
        skid = ["--set", f'devices.skid.url="modbus://127.0.0.1:{port}"']
        any_port = ["--set", 'station.listen="127.0.0.1:0"']
        ports = ["--modbus-port", str(port), "--opcua-port", str(free_port())]
        held.enter_context(_running([SCANRIG, "serve", "fermenter", *ports]))
        runs = [
            WatchedRun(cases[0], root / "loops", any_port, held),
            WatchedRun(cases[1], root / "fermenter", [*any_port, *skid], held),
        ]
        for run in runs:
            run.wait_until_ready()
        time.sleep(SETTLE)
        for run in runs:
            run.begin()
        ending = held.enter_context(ThreadPoolExecutor()).submit(_end_after, seconds, runs)
        seldom = [
            seldom_bytes(run.case) + run.state_bytes_a_second() if seconds == MINUTE else 0.0
            for run in runs
        ]
        ending.result()
        for run, added in zip(runs, seldom, strict=True):
            show(run, added, peer_bytes(run.case))


if __name__ == "__main__":
    main()

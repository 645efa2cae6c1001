"""Worker processes. Each run has one to itself, so a crash in native code costs that run alone."""

import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress

from scanrig.testing.sweeps.job import Job, JobResult
from scanrig.testing.sweeps.plan import Case


class WorkerPool:
    """Starts a process for each thread that calls `run` at once, and uses it again."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[subprocess.Popen[bytes]] = []
        self._busy: set[subprocess.Popen[bytes]] = set()
        self._closed = False

    def run(self, job: Job, case: Case) -> JobResult:
        """Make one run, and wait for it."""
        with self._lock:
            if self._closed:
                return JobResult(case, {}, "the sweep was stopped")
            process = self._idle.pop() if self._idle else _start()
            self._busy.add(process)
        assert process.stdin and process.stdout
        try:
            pickle.dump((job, case), process.stdin)
            process.stdin.flush()
            outcome: JobResult = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
            status = _end(process)
            how = f"signal {-status}" if status < 0 else f"exit status {status}"
            outcome = JobResult(case, {}, f"its process crashed with {how}")
        with self._lock:
            self._busy.remove(process)
            self._idle += [process] if process.returncode is None else []
        return outcome

    def dismiss_idle(self) -> None:
        """End the processes that have nothing to do."""
        with self._lock:
            while self._idle:
                _end(self._idle.pop())

    def close(self) -> None:
        """End the runs under way, and take no more."""
        with self._lock:
            self._closed = True
            for process in self._busy:
                process.kill()
        self.dismiss_idle()


def _start() -> subprocess.Popen[bytes]:
    # A threaded BLAS sums in an order that depends on the machine.
    single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "scanrig.testing.sweeps.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | single | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        # Ctrl-C is for the parent, which then ends the workers.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _end(process: subprocess.Popen[bytes]) -> int:
    process.kill()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()
    return process.wait()

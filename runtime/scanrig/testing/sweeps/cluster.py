"""Spread runs over a Dask cluster."""

from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import structlog

from scanrig.core.errors import InputError, RunError
from scanrig.core.wiring import describe
from scanrig.testing.sweeps.job import Job, JobResult
from scanrig.testing.sweeps.plan import Case
from scanrig.testing.sweeps.worker_pool import WorkerPool

CONNECT_TIMEOUT = 10

# One in each Dask worker. Dask would retry a crash on every worker in turn, and kill them all.
_CREW = WorkerPool()


def run_on_cluster(
    job: Job, cases: Sequence[Case], address: str
) -> Generator[JobResult, None, None]:
    """Each outcome as it comes. Close the generator to stop."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError('--scheduler needs Dask; pip install "scanrig[dask]"') from None
    try:
        client = Client(address, timeout=CONNECT_TIMEOUT, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"--scheduler {address}: {error}; write tcp://HOST:8786") from None
    except OSError:
        raise RunError(f"no Dask scheduler answers at {address}") from None
    with client:
        if not client.nthreads():
            structlog.get_logger().warning("waiting for a worker", scheduler=address)
        packed = [_Task(job, case) for case in cases]
        waiting = dict(zip(client.map(_run, packed, pure=False), cases, strict=True))
        try:
            for future in as_completed(waiting, loop=client.loop):
                yield _collect(future, waiting.pop(future), address)
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.cancel(list(waiting))
                    client.run(_dismiss_idle, on_error="ignore")


class _Task:
    """Dask looks into tuples, lists and dataclasses, and would rebuild them."""

    def __init__(self, job: Job, case: Case) -> None:
        self.job, self.case = job, case


def _collect(future: Any, case: Case, address: str) -> JobResult:
    try:
        outcome: JobResult = future.result()
    except CancelledError:
        raise RunError(f"lost the Dask scheduler at {address}; run again to resume") from None
    except Exception as error:
        return JobResult(case, {}, f"on the cluster: {describe(error)}")
    return outcome


def _run(task: _Task) -> JobResult:
    return _CREW.run(task.job, task.case)


def _dismiss_idle() -> None:
    _CREW.dismiss_idle()

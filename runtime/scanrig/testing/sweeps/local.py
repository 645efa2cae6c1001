"""Spread runs over this machine's cores."""

import os
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from scanrig.core.errors import RunError
from scanrig.testing.sweeps.job import Job, JobResult
from scanrig.testing.sweeps.plan import Case
from scanrig.testing.sweeps.worker_pool import WorkerPool


def run_locally(
    job: Job, cases: Sequence[Case], workers: int | None
) -> Generator[JobResult, None, None]:
    """Each outcome as it comes. Close the generator to stop."""
    worker_pool, threads = WorkerPool(), ThreadPoolExecutor(workers or _cores())
    try:
        for future in as_completed([threads.submit(worker_pool.run, job, case) for case in cases]):
            yield future.result()
    except OSError as error:
        raise RunError(f"cannot start a worker: {error.strerror}; try fewer --workers") from None
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        worker_pool.close()


def _cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1

"""Spread runs over this machine's cores."""

import os
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

from scanrig.core.errors import RunError
from scanrig.sweeps.crew import Crew
from scanrig.sweeps.job import Job, Outcome
from scanrig.sweeps.plan import Case


def run_locally(
    job: Job, cases: Sequence[Case], workers: int | None
) -> Generator[Outcome, None, None]:
    """Each outcome as it comes. Close the generator to stop."""
    crew, threads = Crew(), ThreadPoolExecutor(workers or _cores())
    try:
        for future in as_completed([threads.submit(crew.run, job, case) for case in cases]):
            yield future.result()
    except OSError as error:
        raise RunError(f"cannot start a worker: {error.strerror}; try fewer --workers") from None
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        crew.close()


def _cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1

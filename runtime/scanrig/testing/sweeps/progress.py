"""How far a sweep has come: a bar on a terminal, and now and then a line in a log."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import structlog
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from scanrig.testing.sweeps.job import JobResult

LOG_INTERVAL = 5.0


@contextmanager
def showing_progress(
    total: int, earlier: Iterable[JobResult]
) -> Iterator[Callable[[JobResult], None]]:
    """Gives the function to call with each new outcome."""
    counts = Counter(outcome.status for outcome in earlier)
    console, logged = Console(stderr=True), -LOG_INTERVAL
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task("sweep", total=total, completed=counts.total())

    def count(outcome: JobResult) -> None:
        nonlocal logged
        counts[outcome.status] += 1
        done, failed = counts.total(), counts.total() - counts["passed"]
        bar.update(task, completed=done, description=f"{failed} failed")
        if not console.is_terminal and (done == total or time.monotonic() - logged > LOG_INTERVAL):
            logged = time.monotonic()
            structlog.get_logger().info("sweep", done=done, total=total, failed=failed)

    if console.is_terminal:
        with bar:
            yield count
    else:
        yield count

"""Where structlog's lines go: to standard error, in logfmt."""

import logging
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module

MAX_WAITING_LINES = 1000


def log_to_stderr() -> None:
    """Write each line at once. A closed terminal or a full disk loses it, and nothing else."""

    def write(line: str) -> None:
        with suppress(OSError, ValueError):
            print(line, file=sys.stderr, flush=True)

    _log_to(write)


@contextmanager
def log_in_background() -> Iterator[None]:
    """Write from a thread, so that a paused terminal or a slow disk stops nothing."""
    waiting: queue.Queue[str] = queue.Queue(MAX_WAITING_LINES)

    def hand_over(line: str) -> None:
        with suppress(queue.Full):
            waiting.put_nowait(line)

    def write() -> None:
        while line := waiting.get():
            with suppress(OSError):
                os.write(2, f"{line}\n".encode(errors="replace"))

    writer = threading.Thread(target=write, name="log", daemon=True)
    writer.start()
    _log_to(hand_over)
    try:
        yield
    finally:
        hand_over("")
        writer.join(1.0)
        log_to_stderr()


def _import_structlog() -> None:
    """Left alone it imports rich, for colours that are never used here. That costs 5 MB."""
    if "structlog" not in sys.modules and "rich" not in sys.modules:
        sys.modules["rich"] = None  # type: ignore[assignment]  # Python's way to refuse an import.
        try:
            import_module("structlog")
        finally:
            del sys.modules["rich"]


def _log_to(write: Callable[[str], None]) -> None:
    _import_structlog()
    import structlog

    class Lines:
        info = warning = error = critical = staticmethod(write)

    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", key="time"),
            structlog.processors.format_exc_info,
            structlog.processors.LogfmtRenderer(key_order=["time", "level", "event"]),
            lambda logger, method, line: "".join(filter(str.isprintable, str(line))),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=lambda *names: Lines(),
    )
    # The libraries log every lost packet; the drivers report what matters, at a limited rate.
    for library in ("pymodbus", "asyncua"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)

"""Where structlog's lines go."""

import logging
import sys
from collections.abc import Callable
from contextlib import suppress

import structlog


def log_to(write: Callable[[str], None]) -> None:
    """Hand each line, in logfmt, to a function."""

    class Lines:
        info = warning = error = critical = staticmethod(write)

    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", key="time"),
            structlog.processors.format_exc_info,
            structlog.processors.LogfmtRenderer(["time", "level", "event"], bool_as_flag=False),
            lambda logger, method, line: "".join(filter(str.isprintable, str(line))),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=lambda *names: Lines(),
    )
    # The libraries log every lost packet; the drivers report what matters, at a limited rate.
    for library in ("pymodbus", "asyncua"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)


def write_to_stderr(line: str) -> None:
    """A closed terminal or a full disk loses the line, and nothing else."""
    with suppress(OSError, ValueError):
        print(line, file=sys.stderr, flush=True)


def log_to_stderr() -> None:
    """Send the lines to standard error."""
    log_to(write_to_stderr)

"""The process that makes runs: jobs come on standard input, and outcomes go to standard output."""

import os
import pickle
import sys
import threading
from queue import SimpleQueue
from typing import BinaryIO

from scanrig.logs import log_to_stderr
from scanrig.testing.sweeps.job import Job
from scanrig.testing.sweeps.plan import Case


def main() -> None:
    """Serve until the parent has gone, however it went."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Whatever a user's block prints or reads must stay out of the pipes.
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    log_to_stderr()
    waiting: SimpleQueue[tuple[Job, Case]] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, waiting), daemon=True).start()
    while True:
        job, case = waiting.get()
        outcome = job.run(case)
        sys.stdout.flush()
        try:
            pickle.dump(outcome, answers)
            answers.flush()
        except OSError:
            os._exit(0)


def _listen(requests: BinaryIO, waiting: SimpleQueue[tuple[Job, Case]]) -> None:
    try:
        while True:
            waiting.put(pickle.load(requests))
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()

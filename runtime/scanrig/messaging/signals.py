"""The signals that ask a process to end."""

import asyncio
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def on_ending(ask_to_end: Callable[[], object]) -> Iterator[None]:
    """Call this in the running loop on SIGINT, SIGTERM and SIGHUP, in place of dying."""
    loop, before = asyncio.get_running_loop(), {}
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        # nohup ignores SIGHUP, which is its user's way to say that the run shall go on.
        if number is None or (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            continue
        before[number] = signal.getsignal(number)
        try:
            loop.add_signal_handler(number, ask_to_end)
        except NotImplementedError:
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(ask_to_end))
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)

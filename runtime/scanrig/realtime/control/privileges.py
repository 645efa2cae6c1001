"""Real-time priority, pinned processors and locked memory, where the system permits them."""

import ctypes
import os
import platform
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from scanrig.core.schema.runtime import RuntimeSpec

_ALL_PAGES = 3  # MCL_CURRENT | MCL_FUTURE
_SHORTEST_SLICE = 100_000
_NICER_BY, _NICEST = 10, 19
_AUTOGROUP_TRIES = 20
# Few C libraries wrap sched_setattr, so it is called by its number for 64-bit programs.
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}


def claim(spec: RuntimeSpec, before: RuntimeSpec | None = None) -> list[str]:
    """Apply what differs from `before` to this thread. Returns why, for each part refused."""
    refusals = _change(spec, before or RuntimeSpec())
    return [f"runtime.{key} is not in effect: {why}" for key, why in refusals.items()]


@contextmanager
def claimed(spec: RuntimeSpec) -> Iterator[dict[str, str]]:
    """Apply it for a while. Gives the keys that were refused, each with why."""
    try:
        yield _change(spec, RuntimeSpec())
    finally:
        _change(RuntimeSpec(), spec)


def shorten_slice() -> None:
    """Have this thread wake ahead of busy programs, with no privilege and no larger a share.

    Linux heeds it from 6.12 on. Where it does not, nothing is lost.
    """
    number = _SCHED_SETATTR.get(platform.machine()) if sys.maxsize > 2**32 else None
    if sys.platform == "linux" and number and os.sched_getscheduler(0) == os.SCHED_OTHER:
        # Size, policy, flags, niceness, priority, slice, deadline and period.
        fields = struct.pack(
            "IIQiIQQQ", 48, os.SCHED_OTHER, 0, os.nice(0), 0, _SHORTEST_SLICE, 0, 0
        )
        ctypes.CDLL(None).syscall(ctypes.c_long(number), 0, fields, 0)


def give_way(pid: int, spec: RuntimeSpec) -> None:
    """Put a child below control: ordinary policy, low priority, and off control's processors."""
    if hasattr(os, "setpriority"):
        # At the very lowest, any busy program would starve it.
        niceness = min(os.getpriority(os.PRIO_PROCESS, 0) + _NICER_BY, _NICEST)
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, pid, niceness)
    if sys.platform == "linux":
        allowed = _processors_at_start()
        with suppress(OSError):
            os.sched_setscheduler(pid, os.SCHED_OTHER, os.sched_param(0))
            os.sched_setaffinity(pid, allowed.difference(spec.cpus or ()) or allowed)
        # Where the kernel shares time among sessions, niceness only counts within one.
        for _ in range(_AUTOGROUP_TRIES):
            try:
                Path(f"/proc/{pid}/autogroup").write_text(str(_NICER_BY), "ascii")
            except BlockingIOError:
                # The whole machine gets ten such changes a second.
                time.sleep(0.1)
                continue
            except OSError:
                pass
            break


def _change(spec: RuntimeSpec, before: RuntimeSpec) -> dict[str, str]:
    refusals: dict[str, str] = {}
    for key, apply in (("priority", _prioritise), ("cpus", _pin), ("lock_memory", _lock_memory)):
        if getattr(spec, key) != getattr(before, key):
            why = apply(spec) if sys.platform == "linux" else "only Linux offers it"
            refusals |= {key: why} if why else {}
    return refusals


def _prioritise(spec: RuntimeSpec) -> str:
    # Threads must not inherit it: one that loads a project would then keep the scan waiting.
    policy = (os.SCHED_FIFO if spec.priority else os.SCHED_OTHER) | os.SCHED_RESET_ON_FORK
    try:
        os.sched_setscheduler(0, policy, os.sched_param(spec.priority or 0))
    except OSError as error:
        fix = f"raise `ulimit -r` to {spec.priority}, or LimitRTPRIO in the systemd unit"
        return f"{error.strerror}; {fix}"
    return ""


@cache
def _processors_at_start() -> set[int]:
    return os.sched_getaffinity(0)


def _pin(spec: RuntimeSpec) -> str:
    allowed = _processors_at_start()
    try:
        os.sched_setaffinity(0, spec.cpus or allowed)
    except (OSError, ValueError, OverflowError):
        return f"choose from the processors {', '.join(map(str, sorted(allowed)))}"
    return ""


def _lock_memory(spec: RuntimeSpec) -> str:
    import resource

    libc = ctypes.CDLL(None, use_errno=True)
    if not spec.lock_memory:
        libc.munlockall()
        return ""
    fix = "set `ulimit -l unlimited`, or LimitMEMLOCK=infinity in the systemd unit"
    # Under a limit, locking can succeed now and make an allocation fail next week.
    if os.geteuid() and resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] != resource.RLIM_INFINITY:
        return f"locked memory is limited; {fix}"
    return f"{os.strerror(ctypes.get_errno())}; {fix}" if libc.mlockall(_ALL_PAGES) else ""

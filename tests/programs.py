"""Outside programs and free ports for tests."""

import os
import shutil
import socket
import time
from contextlib import suppress
from itertools import count, islice

import pytest

_FIRST_PORT, _BAND, _BANDS = 12_000, 1000, 20
# Two test runs on one machine begin at different places.
_OFFSETS = count(os.getpid() * 37)


def missing(reason):
    """Skip on a user's machine; fail in CI, which must install everything."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def need(program):
    """The path of an outside program."""
    return shutil.which(program) or missing(f"{program} is not installed")


def free_port():
    """A port that stays free until its test binds it.

    Each pytest worker has a band of its own, below the ports that the system hands out.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    for offset in islice(_OFFSETS, _BAND):
        port = _FIRST_PORT + worker % _BANDS * _BAND + offset % _BAND
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    pytest.fail("no port is free")


def wait_until(condition, timeout=60):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s: {condition}"
        time.sleep(0.02)
    return result

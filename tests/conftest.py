"""Mark the slow tests, and make all of them independent of how pytest was started."""

import re
import signal
from functools import cache
from pathlib import Path

import pytest

_TOP = Path(__file__).parents[1]
_STARTS_PROGRAMS = {"subprocess", "playwright.sync_api"}

# nohup, and a script's `&`, ignore these, and the processes that the tests signal would inherit
# that. A handler that does nothing shields pytest as well, and is not inherited.
for name in ("SIGHUP", "SIGINT"):
    number = getattr(signal, name, None)
    if number is not None and signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)


def pytest_collection_modifyitems(items):
    """`make quick` leaves out what is marked slow, and every file that starts other programs."""
    for item in items:
        fixtures = item.path.with_name("conftest.py")
        if _starts_programs(item.path) or (fixtures.exists() and _starts_programs(fixtures)):
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item, nextitem):
    """A worker that steals work may go back within a file. It then gets new fixtures."""
    if nextitem and nextitem.path == item.path and nextitem.location[1] < item.location[1]:
        return item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
    return None


@cache
def _starts_programs(path):
    imported = re.findall(r"^(?:from|import) ([\w.]+)", path.read_text("utf-8"), re.MULTILINE)
    ours = [_TOP / f"{name.replace('.', '/')}.py" for name in imported if name.startswith("tests.")]
    return bool(_STARTS_PROGRAMS & set(imported)) or any(
        _starts_programs(other) for other in ours if other.exists()
    )

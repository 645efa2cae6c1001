import re
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import os
from scanrig.realtime.control.privileges import shorten_slice
os.nice(3)
before = os.nice(0), os.sched_getscheduler(0)
shorten_slice()
assert (os.nice(0), os.sched_getscheduler(0)) == before
print(open("/proc/self/sched").read())
"""


def test_a_short_slice_leaves_policy_and_niceness_as_they_were():
    if not Path("/proc/self/sched").exists():
        pytest.skip("this system does not show a task's slice")
    shown = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True)
    release = Path("/proc/sys/kernel/osrelease").read_text()
    if tuple(map(int, re.findall(r"\d+", release)[:2])) >= (6, 12):
        assert re.search(r"se\.slice +: +100000\n", shown)

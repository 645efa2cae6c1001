import random

import pytest

from scanrig.realtime.control import spin
from scanrig.realtime.control.spin import Spin


class Machine:
    """A clock that moves 1 µs with each look, and wakes late by a random time."""

    def __init__(self, monkeypatch):
        self.now = 0
        self._chance = random.Random(0)
        monkeypatch.setattr(spin, "monotonic_ns", self._look)

    def _look(self):
        self.now += 1000
        return self.now

    def run(self, spinner, period, usual):
        """The share of the time that was spun, and each scan's lateness in order of size."""
        spun, lateness = 0, []
        for deadline in range(period, 1001 * period, period):
            self.now = deadline - spinner.lead + int(usual * self._chance.lognormvariate(0, 0.3))
            spun += max(deadline - self.now, 0)
            lateness.append(spinner.until(deadline) - deadline)
        return spun / (1000 * period), sorted(lateness)


@pytest.mark.parametrize("period", [10**6, 10**7, 10**9])
@pytest.mark.parametrize("usual", [5_000, 50_000, 300_000])
def test_spinning_stays_under_one_percent_and_no_scan_is_early(period, usual, monkeypatch):
    share, lateness = Machine(monkeypatch).run(Spin(None), period, usual)
    assert share < 0.01
    assert lateness[0] >= 0
    assert lateness[500] < usual / 2


@pytest.mark.parametrize("seconds", [0.0, 0.0003])
def test_a_length_that_the_project_sets_is_kept(seconds, monkeypatch):
    spinner = Spin(seconds)
    share, _ = Machine(monkeypatch).run(spinner, 10**7, 50_000)
    assert spinner.lead == round(seconds * 1e9)
    assert share == pytest.approx(0.025 if seconds else 0, abs=0.001)

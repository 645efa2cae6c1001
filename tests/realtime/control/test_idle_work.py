import asyncio
from types import SimpleNamespace

import pytest

from scanrig.realtime.control import idle_work
from scanrig.realtime.control.idle_work import IdleWork
from tests.drivers.bench import in_a_loop


class Scans:
    """Stands in for the executor, with the slack and the time that the test sets."""

    def __init__(self, monkeypatch, slack):
        self.time, self._did = 0.0, []
        self.slack = lambda: slack
        self.done = asyncio.get_running_loop().create_future()
        self.reporter = SimpleNamespace(
            pack=lambda: None,
            keep_if_due=lambda: self._did.append("keyframe"),
            report=lambda: self._did.append("report"),
        )
        monkeypatch.setattr(idle_work, "monotonic", lambda: self.time)
        monkeypatch.setattr(idle_work.gc, "collect", lambda _: self._did.append("collect"))
        self.idle_work = IdleWork(self)

    def did(self):
        did, self._did = self._did, []
        return did

    async def scan(self):
        self.after_scan()
        await asyncio.sleep(0)
        return self.did()


@in_a_loop
async def test_between_fast_scans_each_chore_has_a_slack_of_its_own(monkeypatch):
    scans = Scans(monkeypatch, slack=0.0008)
    scans.idle_work.ask(0.025)
    assert scans.did() == []
    assert [await scans.scan() for _ in range(4)] == [["keyframe"], ["report"], ["collect"], []]


@in_a_loop
async def test_a_slow_task_does_not_hold_up_the_report(monkeypatch):
    scans = Scans(monkeypatch, slack=3600)
    scans.idle_work.ask(0.1)
    assert scans.did() == ["keyframe", "report", "collect"]


@pytest.mark.parametrize("failed", [False, True])
@in_a_loop
async def test_scans_that_leave_no_slack_are_reported_unless_they_have_ended(failed, monkeypatch):
    scans = Scans(monkeypatch, slack=-0.5)
    scans.idle_work.ask(0.025)
    scans.time += 0.5
    if failed:
        scans.done.set_result(None)
    assert await scans.scan() == ([] if failed else ["keyframe", "report", "collect"])

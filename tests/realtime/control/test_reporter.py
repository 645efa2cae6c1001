import pickle

import pytest

from benchmarks.loops import write_loops
from scanrig import load
from scanrig.core.commands import Set
from scanrig.core.scan import scan
from scanrig.messaging.abridging import SHORTEST, completed
from scanrig.messaging.journal import Keyframe
from scanrig.messaging.watcher import Watcher
from scanrig.realtime.control import reporter as reporting


class Parent:
    """Hears reports as the supervisor does, unless `drops` is set."""

    def __init__(self, program):
        self.drops, self.backlog, self.status, self.keyframes = False, 0, None, 0
        self.reporter = reporting.Reporter(self.hear, float, False, backlog=lambda: self.backlog)
        self.reporter.follow(program, "start")
        self.reporter.report()

    def hear(self, report):
        if not self.drops:
            report = pickle.loads(pickle.dumps(report))
            self.sent = report.update.status
            self.status = completed(self.sent, self.status)
            self.keyframes += sum(isinstance(entry, Keyframe) for entry in report.journal)
        return not self.drops


@pytest.fixture
def program(tmp_path):
    return load(write_loops(tmp_path, SHORTEST, 1.0)).new_program()


def test_a_change_in_a_report_that_was_dropped_comes_with_the_next(program):
    parent = Parent(program)
    scan(program, 0.0, (), commands=[Set(name="loop7.kp", value=3.0)])
    for parent.drops in (True, False):
        parent.reporter.report()
    assert list(parent.sent.blocks) == ["loop7"]
    assert parent.status == Watcher(program).status()
    assert parent.status.blocks["loop7"]["kp"] == 3.0


def test_no_periodic_keyframe_is_taken_while_the_last_has_not_left(program, monkeypatch):
    monkeypatch.setattr(reporting, "IDLE_KEYFRAME_INTERVAL", 0.0)
    parent, heard = Parent(program), []
    for parent.backlog in (1, 1, 0):
        parent.reporter.keep_if_due()
        parent.reporter.report()
        heard.append(parent.keyframes)
    assert heard == [1, 1, 2]

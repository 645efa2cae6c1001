import asyncio
import os
import threading

from scanrig.messaging.journal import ScanRecord
from scanrig.messaging.messages import Update
from scanrig.realtime.control.requests import Report
from scanrig.realtime.supervisor import recorder
from scanrig.realtime.supervisor.recorder import Recorder
from tests.programs import wait_until
from tests.records.replay.recordings import EPOCH, Tape, causes, replayed


class Feed:
    """Stands in a tape for its writer, and makes a report of every ten scans."""

    def __init__(self, folder):
        self.troubles, self.number, self._journal = [], 0, []
        self.recorder = Recorder(folder, lambda *trouble: self.troubles.append(trouble))
        self.tape = Tape(folder)
        self.tape.writer = self
        self.tape.keyframe("start")

    def add(self, project, epoch, journal):
        self._journal += journal
        if not isinstance(journal[-1], ScanRecord):
            report = Report(self.number, Update(EPOCH, [], [], {}), {}, self._journal)
            self.number, self._journal = self.number + 1, []
            self.recorder.take(report, project)

    def flush(self):
        pass

    def close(self):
        asyncio.run(self.recorder.close())


def test_a_stuck_disk_blocks_nothing_raises_the_alarm_and_leaves_a_gap(tmp_path, monkeypatch):
    stuck, free, fsync = threading.Event(), threading.Event(), os.fsync

    def slow(descriptor):
        stuck.set()
        free.wait(120)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", slow)
    monkeypatch.setattr(recorder, "MOST_WAITING", 1000)
    feed = Feed(tmp_path)
    assert stuck.wait(60)
    feed.tape.run(500)
    assert feed.troubles == [("recording", "the disk is too slow for the recording")]
    free.set()
    # Scans that came while the backlog was still going would leave a second gap.
    wait_until(lambda: feed.recorder._done == feed.recorder._queued)
    wait_until(lambda: feed.tape.run(10) and feed.troubles[-1] == ("recording", ""))
    feed.tape.run(20).close()
    result = replayed(tmp_path)
    assert result["exact"]
    assert causes(result) == ["start", "gap"]
    assert result["stretches"][0]["scans"] < 100
    assert [gap["why"] for gap in result["gaps"]] == [feed.troubles[0][1]]


def test_a_report_that_control_dropped_leaves_a_gap(tmp_path):
    feed = Feed(tmp_path)
    feed.tape.run(50)
    feed.number += 1
    feed.tape.run(50).close()
    result = replayed(tmp_path)
    assert (result["exact"], result["scans"], causes(result)) == (True, 90, ["start", "gap"])
    assert "too busy" in result["gaps"][0]["why"]


def test_a_folder_that_cannot_be_written_is_an_alarm_until_it_can(tmp_path):
    (tmp_path / "recording").write_text("in the way")
    feed = Feed(tmp_path)
    wait_until(lambda: feed.tape.run(10) and feed.troubles)
    assert feed.troubles[0] == ("recording", "cannot write the recording: File exists")
    (tmp_path / "recording").unlink()
    wait_until(lambda: feed.tape.run(10) and feed.troubles[-1] == ("recording", ""))
    feed.tape.run(20).close()
    result = replayed(tmp_path)
    assert (result["exact"], causes(result)) == (True, ["gap"])

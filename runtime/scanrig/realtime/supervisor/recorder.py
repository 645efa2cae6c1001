"""Hands control's journal to a thread that records it. The event loop only counts and queues."""

import asyncio
import queue
import threading
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import structlog

from scanrig.messaging.journal import Keyframe, ScanRecord
from scanrig.project.loading import Project
from scanrig.realtime.control.requests import Report
from scanrig.realtime.supervisor.disk import SLOW
from scanrig.records.recording.writer import RecordingWriter

FLUSH_INTERVAL = 0.5
LONGEST_LAG = 1.0
"""Seconds that a scan may wait for the disk, before the stored state stops relying on that."""
MOST_WAITING = 500_000
"""Numbers that may wait for the thread: five seconds of 1,000 inputs at 10 ms."""

# What a report or a scan holds besides its numbers weighs as much as this many of them.
_OVERHEAD = 5
_TOO_SLOW = "the disk is too slow for the recording"


class _Parcel(NamedTuple):
    project: Project
    epoch: float
    journal: list[ScanRecord | Keyframe]
    lost: str
    """Why something is missing before it."""
    weight: int
    taken: float


class Recorder:
    """What cannot be written in time is dropped, which leaves a gap and raises the alarm."""

    def __init__(self, folder: Path, on_trouble: Callable[[str, str], None]) -> None:
        """`on_trouble` gets "recording" and what is wrong, or nothing once that is over."""
        self._writer, self._on_trouble = RecordingWriter(folder), on_trouble
        self._parcels: queue.SimpleQueue[_Parcel | None] = queue.SimpleQueue()
        # Each of these has one thread that writes it, so none needs a lock.
        self._queued = self._done = 0
        self._busy_since: float | None = None
        self._unflushed_since: float | None = None
        self._began: float | None = None
        self._next_report = 0
        self._lost = self._trouble = ""
        self._project: Project | None = None
        self._numbers_in_vectors = 0
        self._thread = threading.Thread(target=self._work, name="recording", daemon=True)
        self._thread.start()

    @property
    def holds_state(self) -> float | None:
        """`Head.began`, while control's newest state could be had from the recording on disk."""
        since = self._unflushed_since
        if self._lost or (since is not None and monotonic() - since > LONGEST_LAG):
            return None
        return self._began if self._began == self._writer.repeatable_since else None

    def take(self, report: Report, project: Project) -> None:
        """Record a report of this project. It never blocks."""
        if report.number not in (0, self._next_report):
            self._lost = self._lost or "the supervisor was too busy to take control's reports"
        self._next_report = report.number + 1
        for entry in report.journal:
            if isinstance(entry, Keyframe) and entry.cause != "periodic":
                self._began = entry.wall
        waiting = self._queued - self._done
        if waiting > MOST_WAITING:
            self._lost = self._lost or _TOO_SLOW
        elif report.journal:
            weight = self._weigh(report, project)
            self._queued += weight
            epoch, taken = report.update.epoch, monotonic()
            self._parcels.put(_Parcel(project, epoch, report.journal, self._lost, weight, taken))
            self._lost = ""
        since = self._busy_since
        stuck = since is not None and monotonic() - since > SLOW
        # The alarm stands until the backlog has mostly gone, so that it does not chatter.
        behind = waiting > MOST_WAITING // (4 if self._trouble else 1)
        trouble = self._writer.failure or (_TOO_SLOW if stuck or behind else "")
        if trouble != self._trouble:
            self._trouble = trouble
            self._on_trouble("recording", trouble)

    async def close(self) -> None:
        """Write what is waiting. A dead disk does not hold up the exit."""
        self._parcels.put(None)
        await asyncio.to_thread(self._thread.join, 2 * SLOW)

    def _weigh(self, report: Report, project: Project) -> int:
        tags = project.spec.tags
        if project is not self._project:
            self._project = project
            # A number in an array takes a sixteenth of the memory that a reading does.
            self._numbers_in_vectors = sum(tag.length or 0 for tag in tags.values()) // 16
        each = _OVERHEAD + self._numbers_in_vectors
        return sum(
            each
            + (len(it.readings) + len(it.outputs) if isinstance(it, ScanRecord) else 3 * len(tags))
            for it in report.journal
        )

    def _work(self) -> None:
        writer, flushed = self._writer, 0.0
        while True:
            try:
                parcel = self._parcels.get(timeout=FLUSH_INTERVAL)
            except queue.Empty:
                self._flush()
                continue
            if parcel is None:
                break
            self._unflushed_since = self._unflushed_since or parcel.taken
            self._guarded(self._add, parcel)
            self._done += parcel.weight
            if monotonic() - flushed >= FLUSH_INTERVAL:
                self._flush()
                # Counted from the end, so a slow disk gets fewer and larger writes.
                flushed = monotonic()
        if self._lost:
            self._guarded(writer.lose, self._lost)
        self._guarded(writer.close)

    def _flush(self) -> None:
        self._guarded(self._writer.flush)
        self._unflushed_since = None

    def _add(self, parcel: _Parcel) -> None:
        if parcel.lost:
            self._writer.lose(parcel.lost)
        self._writer.add(parcel.project, parcel.epoch, parcel.journal)

    def _guarded(self, work: Callable[..., None], *arguments: object) -> None:
        """A user's block may hold state that cannot be stored. The thread must outlive that."""
        self._busy_since = monotonic()
        try:
            work(*arguments)
        except Exception as error:
            failure = f"cannot write the recording: {type(error).__name__}: {error}"
            if failure != self._writer.failure:
                structlog.get_logger().error("recording failed", exc_info=error)
            self._writer.fail(failure)
        self._busy_since = None

"""Turns control's journal into segments."""

import math
from collections.abc import Iterable
from pathlib import Path

from scanrig.messaging.journal import Keyframe, ScanRecord
from scanrig.project.loading import Project
from scanrig.records.recording import frames
from scanrig.records.recording.frames import RecordedFrame, as_json, pack
from scanrig.records.recording.head import Cause, Head, head_of, is_repeatable
from scanrig.records.recording.ring import Ring
from scanrig.records.recording.scans import Batch

SNAPSHOT_SECONDS, SNAPSHOT_SCANS = 60.0, 1000
"""Of control's many keyframes, one is stored when either has passed."""
SEGMENTS, LARGEST_SEGMENT = 16, 8 * 2**20

_NUMBERS_IN_A_FRAME = 200_000


class RecordingWriter:
    """`add` encodes and `flush` writes. A disk's error never raises: it leaves a gap."""

    def __init__(self, folder: Path) -> None:
        """`folder` is the state folder."""
        self.failure = ""
        """Why the last write failed. Empty once one has succeeded."""
        self.repeatable_since: float | None = None
        """The open segment's `Head.began`, if control's state can be had from what was flushed."""
        self._ring = Ring(folder / frames.FOLDER)
        self._project: Project | None = None
        self._head: Head | None = None
        self._max_size = 0
        self._open = False
        self._cause: Cause = "start"
        self._began: float | None = None
        self._is_repeatable = False
        self._lost = ""
        self._batch: Batch | None = None
        self._waiting: list[bytes] = []
        self._frames = self._bytes = 0
        self._end = RecordedFrame(frames.END, 0, math.inf, -math.inf)
        self._stored_at, self._scans_since = 0.0, 0
        self._newest: Keyframe | None = None

    def add(self, project: Project, epoch: float, journal: Iterable[ScanRecord | Keyframe]) -> None:
        """Take one report's journal. Scans count from the first keyframe on."""
        if project is not self._project:
            self._follow(project, "reload")
        for entry in journal:
            if isinstance(entry, ScanRecord):
                self._add_scan(entry, epoch)
                continue
            if entry.cause != "periodic":
                self._follow(project, entry.cause)
                self._began = entry.wall
            if project.spec.recording.enabled:
                self._add_keyframe(entry, project)

    def lose(self, why: str) -> None:
        """Scans are missing here. The recording goes on at the next keyframe."""
        self.flush()
        self._abandon(why)

    def flush(self) -> None:
        """Put all that was added on the disk."""
        self._seal()
        if self._waiting:
            data, self._waiting = b"".join(self._waiting), []
            try:
                self._ring.append(data, self._max_size)
                self.failure = self._lost = ""
                # A ring with room for hardly one segment removes it before it has the next.
                is_sure = self._is_repeatable and self._bytes < self._max_size // 4
                self.repeatable_since = self._began if is_sure else None
            except OSError as error:
                self.fail(f"cannot write the recording: {error.strerror or error}")

    def fail(self, why: str) -> None:
        """Give up all that is not on the disk yet."""
        self.failure = why
        self._abandon(why)

    def close(self) -> None:
        """End the segment in good order."""
        if self._open:
            if self._newest and self._scans_since:
                self._store(self._newest)
            self._seal()
            self._put(self._end)
            self.flush()
            self._ring.close()
            self._open = False

    def _follow(self, project: Project, cause: Cause) -> None:
        self.close()
        self._project, self._head, self._cause = project, None, cause
        self.repeatable_since = self._began = None
        if not project.spec.recording.enabled:
            self.failure = ""

    def _abandon(self, why: str) -> None:
        self._ring.close()
        self._open, self._cause, self._lost = False, "gap", self._lost or why
        self._batch, self._waiting, self.repeatable_since = None, [], None

    def _add_scan(self, step: ScanRecord, epoch: float) -> None:
        if not (self._open and self._head):
            return
        if self._batch and (
            self._batch.epoch != epoch or self._batch.numbers > _NUMBERS_IN_A_FRAME
        ):
            self._seal()
        self._batch = self._batch or Batch(self._head, epoch)
        self._batch.add(step)
        self._scans_since += 1
        self._newest = None

    def _add_keyframe(self, keyframe: Keyframe, project: Project) -> None:
        full = self._bytes >= min(self._max_size // SEGMENTS, LARGEST_SEGMENT)
        if self._open and self._scans_since and full:
            self._newest, self._cause = None, "periodic"
            self.close()
        if not self._open:
            self._begin(keyframe, project)
        elif self._scans_since >= SNAPSHOT_SCANS or (
            self._scans_since and keyframe.clock - self._stored_at >= SNAPSHOT_SECONDS
        ):
            self._store(keyframe)
        self._newest = keyframe

    def _begin(self, keyframe: Keyframe, project: Project) -> None:
        self._head = self._head or head_of(project)
        self._is_repeatable = is_repeatable(project, self._head)
        self._max_size = project.spec.recording.max_size
        self._open, self._frames, self._bytes = True, 0, 0
        self._end = RecordedFrame(frames.END, 0, keyframe.wall, keyframe.wall)
        head = dict(self._head) | {"cause": self._cause, "lost": self._lost, "began": self._began}
        self._put(RecordedFrame(frames.HEAD, frames.FORMAT, *self._end[2:4], pack(as_json(head))))
        self._store(keyframe)

    def _store(self, keyframe: Keyframe) -> None:
        self._seal()
        packed = pack(as_json(keyframe.snapshot))
        self._put(RecordedFrame(frames.SNAPSHOT, 0, keyframe.wall, keyframe.wall, packed))
        self._stored_at, self._scans_since = keyframe.clock, 0

    def _seal(self) -> None:
        if self._batch:
            frame, self._batch, end = self._batch.frame(), None, self._end
            first, last = min(end.first, frame.first), max(end.last, frame.last)
            self._end = RecordedFrame(frames.END, end.scans + frame.scans, first, last)
            self._put(frame)

    def _put(self, frame: RecordedFrame) -> None:
        self._waiting.append(frame.stored(self._frames))
        self._frames += 1
        self._bytes += len(self._waiting[-1])

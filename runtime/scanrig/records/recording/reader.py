"""Reads a recording as snapshots, scans and the losses between them. It may be in use meanwhile."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

from scanrig.core.errors import InputError, other_format
from scanrig.records.recording import frames
from scanrig.records.recording.frames import RecordedFrame, whole_frames
from scanrig.records.recording.head import Cause, Head

_CUT = "has no end: it was cut short, or is still being written"


class Window(NamedTuple):
    """A span of Unix time with both its ends, to the millisecond, as times are shown."""

    start: float = -math.inf
    end: float = math.inf

    def touches(self, first: float, last: float) -> bool:
        """Whether any of this span lies in it."""
        return first < self.end + 0.0005 and last >= self.start - 0.0005


class RecordedSnapshot(NamedTuple):
    """A state from which the scans that follow can be replayed."""

    head: Head
    cause: Cause | Literal["running"]
    """"running" is a periodic one whose past is not read, or has made way."""
    frame: RecordedFrame

    def state(self) -> dict[str, Any]:
        """As `snapshots.restore` takes it, or `ValueError`."""
        return dict(json.loads(self.frame.content()))


class Loss(NamedTuple):
    """Scans may be missing between two times. None is the start or the end of the recording."""

    after: float | None
    until: float | None
    reason: str

    def touches(self, window: Window) -> bool:
        """Whether any of it lies in a window."""
        return window.touches(self.after or -math.inf, self.until or math.inf)


Item: TypeAlias = RecordedSnapshot | RecordedFrame | Loss
"""A bare frame holds scans, which follow from the last snapshot without a break."""


class LastScans(NamedTuple):
    """The end of a recording: a snapshot, and the frames of scans that follow from it."""

    snapshot: RecordedSnapshot
    frames: list[RecordedFrame]
    damage: str
    """Why later scans cannot be had, if there are some."""


class _Segment(NamedTuple):
    path: Path
    head: Head | None
    span: tuple[float, float] = (math.inf, -math.inf)
    ended: bool = False
    trouble: str = ""


class Recording:
    """The segments that a state folder holds at this moment."""

    def __init__(self, state_folder: Path) -> None:
        """Raises `InputError` if there are none, or if one is of a newer format."""
        self.folder = state_folder / frames.FOLDER
        try:
            paths = frames.segments_in(self.folder)
        except (FileNotFoundError, NotADirectoryError):
            paths = []
        except OSError as error:
            raise InputError(f"{self.folder}: cannot read it: {error.strerror}") from None
        if not paths:
            raise InputError(
                f"{state_folder}: no recording here; run the project, or give its --state"
            )
        self._segments = [_glance(path) for path in paths]
        self._last: float | None = None
        self._reasons: list[str] = []

    def heads(self, window: Window) -> list[Head]:
        """Those of the segments that have scans in a window."""
        return [it.head for it in self._segments if it.head and window.touches(*it.span)]

    def read(self, window: Window) -> Iterator[Item]:
        """In the order of writing. Segments with no scan in the window are left out."""
        self._last, self._reasons = None, []
        before: _Segment | None = None
        for segment in self._segments:
            if before and int(segment.path.stem) != int(before.path.stem) + 1:
                self._reasons.append(f"the segment after {before.path.name} is missing")
            if segment.head is None:
                self._reasons.append(f"{segment.path.name} {segment.trouble}")
            else:
                if segment.head.lost:
                    # The writer knows why the segment before this one has no end.
                    self._reasons = [it for it in self._reasons if not it.endswith(_CUT)]
                    self._reasons.append(segment.head.lost)
                if window.touches(*segment.span):
                    joined = before is not None and window.touches(*before.span)
                    yield from self._read(segment, segment.head, joined)
                else:
                    yield from self._loss(segment.span[0])
                    self._last = segment.span[1]
                    self._reasons += [] if segment.ended else [f"{segment.path.name} {_CUT}"]
            before = segment
        yield from self._loss(None)

    def last_scans(self, began: float) -> LastScans:
        """Those of the start or reload with this `Head.began`, or `InputError`."""
        self._reasons = []
        for segment in reversed(self._segments):
            if not segment.head and segment.path.stat().st_size:
                self._reasons.append(f"{segment.path.name} {segment.trouble}")
            if not segment.head or segment.head.began != began:
                continue
            snapshot, scans = None, list[RecordedFrame]()
            later, self._reasons = self._reasons, []
            for item in self._read(segment, segment.head, joined=False):
                if isinstance(item, RecordedSnapshot):
                    snapshot, scans = item, []
                elif isinstance(item, RecordedFrame):
                    scans.append(item)
            self._reasons += later
            if snapshot:
                damage = "; ".join(it for it in self._reasons if not it.endswith(_CUT))
                return LastScans(snapshot, scans, damage)
        raise InputError("its last segment is missing")

    def _read(self, segment: _Segment, head: Head, joined: bool) -> Iterator[Item]:
        name = segment.path.name
        try:
            with segment.path.open("rb") as file:
                data = file.read(frames.LARGEST)
        except OSError as error:
            self._reasons.append(f"{name} cannot be read: {error.strerror}")
            return
        cause: Cause | Literal["running"] = head.cause
        if cause == "periodic" and not joined:
            cause = "running"
        expected, whole_to, in_step, kind = 0, 0, False, frames.HEAD
        for number, end, frame in whole_frames(data):
            if number != expected:
                self._reasons.append(f"{name} is damaged at byte {whole_to:,}")
                cause, in_step = "gap", False
            expected, whole_to, kind = number + 1, end, frame.kind
            if kind == frames.SNAPSHOT:
                cause = "gap" if self._reasons and cause in ("periodic", "running") else cause
                yield from self._loss(frame.first)
                yield RecordedSnapshot(head, cause, frame)
                cause, in_step, self._last = "periodic", True, frame.last
            elif kind == frames.SCANS and in_step:
                yield frame
                self._last = frame.last
        if kind != frames.END:
            self._reasons.append(f"{name} {_CUT}")

    def _loss(self, until: float | None) -> Iterator[Loss]:
        if self._reasons:
            reasons, self._reasons = self._reasons, []
            more = [f"and {len(reasons) - 3} more"] if len(reasons) > 3 else []
            yield Loss(self._last, until, "; ".join(reasons[:3] + more))


def _glance(path: Path) -> _Segment:
    """Of a segment that has an end, only the first and the last frame are read."""
    try:
        if not path.is_file():
            return _Segment(path, None, trouble="is gone, or is no file")
        with path.open("rb") as file:
            front = file.read(frames.HEADER_SIZE)
            size = os.fstat(file.fileno()).st_size
            front += file.read(min(frames.size_of_frame(front), size, frames.LARGEST) - len(front))
            file.seek(max(size - frames.HEADER_SIZE, 0))
            ends = [
                it
                for _, _, it in whole_frames(file.read(frames.HEADER_SIZE))
                if it.kind == frames.END
            ]
            file.seek(0)
            timed = ends or [it for _, _, it in whole_frames(file.read(frames.LARGEST))]
    except OSError as error:
        return _Segment(path, None, trouble=f"cannot be read: {error.strerror}")
    for _, _, frame in whole_frames(front):
        if frame.kind == frames.HEAD and frame.scans != frames.FORMAT:
            raise InputError(f"{path}: {other_format(frame.scans, frames.FORMAT)}")
        with suppress(ValueError, RecursionError):
            head = Head.model_validate(json.loads(frame.content()))
            span = min(it.first for it in timed), max(it.last for it in timed)
            return _Segment(path, head, span, bool(ends))
    return _Segment(path, None, trouble="is damaged at its start")

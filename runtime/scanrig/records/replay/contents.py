"""What a recording holds, found without running a block."""

from typing import NamedTuple

from scanrig.records.recording.head import Head
from scanrig.records.recording.reader import Loss, RecordedSnapshot, Recording, Window
from scanrig.records.replay.findings import Stretch
from scanrig.records.replay.setups import changes


class Contents(NamedTuple):
    """A stretch that reaches into the window may be listed with some scans beyond it."""

    stretches: list[Stretch]
    losses: list[Loss]
    snapshots: list[float]


def contents(recording: Recording, window: Window) -> Contents:
    """The stretches, the losses and the times of the snapshots that their scans follow."""
    found = Contents([], [], [])
    stretch: Stretch | None = None
    taken: float | None = None
    cause = "running"
    listed: Head | None = None
    for item in recording.read(window):
        if isinstance(item, Loss):
            if item.touches(window):
                found.losses.append(item)
        elif isinstance(item, RecordedSnapshot):
            head = item.head
            if item.cause != "periodic":
                stretch, cause = None, item.cause
            taken = item.frame.first
        elif window.touches(item.first, item.last):
            if stretch is None:
                changed, listed = changes(listed, head), head
                name = str(head.document.get("name"))
                stretch = Stretch(name, cause, item.first, 0.0, 0, changed)
                found.stretches.append(stretch)
            if taken is not None:
                found.snapshots.append(taken)
            stretch.last, taken = item.last, None
            stretch.scans += item.scans
        else:
            stretch, cause = None, "running"
    return found

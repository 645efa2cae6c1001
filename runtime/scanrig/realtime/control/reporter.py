"""Gathers what the scans did, and hands it to the parent in reports."""

import time
from collections.abc import Callable, Collection, Sequence
from itertools import count
from typing import Literal

from scanrig.core import snapshots
from scanrig.core.commands import Command
from scanrig.core.image import Event
from scanrig.core.program import Program
from scanrig.core.values import Reading, Value
from scanrig.drivers.receipts import Delivery
from scanrig.messaging.abridging import abridged
from scanrig.messaging.confirmation import held_for_safety
from scanrig.messaging.journal import Keyframe, ScanRecord
from scanrig.messaging.messages import Sample
from scanrig.messaging.status import ProgramStatus
from scanrig.messaging.watcher import SHORTEST_INTERVAL, Watcher
from scanrig.realtime.control.packing import Packed
from scanrig.realtime.control.requests import Report, Timing

KEYFRAME_INTERVAL = 0.4
"""With the time to the next report and to the disk, stored state is under a second old."""
IDLE_KEYFRAME_INTERVAL = 5.0
"""Between slow scans a keyframe only shows that there was no outage."""
CLOCK_STEP = 0.05


def uptime() -> float:
    """Seconds since boot. Setting the clock does not move it, and on Linux sleep counts."""
    boot_time = getattr(time, "CLOCK_BOOTTIME", None)
    return time.monotonic() if boot_time is None else time.clock_gettime(boot_time)


class Reporter:
    """`scanned` and `timed` only append. The other methods do the work, between scans."""

    def __init__(
        self,
        send: Callable[[Report], object],
        clock: Callable[[], float],
        every_scan: bool,
        delivery: Callable[[Collection[str]], Delivery] = lambda exact: Delivery(),
        backlog: Callable[[], int] = lambda: 0,
    ) -> None:
        """Once `send` has said that a report went out, the next one's status is `abridged`.

        `backlog` gives the bytes of earlier reports that have not left this process yet.
        """
        self._backlog = backlog
        self._send, self._clock, self._delivery = send, clock, delivery
        self._interval = 0.0 if every_scan else SHORTEST_INTERVAL
        self._numbers = count()
        self._epoch = 0.0
        self._sent: ProgramStatus | None = None
        self._steps: list[ScanRecord] = []
        self._journal, self._samples = Packed[ScanRecord | Keyframe](), Packed[Sample]()
        self._skipped: dict[str, int] = {}
        self._lateness: dict[str, list[int]] = {}
        self._took: dict[str, list[int]] = {}
        self._kept_at = 0.0
        self._changed = self._keyframe_waits = False

    def follow(self, program: Program, cause: Literal["start", "reload"]) -> None:
        """Report on this program from now on."""
        self._program, self._watcher = program, Watcher(program, self._interval)
        self._recording = program.project.recording.enabled
        self._start_timing()
        self._keep(cause)

    def scanned(
        self,
        now: float,
        due: tuple[str, ...],
        readings: list[Reading],
        commands: Sequence[Command],
        outputs: dict[str, Value],
        events: list[Event],
    ) -> None:
        """A scan has ended."""
        self._changed = True
        self._watcher.note(now, events)
        if self._recording:
            self._steps.append(ScanRecord(now, due, readings, commands, outputs))

    def timed(self, task: str, lateness: int, took: int, skipped: int) -> None:
        """A task's scan began so many nanoseconds late, and took so many."""
        self._lateness[task].append(lateness)
        self._took[task].append(took)
        self._skipped[task] += skipped

    def pack(self) -> None:
        """Make the last scans ready to send."""
        steps, self._steps = self._steps, []
        for step in steps:
            self._journal.add(step)
        for sample in self._watcher.take_earlier():
            self._samples.add(sample)

    def keep_if_due(self) -> None:
        """Take a keyframe for the next report, if the last one is old enough and has left.

        A large one leaves in many pieces. On a slow machine, taking the next would leave no time
        to send them, and the parent would fall ever further behind.
        """
        interval = KEYFRAME_INTERVAL if self._changed else IDLE_KEYFRAME_INTERVAL
        if time.monotonic() - self._kept_at >= interval and not self._backlog():
            self._keep("periodic")

    def report(self, *, complete: bool = False) -> None:
        """Send a report. A complete one ends on the image and the state as they are now."""
        self.pack()
        if complete and (self._changed or not self._keyframe_waits):
            self._keep("periodic")
        epoch = time.time() - self._clock()
        if abs(epoch - self._epoch) > CLOCK_STEP:
            self._epoch = epoch
        timings = {
            task: Timing(skipped, self._lateness[task], self._took[task])
            for task, skipped in self._skipped.items()
        }
        journal, self._journal = self._journal.to_send(), Packed()
        samples, self._samples = self._samples, Packed()
        self._keyframe_waits = False
        self._start_timing()
        current = complete and self._program.now is not None
        update = self._watcher.take(self._epoch, current=current)
        for sample in update.samples:
            samples.add(sample)
        status = update.status
        update = update._replace(samples=samples.to_send(), status=abridged(status, self._sent))
        delivery = self._delivery(held_for_safety(status.holds))
        if self._send(Report(next(self._numbers), update, timings, journal, delivery, complete)):
            self._sent = status

    def _start_timing(self) -> None:
        tasks = self._program.tasks
        self._skipped = dict.fromkeys(tasks, 0)
        self._lateness = {task: [] for task in tasks}
        self._took = {task: [] for task in tasks}

    def _keep(self, cause: Literal["start", "reload", "periodic"]) -> None:
        self.pack()
        snapshot = snapshots.take(self._program)
        self._journal.add(Keyframe(cause, snapshot, self._clock(), time.time(), uptime()))
        self._kept_at, self._changed, self._keyframe_waits = time.monotonic(), False, True

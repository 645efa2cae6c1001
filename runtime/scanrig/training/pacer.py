"""Steps a simulation against the clock, in a thread of its own."""

import math
import queue
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any, TypeAlias, TypeVar

import structlog

from scanrig.core.commands import Outcome
from scanrig.core.durations import TOLERANCE
from scanrig.core.errors import PlantEnded, RunError
from scanrig.messaging.confirmation import Confirmation, all_awaited
from scanrig.messaging.messages import News, Progress, Rewound
from scanrig.realtime.control.executor import LONGEST_WAIT
from scanrig.training.timeline import Given, Timeline

Result = TypeVar("Result")
_Job: TypeAlias = Callable[[], Any] | Given

UPDATE_INTERVAL = 0.1
# A simulation that has fallen this many real seconds behind lets its clock slip.
_LONGEST_LAG = 0.25
# Waking costs more than a scan does, so fast scans come in bursts.
_SHORTEST_WAIT = 0.01
# Real seconds for which an outside controller's writes may wait for the next scan to show them.
_LONGEST_UNSEEN = 1.0


class Pacer:
    """Only its thread touches the timeline. Others hand it work through `call` and `submit`."""

    timeline: Timeline

    def __init__(self, publish: Callable[[News], object], speed: float) -> None:
        """`publish` is called in the pacer's thread."""
        self.speed = speed
        self.frozen = True
        self.instructed = False
        """Once an instructor has had a hand in it, a failing plant freezes the run."""
        self.trouble = ""
        """Why it froze by itself."""
        self.remedy = ""
        """What the instructor can do about the last `trouble`."""
        self._publish = publish
        self._confirmation = Confirmation()
        self._status: Callable[[], dict[str, Any]] = dict
        self._jobs: queue.SimpleQueue[tuple[_Job, Future[Any]]] = queue.SimpleQueue()
        self._for_the_scan: list[tuple[Given, Future[Outcome]]] = []
        self._ending = threading.Event()
        self._anchor = (monotonic(), 0.0)
        self._told = 0.0
        self._spent = 0.0
        self._progress: deque[tuple[float, float]] = deque(maxlen=20)

    @property
    def stands(self) -> bool:
        """Whether the clock stands still: it is frozen, or waits for an outside controller."""
        return self.frozen or bool((outside := self.timeline.outside) and outside.field.waiting)

    def call(self, job: Callable[[], Result]) -> "Future[Result]":
        """Run a job between two scans. An update that shows its effect goes out first."""
        done: Future[Result] = Future()
        self._jobs.put((job, done))
        return done

    def submit(self, given: Given) -> "Future[Outcome]":
        """Apply a command as `run` does: in the next scan if that is near, else in one of its own.

        An update that shows its effect goes out before the outcome does.
        """
        done: Future[Outcome] = Future()
        self._jobs.put((given, done))
        return done

    def end(self) -> None:
        """Have `run` return."""
        self._ending.set()

    def run(
        self, timeline: Timeline, status: Callable[[], dict[str, Any]], duration: float
    ) -> None:
        """Keep stepping, until so much time has been simulated in all, or until `end`."""
        self.timeline, self._status, stepper = timeline, status, timeline.stepper
        outside = timeline.outside
        while not self._ending.is_set():
            coming, stands = stepper.next_time, self.stands
            # An outside controller cannot be hurried to the hand-over.
            preparing = timeline.phase == "preparing" and not outside
            if outside:
                outside.field.set_pace(self.speed, stands)
            if not preparing and self._spent + coming - timeline.now > duration + TOLERANCE:
                break
            if self.trouble and not self.instructed and math.isfinite(duration):
                # The plant has ended, and nobody is there to take an unattended run back.
                structlog.get_logger().warning(self.trouble)
                break
            wait = self._slack()
            if wait < -_LONGEST_LAG:
                self._anchor = monotonic(), coming
            if preparing or (wait <= 0 and not stands):
                self.step()
                wait = 0.0
            else:
                wait = UPDATE_INTERVAL if stands else max(wait, _SHORTEST_WAIT)
            if wait or not self._jobs.empty():
                with suppress(queue.Empty):
                    self._take(*self._jobs.get(timeout=min(wait, UPDATE_INTERVAL)))
            if monotonic() - self._told >= UPDATE_INTERVAL:
                no_scan_soon = stands or self._slack() > _LONGEST_UNSEEN
                self._tell(current=no_scan_soon and timeline.look_outside())
        self._hurry()
        self._tell(current=True)

    def step(self) -> None:
        """One scan. Call it in the pacer's thread."""
        timeline, before = self.timeline, self.timeline.now
        counts = timeline.phase != "preparing"
        try:
            stops = timeline.step([given for given, _ in self._for_the_scan])
        except RunError as failure:
            # A plant that has ended stays at its last scan, even if it cannot go back.
            ended = isinstance(failure, PlantEnded)
            can_freeze = ended or (self.instructed and not timeline.one_way)
            if not can_freeze or timeline.moments.earliest is None:
                raise
            if not counts:
                timeline.attempt = None
            # An outside controller's scans cannot be repeated, so going back would lose some.
            if not (timeline.one_way or (ended and timeline.outside)):
                timeline.backtrack(before)
            stops, self.trouble, self.remedy = True, str(failure), _remedy(timeline, ended)
            self._hurry()
        if counts or timeline.outside:
            self._spent += timeline.now - before
        if stops:
            self.set_pace(self.speed, frozen=True)
        if stops or self._for_the_scan:
            self._tell(current=True)
            for (_, done), outcome in zip(self._for_the_scan, timeline.outcomes, strict=False):
                done.set_result(outcome)
            self._for_the_scan = []

    def set_pace(self, speed: float, frozen: bool) -> None:
        """Call it in the pacer's thread."""
        self.speed, self.frozen = speed, frozen
        self._anchor = monotonic(), self.timeline.now
        self._progress.clear()

    def pace(self) -> dict[str, Any]:
        """The clock, and the speed as asked for and as reached over the last two seconds."""
        now = self.timeline.now
        real, simulated = self._progress[0] if self._progress else (monotonic(), now)
        elapsed, advanced = monotonic() - real, now - simulated
        # Between slow scans, and between bursts, the clock stands still, which is no lag.
        slack = 2 * (self.timeline.stepper.program.period + _SHORTEST_WAIT * self.speed)
        keeps_up = self.stands or advanced + slack >= 0.98 * self.speed * elapsed
        reached = self.speed if keeps_up else advanced / elapsed
        return {"time": now, "frozen": self.frozen, "speed": self.speed, "reached": reached}

    def publish(self, news: Progress | Rewound) -> None:
        """Pass news on, with the trainer's status. Call it in the pacer's thread."""
        if isinstance(news, Rewound):
            self._confirmation = Confirmation()
            self._publish(news)
            return
        update = news.as_update(trainer=self._status())
        timeline = self.timeline
        tags, delivery = timeline.stepper.project.spec.tags, timeline.lost_links.delivery()
        if timeline.stepper.program.now is None:
            update = update._replace(status=update.status.down("starting"))
            delivery = all_awaited(tags, "starting", timeline.now)
        self._publish(self._confirmation.add_to(update, tags, delivery, timeline.now))

    def _slack(self) -> float:
        """Real seconds until the next scan, were the simulation not frozen."""
        real, simulated = self._anchor
        return real + (self.timeline.stepper.next_time - simulated) / self.speed - monotonic()

    def _take(self, job: _Job, done: "Future[Any]") -> None:
        if not done.set_running_or_notify_cancel():
            return
        if isinstance(job, Given):
            self._for_the_scan.append((job, done))
            if self.stands or self.timeline.phase == "preparing" or self._slack() > LONGEST_WAIT:
                self._hurry()
        else:
            # The job may freeze the run or take it back, and the commands came first.
            self._hurry()
            self._do(job, done)

    def _hurry(self) -> None:
        """Give each waiting command a scan of its own."""
        waiting, self._for_the_scan = self._for_the_scan, []
        for given, done in waiting:
            self._do(partial(self.timeline.command, *given), done)

    def _do(self, job: Callable[[], Any], done: "Future[Any]") -> None:
        try:
            result = job()
        except Exception as error:
            done.set_exception(error)
            return
        self._tell(current=True)
        done.set_result(result)

    def _tell(self, *, current: bool) -> None:
        self._told = monotonic()
        if self.stands:
            self._progress.clear()
        self._progress.append((self._told, self.timeline.now))
        self.publish(self.timeline.take(current=current))


def _remedy(timeline: Timeline, ended: bool) -> str:
    """What can be done for a plant that has failed, or has come to its regular end."""
    if timeline.one_way:
        return "This plant cannot go back, so start the demo again."
    back = "restore a snapshot" if timeline.outside else "go back"
    return f"{'Start a free run' if ended else 'Clear the fault'}, or {back}."

"""Steps a simulation against the clock, in a thread of its own."""

import queue
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from time import monotonic
from typing import Any, TypeVar

from scanrig.core.durations import TOLERANCE
from scanrig.live.messages import News
from scanrig.live.watcher import Watcher
from scanrig.simulation.stepper import Stepper

Result = TypeVar("Result")

UPDATE_INTERVAL = 0.1
# A simulation that has fallen this many real seconds behind lets its clock slip.
_LONGEST_LAG = 0.25


class Pacer:
    """Only its thread touches the stepper. Others hand it work through `call`."""

    stepper: Stepper

    def __init__(self, publish: Callable[[News], object], epoch: float, speed: float) -> None:
        """`publish` is called in the pacer's thread."""
        self.speed = speed
        self.frozen = True
        self.epoch = epoch
        self._publish = publish
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()
        self._ending = threading.Event()
        self._anchor = (monotonic(), 0.0)
        self._told = 0.0
        self._progress: deque[tuple[float, float]] = deque(maxlen=20)

    def call(self, job: Callable[[], Result]) -> "Future[Result]":
        """Run a job between two scans. An update that shows its effect goes out first."""
        done: Future[Result] = Future()
        self._jobs.put((job, done))
        return done

    def end(self) -> None:
        """Have `run` return."""
        self._ending.set()

    def run(self, stepper: Stepper, duration: float) -> None:
        """Keep stepping, up to this time on the simulation's clock or until `end`."""
        self.stepper, self._watcher = stepper, Watcher(stepper.program)
        while not self._ending.is_set() and stepper.next_time < duration + TOLERANCE:
            real, simulated = self._anchor
            wait = real + (stepper.next_time - simulated) / self.speed - monotonic()
            if wait < -_LONGEST_LAG:
                self._anchor = monotonic(), stepper.next_time
            if wait <= 0 and not self.frozen:
                self.step()
            else:
                wait = UPDATE_INTERVAL if self.frozen else min(wait, UPDATE_INTERVAL)
            with suppress(queue.Empty):
                self._do(*self._jobs.get(timeout=max(wait, 0)))
            if monotonic() - self._told >= UPDATE_INTERVAL:
                self._tell(current=False)
        self._tell(current=True)

    def step(self) -> None:
        """One scan. Call it in the pacer's thread."""
        now, events = self.stepper.next_time, self.stepper.step()
        self._watcher.note(now, events)

    def set_pace(self, speed: float, frozen: bool) -> None:
        """Call it in the pacer's thread."""
        self.speed, self.frozen = speed, frozen
        self._anchor = monotonic(), self.stepper.program.now or 0.0
        self._progress.clear()

    def _do(self, job: Callable[[], Any], done: "Future[Any]") -> None:
        if not done.set_running_or_notify_cancel():
            return
        try:
            result = job()
        except Exception as error:
            done.set_exception(error)
            return
        # A command's events would otherwise wait for the next scan, which may be frozen.
        image = self.stepper.program.image
        events, image.events = image.events, []
        if events:
            self._watcher.note(self.stepper.program.now or 0.0, events)
        self._tell(current=True)
        done.set_result(result)

    def _tell(self, *, current: bool) -> None:
        self._told, now = monotonic(), self.stepper.program.now
        self._progress.append((self._told, now or 0.0))
        (real, simulated), (last_real, last_simulated) = self._progress[0], self._progress[-1]
        reached = (last_simulated - simulated) / ((last_real - real) or 1.0)
        # Between slow scans the clock stands still, which is no lag.
        behind = reached * (last_real - real) + 2 * self.stepper.program.period
        keeps_up = self.frozen or behind >= 0.9 * self.speed * (last_real - real)
        update = self._watcher.take(self.epoch, current=current and now is not None)
        update.status["trainer"] = {
            "public": {
                "time": now or 0.0,
                "frozen": self.frozen,
                "speed": self.speed,
                "reached": self.speed if keeps_up else reached,
            }
        }
        self._publish(update)

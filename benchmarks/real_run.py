"""What `scanrig run` runs, hosted here so that each scan's lateness can be read as it goes."""

import asyncio
import logging
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
import structlog

from scanrig.realtime.control.requests import Report, Timing
from scanrig.realtime.supervisor import channel
from scanrig.realtime.supervisor.instance import Instance, real_instance
from scanrig.realtime.supervisor.invocation import load_for_run
from scanrig.realtime.supervisor.supervisor import Supervisor
from tests.programs import wait_until

SETTLE = 0.3
"""Seconds in which the reports of earlier scans arrive."""


class RealRun(Supervisor):
    """The supervisor with its control process, station, historian and recording."""

    def __init__(self, path: Path, instance: Instance) -> None:
        # `paused` must not pass for a hang.
        settings = ["runtime.watchdog=60s"]
        project, origin = load_for_run(str(path), [], settings, instance.folder, cold=True)
        super().__init__(project, origin, instance, cold=True)
        self.path, self.folder = path, instance.folder
        self._heard: list[Timing] = []

    def status(self) -> dict:
        return channel.ask(self.folder, {"ask": "status"})

    def reload(self, period: float, priority: int | None, *more: str) -> None:
        """Go on at another period and priority, with more settings if any."""
        settings = [f"tasks.control.period={period}", *more]
        settings += [f"runtime.priority={priority}"] if priority else []
        request = {"path": str(self.path), "overlays": [], "settings": settings, "dry_run": False}
        notes = channel.ask(self.folder, {"ask": "reload", **request}, 120)["notes"]
        assert all("it is new" in note or "is separate" in note for note in notes), notes
        time.sleep(SETTLE)

    def control(self) -> psutil.Process:
        return psutil.Process(self.status()["pids"]["control"])

    @contextmanager
    def paused(self) -> Iterator[None]:
        """With no scans the other processes fall idle too, and a peer has the machine."""
        control = self.control()
        control.suspend()
        try:
            yield
        finally:
            control.resume()
            time.sleep(SETTLE)

    def during(self, work: Callable[[], object]) -> Timing:
        """The task `control`'s scans that are reported while `work` runs, with times in µs."""
        self._heard = heard = []
        work()
        self._heard = []
        return Timing(
            sum(timing.skipped for timing in heard),
            [each / 1000 for timing in heard for each in timing.lateness],
            [each / 1000 for timing in heard for each in timing.took],
        )

    def _take_report(self, report: Report) -> None:
        self._heard += [it for name, it in report.timings.items() if name == "control"]
        super()._take_report(report)


def measure(path: Path, measurement: Callable[[RealRun], None]) -> None:
    """Call `measurement` in a thread, once the run has started and settled."""

    def settled(run: RealRun) -> None:
        wait_until(lambda: run._heard, 120)
        station = psutil.Process(wait_until(lambda: run.status()["pids"]["station"]))
        wait_until(lambda: station.cpu_percent(SETTLE) < 40, 120)
        measurement(run)
        assert not run.status()["restarts"] and station.is_running(), "a process was restarted"

    async def both(instance: Instance) -> None:
        run = RealRun(path, instance)
        running = asyncio.create_task(run.run(None))
        try:
            await asyncio.to_thread(settled, run)
        finally:
            run._end()
            await running

    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))
    with tempfile.TemporaryDirectory() as folder, real_instance(Path(folder)) as instance:
        asyncio.run(both(instance))


def priorities() -> list[int | None]:
    """The ordinary policy and, where it is permitted, SCHED_FIFO."""
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(40))
    except PermissionError:
        print("Real-time priority is not permitted, so its cases are left out.")
        return [None]
    os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    return [None, 40]


def case_name(period: float, priority: int | None) -> str:
    return f"{period * 1000:g} ms, {'SCHED_FIFO' if priority else 'SCHED_OTHER'}"

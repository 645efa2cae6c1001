"""Control's side of the separate tasks: it keeps a worker for each, and never waits for one.

Every job gets exactly one answer: its result, or the reason why there is none.
"""

import asyncio
import math
import os
import signal
from collections.abc import Callable, Mapping
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

import structlog

from scanrig.core.commands import TaskResult
from scanrig.core.durations import format_duration
from scanrig.core.errors import InputError, RunError
from scanrig.core.program import Program
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.separate import Job, gone, hung, killed_by_fault
from scanrig.messaging.children import Child
from scanrig.messaging.launching import launch
from scanrig.messaging.peer import Peer, PeerLost
from scanrig.realtime.control import privileges

FIRST_PAUSE, LONGEST_PAUSE = 1.0, 60.0
"""Seconds before a worker is replaced. They double, until one has lasted the longest pause."""
_LONGEST_LOAD = 120.0


class _Version(NamedTuple):
    """The project between two reloads."""

    spec: ProjectSpec
    pickled: bytes


class Workers:
    """Call `take` before each scan, and `hand_out` after it."""

    def __init__(self, speed: float) -> None:
        """`speed` is that of the scan's clock."""
        self.step_times: Mapping[str, float] = {}
        """Under a test's faults, the seconds that each task's step takes: inf if it is dead."""
        self.speed = speed
        self._workers: dict[str, _Worker] = {}
        self._results: list[TaskResult] = []

    def follow(self, program: Program, pickled: bytes) -> None:
        """Serve this program from now on. `pickled` is its project."""
        version, before, self._workers = _Version(program.project, pickled), self._workers, {}
        for name, task in program.separate.items():
            # One that is stuck or down does not wait its time out: the reload may have mended it.
            if name in before and before[name].is_up and not task.is_late:
                self._workers[name] = before.pop(name)
                self._workers[name].follow(version)
            elif task.runners:
                self._workers[name] = _Worker(name, version, self, self._arrive)
        for worker in before.values():
            worker.close()

    async def started(self) -> None:
        """Wait until each worker has loaded the project, or has failed to."""
        for worker in self._workers.values():
            await worker.tried.wait()

    def take(self) -> list[TaskResult]:
        """The results that have come in."""
        results, self._results = self._results, []
        return results

    def hand_out(self, program: Program) -> None:
        """Pass on the jobs that a scan has left. They are sent once the scan has returned."""
        for name, task in program.separate.items():
            if task.job:
                self._workers[name].give(task.job)
                task.job = None

    def close(self) -> None:
        """End every worker."""
        while self._workers:
            self._workers.popitem()[1].close()

    def _arrive(self, result: TaskResult) -> None:
        self._results.append(result)


class _Worker:
    """The process of one task, and those that replace it."""

    def __init__(
        self, name: str, version: _Version, pool: Workers, answer: Callable[[TaskResult], None]
    ) -> None:
        self._name, self._version, self._pool, self._answer = name, version, pool, answer
        self._starting = TaskResult(name=name, missing="its process is starting")
        self._absence: TaskResult | None = self._starting
        """The answer to every job, while there is no process to do it."""
        self._job: tuple[Job, _Version] | None = None
        self.tried = asyncio.Event()
        self._news = asyncio.Event()
        self._keeping = asyncio.create_task(self._keep())

    @property
    def is_up(self) -> bool:
        return self._absence is None

    def follow(self, version: _Version) -> None:
        self._version = version
        self._news.set()

    def give(self, job: Job) -> None:
        if math.isinf(self._pool.step_times.get(self._name, 0.0)):
            self._answer(killed_by_fault(self._name))
        elif self._absence:
            self._answer(self._absence)
        else:
            self._job = job, self._version
            self._news.set()

    def close(self) -> None:
        self._keeping.cancel()
        self._settle(self._starting)

    def _settle(self, result: TaskResult) -> None:
        if self._job:
            self._job = None
            self._answer(result)

    async def _keep(self) -> None:
        pause = FIRST_PAUSE
        while True:
            began = monotonic()
            self._absence = absence = await self._live()
            self._settle(absence)
            self.tried.set()
            if monotonic() - began > LONGEST_PAUSE:
                pause = FIRST_PAUSE
            structlog.get_logger().error(
                "a separate task is down", task=self._name, reason=absence.missing, pause_s=pause
            )
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)

    async def _live(self) -> TaskResult:
        """One process, from its start to its end. Returns why it has ended."""
        try:
            process, connection = await asyncio.to_thread(launch, "scanrig.realtime.control.worker")
        except OSError as error:
            return gone(self._name, f"it cannot be started: {error.strerror}")
        try:
            child = Child(process, await Peer.over(connection, "worker", lambda message: None))
            closed = asyncio.create_task(child.peer.closed.wait())
            closed.add_done_callback(lambda _: self._news.set())
            return await self._serve(child)
        except PeerLost:
            status = await child.end(1.0)
            known = -status in set(signal.Signals)
            how = f"was killed by {signal.Signals(-status).name}" if known else ""
            return gone(self._name, f"it {how or f'exited with {status}'}")
        except (InputError, RunError, OSError) as error:
            return gone(self._name, str(error))
        finally:
            if hasattr(os, "killpg"):
                # A solver that a block has started goes with it.
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            _reap(process.poll)

    async def _serve(self, child: Child) -> TaskResult:
        loaded = None
        while not child.peer.closed.is_set():
            self._news.clear()
            job, version = self._job or (None, self._version)
            if version is not loaded:
                await asyncio.to_thread(
                    privileges.give_way, child.process.pid, version.spec.runtime
                )
                try:
                    async with asyncio.timeout(_LONGEST_LOAD):
                        await child.peer.ask(version.pickled)
                except TimeoutError:
                    return gone(self._name, f"it did not load in {format_duration(_LONGEST_LOAD)}")
                loaded, self._absence = version, None
                self.tried.set()
            elif job:
                limit = version.spec.tasks[self._name].longest_step
                try:
                    async with asyncio.timeout(limit / min(self._pool.speed, 1.0)):
                        self._settle(await self._step(child, job))
                except TimeoutError:
                    return hung(self._name, limit)
            else:
                await self._news.wait()
        raise PeerLost("the worker has ended")

    async def _step(self, child: Child, job: Job) -> TaskResult:
        began, speed = monotonic(), self._pool.speed
        found = await child.peer.ask(job)
        if least := self._pool.step_times.get(self._name):
            if math.isinf(least):
                return killed_by_fault(self._name)
            await asyncio.sleep(began + least / speed - monotonic())
        return TaskResult(name=self._name, took=round((monotonic() - began) * speed, 6), **found)


def _reap(poll: Callable[[], int | None]) -> None:
    """Collect a killed process once it has gone, without waiting for that."""
    if poll() is None:
        asyncio.get_running_loop().call_later(0.1, _reap, poll)

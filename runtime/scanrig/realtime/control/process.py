"""The control process: starts the executor, serves its parent, and always ends safe."""

import asyncio
import gc
import math
import os
import pickle
import signal
import socket
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from time import monotonic
from typing import Any

import structlog

from scanrig.core.carry_over import check_reload, outline, resume
from scanrig.core.commands import Command, Outcome
from scanrig.core.errors import InputError, RunError
from scanrig.core.program import Program
from scanrig.core.schema.project import ProjectSpec
from scanrig.drivers.links import Links
from scanrig.drivers.receipts import Delivery
from scanrig.messaging.children import run_as_child
from scanrig.messaging.peer import Peer
from scanrig.messaging.signals import on_ending
from scanrig.messaging.silence import Silence
from scanrig.project.loading import Project
from scanrig.realtime.control import privileges
from scanrig.realtime.control.executor import Executor
from scanrig.realtime.control.idle_work import IdleWork
from scanrig.realtime.control.protections import ProtectionNote, trip_again
from scanrig.realtime.control.reporter import Reporter, uptime
from scanrig.realtime.control.requests import (
    Begin,
    EndControl,
    Ended,
    Past,
    StepTimes,
    Swapped,
    SwapProject,
    Watching,
)
from scanrig.records.locking import locked

SHORTEST_PATIENCE = 5.0
"""Seconds without a word from the parent, or two watchdog times if longer, before control ends."""

# A thread that loads a project gives the scan its turn after this long.
_SWITCH_INTERVAL = 0.0002
# Collecting the objects of start-up too takes tens of milliseconds.
_SLACK_FOR_EVERYTHING = 0.3
# Code that has passed the supervisor's trial may yet hang here, as on a lock of the old code.
_LONGEST_LOAD = 120.0


class _Process:
    peer: Peer

    def __init__(self) -> None:
        self.ending: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self.held = ExitStack()
        self._executor: Executor | None = None
        self._reporting: asyncio.Task[None] | None = None
        self._busy: asyncio.Task[Any] | None = None
        self._pid_file: Path | None = None

    def end(self, reason: str) -> None:
        if not self.ending.done():
            self.ending.set_result(reason)

    def handle(self, message: Any) -> Any:
        match message:
            case Watching():
                return None
            case EndControl():
                return self.end("")
            case Begin():
                return self._begin(message)
            case StepTimes() if self._executor:
                self._executor.workers.step_times = message.by_task
                return None
            case SwapProject():
                return self._change(message.pickled)
        return self._apply(message)

    async def finish(self, reason: str) -> Ended:
        """Stop the scans, and write the safe outputs."""
        if self._busy and self._busy.cancel():
            await asyncio.wait([self._busy])
        if not (executor := self._executor):
            return Ended(reason, {}, Delivery())
        executor.stop()
        executor.workers.close()
        try:
            # A scan that failed halfway has left state that is not worth keeping.
            executor.reporter.report(complete=not executor.done.exception())
        finally:
            safe = executor.program.project.safe_outputs()
            unsafe = await executor.links.stop(safe)
        if self._pid_file and not unsafe:
            with suppress(OSError):
                self._pid_file.unlink()
        return Ended(reason, unsafe, executor.links.delivery(safe))

    async def _begin(self, begin: Begin) -> list[str]:
        self._busy = asyncio.current_task()
        project, past, warnings = begin.project, begin.past, []
        if begin.lock:
            try:
                self.held.enter_context(locked(begin.lock))
            except TimeoutError:
                raise RunError("the control process of an earlier run has not ended") from None
            # While this file is there, the outputs may not be safe; see supervisor/backstop.py.
            self._pid_file = begin.lock.with_suffix(".pid")
            with suppress(OSError):
                # A link's text needs no room, so the id can be left on a full disk too.
                coming = self._pid_file.with_suffix(".coming")
                coming.unlink(missing_ok=True)
                coming.symlink_to(str(os.getpid()))
                coming.replace(self._pid_file)
        executor = Executor(project.new_program(), begin.speed)
        if past:
            _go_on_from(past, executor)
            warnings = resume(
                executor.program, past.snapshot, past.outline, only_retained=past.only_retained
            )
        trip_again(executor.program, begin.trips, executor.clock())
        executor.protections = ProtectionNote(begin.scratch)
        executor.links = Links(project.spec, project.folder, executor.clock, project.catalog.driver)
        executor.reporter = Reporter(
            lambda report: self.peer.tell(report, droppable=not report.complete),
            executor.clock,
            begin.every_scan,
            executor.links.delivery,
            self.peer.backlog,
        )
        if executor.program.separate:
            executor.workers.follow(executor.program, pickle.dumps(project))
        if begin.awaits_workers:
            await executor.workers.started()
        await executor.links.start()
        self._executor = executor
        _go_on_from(past, executor)
        executor.reporter.follow(executor.program, "start")
        executor.done.add_done_callback(self._scans_ended)
        for command in begin.commands:
            executor.submit(command)
        privileges.shorten_slice()
        warnings += privileges.claim(project.spec.runtime)
        gc.collect()
        gc.freeze()
        _go_on_from(past, executor)
        executor.start(begin.duration)
        idle_work = IdleWork(executor)
        idle_work.ask(math.inf)
        self._reporting = asyncio.create_task(self._keep_reporting(executor, idle_work))
        self._reporting.add_done_callback(self._scans_ended)
        return warnings

    async def _apply(self, command: Command) -> Outcome:
        if not self._executor or self.ending.done():
            raise RunError("control is not running")
        return await self._executor.submit(command)

    async def _change(self, pickled: bytes) -> list[str]:
        if not (executor := self._executor) or self.ending.done():
            raise RunError("control is not running")
        self._busy = asyncio.current_task()
        before, began = executor.program.project, monotonic()
        try:
            async with asyncio.timeout(_LONGEST_LOAD):
                project, program, its_outline = await asyncio.to_thread(_load, pickled)
        except TimeoutError:
            raise InputError(f"control could not load it in {_LONGEST_LOAD:g} s") from None
        # Swapping and collecting take less time than loading, whatever the project's size.
        loading = monotonic() - began
        if executor.slack() < loading:
            await asyncio.sleep(executor.slack())
        # The state has moved on since the supervisor's trial.
        check_reload(executor.program, program)
        await executor.links.reconfigure(project.spec, project.catalog.driver)
        try:
            executor.reporter.report()
            notes = executor.swap(program, its_outline)
            executor.workers.follow(program, pickled)
        except Exception:
            # The links are the new project's already, so the old program cannot go on.
            self.end("the change of project failed")
            raise
        self.peer.tell(Swapped(), droppable=False)
        executor.reporter.follow(executor.program, "reload")
        executor.reporter.report(complete=True)
        if executor.slack() > _SLACK_FOR_EVERYTHING + loading:
            gc.unfreeze()
            gc.collect()
        gc.freeze()
        return notes + privileges.claim(project.spec.runtime, before.runtime)

    def _scans_ended(self, done: "asyncio.Future[None]") -> None:
        error = None if done.cancelled() else done.exception()
        if error:
            structlog.get_logger().error("the scan failed", exc_info=error)
        self.end(f"the scan failed: {error!r}" if error else "")

    async def _keep_reporting(self, executor: Executor, idle_work: IdleWork) -> None:
        parent = Silence(self.peer)
        while True:
            project = executor.program.project
            interval = _report_interval(project)
            patience = max(SHORTEST_PATIENCE, 2 * project.watchdog)
            if hasattr(signal, "setitimer"):
                # Should a block hang while nobody watches, the kernel ends this process.
                signal.setitimer(signal.ITIMER_REAL, 4 * patience)
            await asyncio.sleep(interval)
            if parent.measure(interval) > patience:
                self.end("the supervisor has stopped answering")
            if self.ending.done():
                self.peer.tell(Watching())
            else:
                idle_work.ask(interval / 2)


def _go_on_from(past: Past | None, executor: Executor) -> None:
    """Set the scan's clock, which stands still until the first scan, to the present.

    If it lost the time that starting takes, all that happened earlier would seem that much later.
    """
    if past:
        executor.set_clock(past.clock + (0.0 if past.uptime is None else uptime() - past.uptime))


def _report_interval(project: ProjectSpec) -> float:
    """Few enough scans that a report fits between two, and well within the watchdog time."""
    return min(max(20 * project.period, 0.05), 0.2, project.watchdog / 4)


def _load(pickled: bytes) -> tuple[Project, Program, dict[str, Any]]:
    project: Project = pickle.loads(pickled)
    # A new kind of device needs its library, which must not be imported between two scans.
    Links(project.spec, project.folder, monotonic, project.catalog.driver)
    program = project.new_program()
    return project, program, outline(program)


async def _main(connection: socket.socket) -> None:
    sys.setswitchinterval(_SWITCH_INTERVAL)
    # Garbage is collected once the project has loaded, and then only between scans.
    gc.disable()
    process = _Process()
    peer = process.peer = await Peer.over(connection, "supervisor", process.handle)
    orphaned = asyncio.create_task(peer.closed.wait())
    orphaned.add_done_callback(lambda _: process.end("the supervisor has gone"))
    with on_ending(lambda: process.end("control was sent a signal to end")), process.held:
        reason = await process.ending
        ended = await process.finish(reason)
        if not peer.tell(ended, droppable=False):
            structlog.get_logger().error("control has ended", reason=reason, unsafe=ended.unsafe)
        peer.close()
        await asyncio.wait([orphaned], timeout=1.0)


if __name__ == "__main__":
    run_as_child(_main)

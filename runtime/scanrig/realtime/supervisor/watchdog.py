"""Keeps control running: makes the outputs safe when it fails, and starts it again."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic, time
from typing import Any

import structlog

from scanrig.core.commands import Signal
from scanrig.core.durations import format_duration
from scanrig.core.errors import RunError
from scanrig.core.image import Event
from scanrig.core.program import SYSTEM_ALARMS
from scanrig.drivers.receipts import Delivery
from scanrig.messaging.confirmation import Confirmation, after_last_write, all_awaited
from scanrig.messaging.messages import Update
from scanrig.project.loading import Project
from scanrig.realtime.control.remote import ControlProcess, Ending
from scanrig.realtime.control.reporter import uptime
from scanrig.realtime.control.requests import Begin, Report
from scanrig.realtime.supervisor import backstop
from scanrig.realtime.supervisor.command_path import CommandPath
from scanrig.realtime.supervisor.instance import Instance
from scanrig.realtime.supervisor.memory import BY_COMMAND, Memory
from scanrig.realtime.supervisor.safe_outputs import import_drivers, write_safe_outputs

FIRST_PAUSE, LONGEST_PAUSE = 0.25, 30.0
CRASH_LOOP = 5
"""Failures in a row after which control starts stopped."""
HEALTHY = 60.0
"""Seconds of running, or ten watchdog times if longer, that end a row of failures."""

NOTICES = ("system.restarted", "system.state_damaged")
"""Alarms that tell of something past. They stand until they are acknowledged."""

# Whoever raises one of these also says when it is over. Until then it stays as it was stored.
_TOLD_SOON = ("system.storage", "system.historian", "system.station")
_DOWN_NEWS = 0.4
_SAFE_RETRY = 0.5


class Watchdog:
    """`control` is the process that takes commands, or None while there is none."""

    def __init__(
        self,
        command_path: CommandPath,
        instance: Instance,
        memory: Memory,
        on_report: Callable[[Report], None],
        on_swap: Callable[[Project], None],
    ) -> None:
        self.control: ControlProcess | None = None
        self.starting = asyncio.Lock()
        """Held while a process starts from the stored state, which must not change meanwhile."""
        self.restarts = 0
        self.failures = 0
        """How many there have been in a row."""
        self.notices: dict[str, str] = {}
        """Notices for the next control process to raise, with their details."""
        self.unsafe: dict[str, str] = {}
        """The devices that did not take their safe outputs last time."""
        self.confirmation = Confirmation()
        self._command_path, self._memory = command_path, memory
        self._instance = instance
        self._on_report, self._on_swap = on_report, on_swap
        self._notices_told: dict[str, str] = {}
        self._asked_to_end = asyncio.Event()
        self._duration: float | None = None
        self._ends_at: float | None = None
        self._log = structlog.get_logger()

    def end(self) -> None:
        """Have `run` leave the outputs safe, and return."""
        self._asked_to_end.set()
        if self.control:
            self.control.finish()

    def notice(self, name: str, detail: str) -> None:
        """Raise one of the `NOTICES` anew, now or in the next control process."""
        if self.control:
            for active in (False, True):
                self.control.tell(Signal(name=name, active=active, detail=detail))
        else:
            self.notices[name] = detail

    def tell_whether_waiting(self) -> None:
        """Have an alarm stand while control is stopped though nobody has asked for that."""
        why = "" if self._memory.reason == BY_COMMAND else self._memory.reason
        self._command_path.signal(Signal(name="system.waiting", active=bool(why), detail=why))

    async def run(self, duration: float | None) -> None:
        """Keep control running for so many seconds from its first scan, or until `end`."""
        self._duration = duration
        self.prepare(self._command_path.mirror.project)
        telling = asyncio.create_task(self._tell_while_down())
        try:
            await asyncio.to_thread(backstop.end_orphan, self._instance.scratch)
            while True:
                began = monotonic()
                ending = await self._run_once()
                self._memory.recall_protections()
                self._went_down(ending.reason or "the run has ended")
                if ending.unsafe is None:
                    await self._make_safe()
                else:
                    self._tell_of_safe_outputs(ending.unsafe, ending.delivery)
                if not ending.reason or self._is_over():
                    return
                await self._count_failure(ending.reason, monotonic() - began)
                await self._pause(min(FIRST_PAUSE * 2 ** min(self.failures - 1, 16), LONGEST_PAUSE))
                if self._is_over():
                    return
                self.restarts += 1
        except Exception:
            # A fault in the supervisor itself has cost control its chance to end safe.
            await self._make_safe()
            raise
        finally:
            telling.cancel()

    @staticmethod
    def prepare(project: Project) -> None:
        """Be ready to write a project's safe outputs without delay."""
        import_drivers(project.spec, project.folder)

    async def _run_once(self) -> Ending:
        control = ControlProcess(self._on_report, self._on_swap)
        try:
            if self.unsafe:
                await self._launch_while_unsafe(control)
            # Control's first write comes before its first report.
            tags = self._command_path.mirror.layout.tags
            self._tell(all_awaited(tags, "control is starting", self._now()))
            recalled = await self._command_path.logbook.recalled()
            past, outage, trips = self._memory.restart()
            decided = uptime()
            self.tell_whether_waiting()
            begin = Begin(
                self._command_path.mirror.project,
                past,
                [*self._signals(), *recalled],
                self._left(),
                lock=self._instance.scratch / backstop.CONTROL_LOCK,
                scratch=self._instance.ram,
                trips=trips,
            )
            told, self._notices_told = dict(self._command_path.signals), dict(self.notices)
            async with self.starting:
                warnings = await self._unless_ended(control.begin(begin))
            if warnings is None:
                return Ending("", None)
            outage = None if outage is None else outage + uptime() - decided
            self._began(control, warnings, outage, cold=past is None)
            for name, signal in self._command_path.signals.items():
                if signal != told.get(name):
                    control.tell(signal)
            if self._asked_to_end.is_set():
                control.finish()
            return await control.watch()
        except RunError as error:
            return Ending(f"control could not start: {error}", None)
        finally:
            self.control = None
            await control.close(0.0)

    async def _launch_while_unsafe(self, control: ControlProcess) -> None:
        """Keep trying the devices that are not safe: one may return while control still loads."""

        async def keep_trying() -> None:
            while self.unsafe:
                await asyncio.sleep(_SAFE_RETRY)
                await self._make_safe()

        trying = asyncio.create_task(keep_trying())
        try:
            await self._unless_ended(control.launch())
        finally:
            trying.cancel()
            await asyncio.wait([trying])

    def _began(
        self, control: ControlProcess, warnings: list[str], outage: float | None, cold: bool
    ) -> None:
        self.control, notices, self.notices = control, self.notices, {}
        for name, detail in notices.items() - self._notices_told.items():
            self.notice(name, detail)
        if self._ends_at is None and self._duration is not None:
            self._ends_at = monotonic() + self._duration
        for warning in warnings:
            self._log.warning(warning)
        how = "cold" if cold else "warm"
        how += "" if outage is None else f", after an outage of {format_duration(outage)}"
        self._log.info("control started", pid=control.pid, start=how)
        if reason := self._memory.reason:
            self._log.warning("control is stopped until `scanrig start`", reason=reason)
        after = f"{how}; stopped: {reason}" if reason else how
        self._recording = asyncio.create_task(
            self._command_path.record("begin", "control", after=after)
        )
        backstop.notify("READY=1")

    def _signals(self) -> list[Signal]:
        """The stored state has the alarms of its own time, so each is told how it stands now."""
        known = self._command_path.signals
        signals = [
            known.get(name) or Signal(name=name, active=False)
            for name in SYSTEM_ALARMS
            if name in known or name not in NOTICES + _TOLD_SOON
        ]
        for name, detail in self.notices.items():
            signals += [Signal(name=name, active=on, detail=detail) for on in (False, True)]
        return signals

    async def _count_failure(self, reason: str, lasted: float) -> None:
        self._log.error("control failed", reason=reason, unsafe=self.unsafe or None)
        backstop.notify("READY=1")
        healthy = max(HEALTHY, 10 * self._command_path.mirror.project.spec.watchdog)
        self.failures = 1 if lasted > healthy else self.failures + 1
        self.notices["system.restarted"] = reason
        if self._ends_at is None and self._duration is not None:
            self._ends_at = monotonic() + self._duration
        if self.failures >= CRASH_LOOP and not self._memory.reason:
            self._memory.stop(f"a crash loop: {self.failures} times in a row, {reason}")
        await self._command_path.record("fail", "control", after=reason)

    async def _pause(self, seconds: float) -> None:
        """Wait before the next start, and keep trying the devices that are not yet safe."""
        until = monotonic() + seconds
        while (left := until - monotonic()) > 0 and not self._is_over():
            await self._unless_ended(asyncio.sleep(min(left, _SAFE_RETRY)))
            if self.unsafe:
                await self._make_safe()

    async def _make_safe(self) -> None:
        project = self._command_path.mirror.project
        self._tell_of_safe_outputs(*await write_safe_outputs(project.spec, project.catalog))

    def _tell_of_safe_outputs(self, unsafe: dict[str, str], delivery: Delivery) -> None:
        self.unsafe, tags = unsafe, self._command_path.mirror.layout.tags
        self._tell(after_last_write(tags, delivery, unsafe, self._now()))

    def _tell(self, delivery: Delivery, update: Update | None = None) -> None:
        """Show how the outputs stand while control is down."""
        mirror = self._command_path.mirror
        update = update or Update(mirror.epoch, [], [], mirror.status)
        mirror.apply(self.confirmation.add_to(update, mirror.layout.tags, delivery, self._now()))

    def _now(self) -> float:
        """Seconds on the scan's clock, as if it ran on."""
        mirror = self._command_path.mirror
        return max(time() - mirror.epoch, mirror.sample.time + 0.001)

    async def _unless_ended(self, work: Awaitable[Any]) -> Any:
        """The work's result, or None if the run is asked to end first."""
        task, ended = asyncio.ensure_future(work), asyncio.create_task(self._asked_to_end.wait())
        await asyncio.wait([task, ended], return_when=asyncio.FIRST_COMPLETED)
        ended.cancel()
        task.cancel()
        with suppress(asyncio.CancelledError):
            return await task

    def _left(self) -> float | None:
        return self._duration if self._ends_at is None else max(self._ends_at - monotonic(), 0.0)

    def _is_over(self) -> bool:
        return self._asked_to_end.is_set() or (self._ends_at is not None and not self._left())

    def _went_down(self, reason: str) -> None:
        mirror, now = self._command_path.mirror, self._now()
        update = mirror.down(reason, now)
        update.events.append(Event(now, "control", "control", "down", reason))
        self._tell(all_awaited(mirror.layout.tags, "its safe value is being written", now), update)

    async def _tell_while_down(self) -> None:
        mirror = self._command_path.mirror
        while True:
            await asyncio.sleep(_DOWN_NEWS)
            if mirror.status.control == "down":
                mirror.apply(Update(mirror.epoch, [], [], mirror.status))

"""A real run: control behind the command path, with its memory, its timing and online change."""

import asyncio
import json
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from time import monotonic
from typing import Any

import structlog

from scanrig.core.commands import OperatorCommand, Outcome, Signal
from scanrig.core.errors import NotPermitted, RunError
from scanrig.drivers.quiet_log import QuietLog
from scanrig.messaging.authority import owner
from scanrig.messaging.journal import Keyframe
from scanrig.messaging.messages import Actor, Instruction, Loaded
from scanrig.messaging.signals import on_ending
from scanrig.project.loading import Project, read_layers
from scanrig.realtime.control.remote import ControlProcess
from scanrig.realtime.control.requests import Report
from scanrig.realtime.supervisor import answers, channel, systemd
from scanrig.realtime.supervisor.command_path import CommandPath, Unavailable
from scanrig.realtime.supervisor.disk import Disk
from scanrig.realtime.supervisor.instance import check_users
from scanrig.realtime.supervisor.memory import Memory
from scanrig.realtime.supervisor.recorder import Recorder
from scanrig.realtime.supervisor.reloading import Proposal, propose
from scanrig.realtime.supervisor.state_file import Found, read_state
from scanrig.realtime.supervisor.timing import OverrunAlarm, TaskTiming, figures_of
from scanrig.realtime.supervisor.watchdog import CRASH_LOOP, NOTICES, Watchdog

_FIGURES_INTERVAL = 0.5


class Supervisor:
    """The `CommandTarget` of a real run. Build it in the event loop, as the sole instance."""

    simulated = False

    def __init__(
        self,
        project: Project,
        folder: Path,
        overlays: Sequence[Path],
        settings: Sequence[str],
        cold: bool,
    ) -> None:
        """`overlays` and `settings` are those of `project`. Every reload gets them too."""
        check_users(project, folder)
        self._overlays, self._settings = [path.absolute() for path in overlays], list(settings)
        self._command_path = command_path = CommandPath(project, folder, self)
        state, damage = Found(None, "") if cold else read_state(folder)
        self._memory = Memory(
            folder, Disk("state", command_path.disk_trouble), command_path.mirror.layout, state
        )
        self._recorder = Recorder(folder, command_path.disk_trouble)
        self._watchdog = Watchdog(command_path, self._memory, self._take_report, self._take_project)
        self._timings: dict[str, TaskTiming] = defaultdict(TaskTiming)
        self._overrun = OverrunAlarm()
        self._figures: tuple[float, dict[str, Any]] = (0.0, {})
        self._reloading = asyncio.Lock()
        self._log, self._quiet_log = structlog.get_logger(), QuietLog()
        if damage:
            fallback = "the state before it is used" if state else "no state is left"
            self._watchdog.notices["system.state_damaged"] = f"{damage}; {fallback}"
            self._log.error("state damaged", reason=f"{damage}; {fallback}")
            if not state:
                self._memory.stop("the stored state was damaged")

    async def run(self, duration: float | None) -> dict[str, Any]:
        """Until a signal, or the end of the duration. Returns what `run --json` prints."""
        command_path, watchdog = self._command_path, self._watchdog
        project = command_path.mirror.project
        with on_ending(self._end):
            async with channel.serving(command_path.folder, self._answer), command_path.open():
                jobs = [
                    asyncio.create_task(job)
                    for job in (
                        command_path.record("run", str(project.path), after=_fingerprint(project)),
                        self._memory.keep_storing(),
                        systemd.feed_watchdog(),
                    )
                ]
                try:
                    await watchdog.run(duration)
                    systemd.notify("STOPPING=1")
                    with suppress(RunError):
                        await self._memory.store()
                    await command_path.record(
                        "end", "control", after=watchdog.unsafe or "outputs safe"
                    )
                finally:
                    for job in jobs:
                        job.cancel()
                    await self._recorder.close()
        return {
            "project": command_path.mirror.project.spec.name,
            "tasks": figures_of(
                {name: self._timings[name] for name in command_path.mirror.layout.spec.tasks}
            ),
            "restarts": watchdog.restarts,
            "stopped": self._memory.reason or None,
            "failed": watchdog.failures >= CRASH_LOOP or not self._figures[0],
            "unsafe": watchdog.unsafe,
        }

    async def apply(self, command: OperatorCommand) -> Outcome:
        """A stop is taken even while control is down. Nothing else is."""
        async with self._watchdog.starting:
            pass
        try:
            outcome = await self._control().command(command)
        except RunError:
            if command.do != "stop":
                raise
            # Control is down, or has gone down over it. The next one must not start running.
            self._memory.stop(self._memory.reason or "by the stop command")
            return Outcome("down", "stopped")
        if command.do == "start":
            self._watchdog.failures = 0
        return outcome

    async def store(self) -> None:
        """Wait for the disk."""
        await self._memory.store()

    def signal(self, signal: Signal) -> None:
        """While control is down, the command path remembers it."""
        if control := self._watchdog.control:
            control.tell(signal)

    async def instruct(self, instruction: Instruction) -> Any:
        """There is nothing here for an instructor to move."""
        raise NotPermitted("this plant is real; only `scanrig demo` has an instructor")

    def _end(self) -> None:
        self._log.info("ending")
        systemd.notify("STOPPING=1")
        self._watchdog.end()

    def _control(self) -> ControlProcess:
        if control := self._watchdog.control:
            return control
        raise Unavailable(f"control is down: {self._command_path.mirror.status.reason}; try again")

    async def _answer(self, request: dict[str, Any], user: str) -> Any:
        if request.get("ask") == "reload":
            async with self._reloading:
                return await self._reload(request, owner(user))
        answer = await answers.answer(self._command_path, request, user)
        if request["ask"] == "status":
            control = self._watchdog.control
            pids = {"supervisor": os.getpid(), "control": control and control.pid}
            answer["pids"] = pids | {"station": self._command_path.station.pid}
            answer["restarts"] = self._watchdog.restarts
        return answer

    async def _reload(self, request: dict[str, Any], actor: Actor) -> dict[str, Any]:
        command_path, result = self._command_path, dict[str, Any]()

        async def read() -> Proposal:
            overlays = [*self._overlays, *request["overlays"]]
            settings = [*self._settings, *request["settings"]]
            path, layers = await asyncio.to_thread(read_layers, request["path"], overlays, settings)
            proposal = await propose(path, layers, command_path.mirror.project, self._memory.state)
            await asyncio.to_thread(check_users, proposal.project, command_path.folder)
            await asyncio.to_thread(Watchdog.prepare, proposal.project)
            notes = proposal.losses + proposal.remarks
            result.update(proposal.difference._asdict(), notes=notes, applied=False)
            return proposal

        async def change() -> Outcome:
            running = command_path.mirror.project
            project, difference, _, remarks = await read()
            if not any(difference):
                return Outcome({}, {})
            result.update(notes=await self._control().change(project) + remarks, applied=True)
            code = {f"blocks.{name}": "edited code" for name in difference.edited}
            before = difference.before | (_files_of(running) if difference.files else {})
            return Outcome(before, difference.after | code | _files_of(project))

        if request["dry_run"]:
            await read()
        else:
            await command_path.carry_out(actor, "engineer", "reload", request["path"], None, change)
        return result

    def _take_project(self, project: Project) -> None:
        self._command_path.mirror.apply(Loaded(project))
        self._memory.follow(self._command_path.mirror.layout)
        self._figures = (-1.0, {})
        self._log.info("project changed", **_fingerprint(project))

    def _take_report(self, report: Report) -> None:
        self._recorder.take(report, self._command_path.mirror.project)
        for entry in report.journal:
            if isinstance(entry, Keyframe):
                self._memory.keep(entry)
        for name, timing in report.timings.items():
            self._timings[name].add(timing)
            if timing.skipped:
                self._quiet_log("warning", "overrun", task=name, skipped=timing.skipped)
        if news := self._overrun.judge(report.timings, self._command_path.mirror.layout.spec.tasks):
            self._command_path.signal(news)
        if monotonic() - self._figures[0] > _FIGURES_INTERVAL:
            self._figures = monotonic(), figures_of({n: self._timings[n] for n in report.timings})
        update = report.update.as_update(tasks=self._figures[1], reason=self._memory.reason)
        status = update.status
        for name in NOTICES:
            if name in status.alarms and status.alarms[name]["state"] == "acknowledged":
                self.signal(Signal(name=name, active=False))
        for event in update.events:
            if event.state in ("unacknowledged", "tripped"):
                self._quiet_log("warning", f"{event.kind} {event.name}", text=event.text)
        self._command_path.mirror.apply(update)


def _fingerprint(project: Project) -> dict[str, Any]:
    """Shows in the audit trail whether the project was edited between two runs."""
    text = json.dumps(project.document, sort_keys=True, default=str)
    digest = sha256(text.encode()).hexdigest()
    return {"project": project.spec.name, "sha256": digest} | _files_of(project)


def _files_of(project: Project) -> dict[str, Any]:
    """The SHA-256 of each of the user's own files, as it was loaded."""
    hashes = project.catalog.code.hashes()
    return {"files": hashes} if hashes else {}

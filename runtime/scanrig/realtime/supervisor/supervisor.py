"""A real run: control behind the command path, with its memory, its timing and online change."""

import asyncio
import os
from collections import defaultdict
from functools import partial
from time import monotonic, time
from typing import Any

import structlog

from scanrig.core.commands import OperatorCommand, Outcome, Signal, StartBatch, unit_among
from scanrig.core.errors import InputError, NotPermitted, RunError, Unavailable
from scanrig.core.image import Event
from scanrig.drivers.quiet_log import QuietLog
from scanrig.messaging.authority import owner
from scanrig.messaging.journal import Keyframe
from scanrig.messaging.messages import Actor, Instruction, Loaded, Update
from scanrig.messaging.signals import on_ending
from scanrig.project.fingerprint import files_of, fingerprint
from scanrig.project.loading import Project, read_layers, shown_setting
from scanrig.realtime.control.remote import ControlProcess
from scanrig.realtime.control.requests import Report
from scanrig.realtime.supervisor import answers, backstop, channel_server
from scanrig.realtime.supervisor.command_path import CommandPath
from scanrig.realtime.supervisor.disk import Disk
from scanrig.realtime.supervisor.instance import Instance, check_users
from scanrig.realtime.supervisor.invocation import Invocation, Origin, write_origin
from scanrig.realtime.supervisor.memory import BY_COMMAND, Memory
from scanrig.realtime.supervisor.recorder import Recorder
from scanrig.realtime.supervisor.reloading import Proposal, propose
from scanrig.realtime.supervisor.roll_forward import read_newest_state
from scanrig.realtime.supervisor.state_file import Found, State
from scanrig.realtime.supervisor.timing import OverrunAlarm, TaskTiming, figures_of
from scanrig.realtime.supervisor.watchdog import CRASH_LOOP, NOTICES, Watchdog

_FIGURES_INTERVAL = 0.5
_FOLDER_LOOK = 0.5


class Supervisor:
    """The `CommandTarget` of a real run. Build it in the event loop, as the sole instance."""

    simulated = False

    def __init__(self, project: Project, origin: Origin, instance: Instance, cold: bool) -> None:
        """`origin` is that of `project`. Every reload gets the run's options too."""
        self._instance, folder = instance, instance.folder
        check_users(project, folder)
        self._origin = origin
        # Trouble here is told to whoever reloads. The state's own writes raise the alarm.
        self._origin_disk = Disk("reload's options", lambda store, trouble: None)
        self._command_path = command_path = CommandPath(project, folder, self)
        state, damage = Found(None, "") if cold else read_newest_state(folder)
        self._memory = Memory(
            folder, command_path.disk_trouble, command_path.mirror.layout, state, instance.ram
        )
        self._recorder = Recorder(folder, command_path.disk_trouble)
        self._watchdog = Watchdog(
            command_path, instance, self._memory, self._take_report, self._take_project
        )
        self._timings: dict[str, TaskTiming] = defaultdict(TaskTiming)
        self._overrun = OverrunAlarm()
        self._figures: tuple[float, dict[str, Any]] = (0.0, {})
        self._reloading = asyncio.Lock()
        self._log, self._quiet_log = structlog.get_logger(), QuietLog()
        self._lost_folder: RunError | None = None
        if (how := self._memory.take_over(cold=cold)) and state:
            self._tell_of_cut(state, how)
        if origin.dropped:
            self._log.error(origin.dropped)
            cut = self._watchdog.notices.get("system.restarted")
            self._watchdog.notice(
                "system.restarted", "; ".join(filter(None, [origin.dropped, cut]))
            )
        if damage:
            fallback = "the state before it is used" if state else "no state is left"
            self._watchdog.notices["system.state_damaged"] = f"{damage}; {fallback}"
            self._log.error("state damaged", reason=f"{damage}; {fallback}")
            if not state:
                self._memory.stop("the stored state was damaged")

    async def run(self, duration: float | None) -> dict[str, Any]:
        """Until a signal, or the end of the duration. Returns what `run --json` prints."""
        command_path, watchdog = self._command_path, self._watchdog
        project, origin = command_path.mirror.project, self._origin
        backstop.note_project(self._instance.scratch, project)
        about = fingerprint(project)
        about |= {"as_reloaded": str(origin.loaded)} if origin.loaded != origin.run else {}
        about |= {"dropped": origin.dropped} if origin.dropped else {}
        with on_ending(self._end):
            async with (
                channel_server.serving(command_path.folder, self._answer),
                command_path.open(),
            ):
                jobs = [
                    asyncio.create_task(job)
                    for job in (
                        command_path.record("run", str(project.path), after=about),
                        self._store_origin(),
                        backstop.keep_covered(
                            lambda: command_path.mirror.project,
                            command_path.folder,
                            self._instance.scratch,
                        ),
                        self._hold_on_to_folder(),
                    )
                ]
                jobs.append(storing := asyncio.create_task(self._memory.keep_storing()))
                try:
                    await watchdog.run(duration)
                    unconfirmed = command_path.mirror.unconfirmed()
                    backstop.notify("STOPPING=1")
                    storing.cancel()
                    all_stored = not self._lost_folder and await self._memory.close()
                    left = "safe outputs sent, not all confirmed" if unconfirmed else "outputs safe"
                    await command_path.record("end", "control", after=watchdog.unsafe or left)
                finally:
                    for job in jobs:
                        job.cancel()
                    await self._recorder.close()
        if not watchdog.unsafe:
            backstop.note_safe(self._instance.scratch)
            if all_stored:
                self._instance.clear_scratch()
        if self._lost_folder:
            raise self._lost_folder
        return {
            "project": command_path.mirror.project.spec.name,
            "tasks": figures_of(
                {name: self._timings[name] for name in command_path.mirror.layout.spec.tasks}
            ),
            "restarts": watchdog.restarts,
            "stopped": self._memory.reason or None,
            "failed": watchdog.failures >= CRASH_LOOP or not self._figures[0],
            "unsafe": watchdog.unsafe,
            "unconfirmed": unconfirmed,
        }

    async def apply(self, command: OperatorCommand | StartBatch) -> Outcome:
        """A stop is taken even while control is down. Nothing else is."""
        async with self._watchdog.starting:
            pass
        try:
            outcome = await self._control().command(command)
        except RunError:
            if command.do != "stop":
                raise
            # Control is down, or has gone down over it. The next one must not start running.
            if command.unit is None:
                self._memory.stop(self._memory.reason or BY_COMMAND)
            else:
                self._memory.stop_units(
                    [unit_among(command.unit, self._command_path.mirror.project.spec.units)]
                )
            return Outcome("down", "stopped")
        if command.do == "start" and command.unit is None:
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
        backstop.notify("STOPPING=1")
        self._command_path.station.expect_end()
        self._watchdog.end()

    def _tell_of_cut(self, state: State, how: str) -> None:
        """Put the end of a run that could not log it on record, at the time of its last state."""
        self._watchdog.notices["system.restarted"] = how
        self._log.warning("the last run was cut short", reason=how)
        # The historian may have lost the last second. What it has stored is not added twice.
        events = [
            Event(lock["tripped_at"], "interlock", name, "tripped", lock["reason"])
            for name, lock in state.snapshot["interlocks"].items()
            if lock["latched"]
        ]
        events.append(Event(state.clock, "control", "control", "down", how))
        mirror = self._command_path.mirror
        now = mirror.epoch
        mirror.apply(Update(state.wall - state.clock, [], events, mirror.status))
        mirror.apply(Update(now, [], [], mirror.status))

    async def _hold_on_to_folder(self) -> None:
        """The run stays with its folder's path, since that is where the next one will look."""
        while True:
            await asyncio.sleep(_FOLDER_LOOK)
            try:
                moved = await asyncio.to_thread(self._instance.hold_on)
            except RunError as error:
                # Two controllers must not take turns at one device.
                self._lost_folder = error
                return self._end()
            if moved is not None:
                what = "the state folder was moved or deleted, and a new one has begun"
                self._log.error(what)
                self._memory.leave_folder(moved)
                self._watchdog.notice("system.state_damaged", what)
                await self._store_origin()
                await self._command_path.record("gap", "state folder", after=what)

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

        run = self._origin.run
        asked = Invocation(
            request["path"],
            [*run.overlays, *request["overlays"]],
            [*run.settings, *request["settings"]],
        )

        async def read() -> Proposal:
            if secret := next((it for it in request["settings"] if shown_setting(it) != it), None):
                raise InputError(
                    f"--set {shown_setting(secret)}: a reload's settings are stored, and this URL "
                    "is a secret; put it in the project or in a --with file"
                )
            path, layers = await asyncio.to_thread(read_layers, *asked)
            proposal = await propose(path, layers, command_path.mirror.project, self._memory.state)
            await asyncio.to_thread(check_users, proposal.project, command_path.folder)
            await asyncio.to_thread(Watchdog.prepare, proposal.project)
            notes = proposal.losses + proposal.remarks
            result.update(proposal.difference._asdict(), notes=notes, applied=False)
            return proposal

        async def change() -> Outcome:
            running = command_path.mirror.project
            project, difference, _, remarks = await read()
            if any(difference):
                result.update(notes=await self._control().change(project) + remarks, applied=True)
            self._origin = Origin(run, asked)
            result["notes"] += await self._store_origin()
            if not any(difference):
                return Outcome({}, {})
            code = {f"blocks.{name}": "edited code" for name in difference.edited}
            before = difference.before | (files_of(running) if difference.files else {})
            return Outcome(before, difference.after | code | files_of(project))

        if request["dry_run"]:
            await read()
        else:
            await command_path.carry_out(actor, "engineer", "reload", request["path"], None, change)
        return result

    async def _store_origin(self) -> list[str]:
        """Returns a note if a restart would not load what is running."""
        try:
            await self._origin_disk.do(partial(write_origin, self._instance.folder, self._origin))
        except RunError as error:
            return [f"a restart will not have this reload's --with and --set: {error}"]
        return []

    def _take_project(self, project: Project) -> None:
        self._command_path.mirror.apply(Loaded(project))
        self._memory.follow(self._command_path.mirror.layout)
        backstop.note_project(self._instance.scratch, project)
        self._figures = (-1.0, {})
        self._log.info("project changed", **fingerprint(project))

    def _take_report(self, report: Report) -> None:
        self._recorder.take(report, self._command_path.mirror.project)
        self._memory.rely_on(self._recorder.holds_state)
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
        tags, now = self._command_path.mirror.layout.tags, time() - update.epoch
        update = self._watchdog.confirmation.add_to(update, tags, report.delivery, now)
        status = update.status
        if status.control != self._command_path.mirror.status.control:
            update.events.append(Event(now, "control", "control", status.control, status.reason))
            self._watchdog.tell_whether_waiting()
        for unit in sorted(
            {*status.stopped_units} ^ {*self._command_path.mirror.status.stopped_units}
        ):
            update.events.append(Event(now, "control", unit, status.control_of(unit), ""))
        for name in NOTICES:
            if name in status.alarms and status.alarms[name]["state"] == "acknowledged":
                self.signal(Signal(name=name, active=False))
        for event in update.events:
            if event.state in ("unacknowledged", "tripped"):
                self._quiet_log("warning", f"{event.kind} {event.name}", text=event.text)
        self._command_path.mirror.apply(update)

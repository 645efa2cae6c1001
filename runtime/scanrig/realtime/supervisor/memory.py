"""The newest state of control, kept on disk, and the policy for going on from it.

While the recording holds the scans, the state is written only every few minutes and when it
matters; see `roll_forward.py`. Its format is in `state_file.py`.
"""

import asyncio
import os
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from time import time
from typing import Any, NamedTuple

from scanrig.core.durations import format_duration
from scanrig.core.errors import RunError
from scanrig.core.layout import Layout
from scanrig.messaging.journal import Keyframe
from scanrig.realtime.control.protections import forget_protections, read_protections
from scanrig.realtime.control.reporter import IDLE_KEYFRAME_INTERVAL, uptime
from scanrig.realtime.control.requests import Past
from scanrig.realtime.supervisor.disk import Disk
from scanrig.realtime.supervisor.state_file import Mark, State, read_mark, write_mark, write_state

BY_COMMAND = "by the stop command"
"""Why control is stopped when a person has asked for it. For any other reason, it waits."""

CHECKPOINT = 300.0
"""Seconds between two writes of a state that the recording holds too."""

_RETRY = 1.0
_REASON, _STOPPED_UNITS = "stopped.txt", "stopped-units.txt"
# Across a reboot, a clock that is this little behind has merely been corrected.
_CLOCK_ERROR = 1.0
# A state that names no tag and no block, so that each starts as the project file has it.
_NO_OUTLINE: dict[str, Any] = {"tags": {}, "inputs": [], "blocks": {}}
_NO_SNAPSHOT: dict[str, Any] = {
    "now": None,
    "running": True,
    "image": {"tags": {}, "forces": {}},
    **{part: {} for part in ("tasks", "outputs", "blocks", "interlocks", "valve_groups", "alarms")},
}


class Restart(NamedTuple):
    """How control is to start."""

    past: Past | None
    outage: float | None
    """Seconds since the state was taken, if that is known."""
    trips: Mapping[str, Mapping[str, Any]]
    """Those that control noted last. They may have come after the state was taken."""


class Memory:
    """Only the newest state is ever written, so a slow disk builds no backlog.

    A stop or a trip must not be lost while that write is under way, or fails. It is noted in the
    scratch folder at once, which covers any kill, and then as `Mark.BEHIND`, for a power cut.
    """

    def __init__(
        self,
        folder: Path,
        on_trouble: Callable[[str, str], None],
        layout: Layout,
        state: State | None,
        scratch: Path | None = None,
    ) -> None:
        """`state` is what the folder held. `on_trouble` is as for a `Disk`."""
        self.state = state
        self.reason = state.reason if state else ""
        """Why control is stopped. Empty while it is to run."""
        self._folder, self._scratch = folder, scratch
        # The mark has a thread of its own, so that a write that is stuck does not hold it up.
        self._disk, self._mark_disk = Disk("state", on_trouble), Disk("state's mark", on_trouble)
        self._mark: Mark | None = None
        self._mark_is_due, self._marking = asyncio.Event(), asyncio.Lock()
        self._noted_trips: Mapping[str, Mapping[str, Any]] = {}
        self._noted: dict[str, str] = {}
        self._stored = state
        self._recorded: float | None = None
        self._inherited = state is not None
        self._news = asyncio.Event()
        self._writing = asyncio.Lock()
        self.follow(layout)

    def take_over(self, *, cold: bool) -> str:
        """Make up for what the last run could not store. Says how it ended, unless well."""
        mark, scratch = read_mark(self._folder), self._scratch
        writable = os.access(self._folder, os.W_OK)
        if scratch and (cold or (writable and not mark and not self.state)):
            # The notes are of a state that has been given up.
            forget_protections(scratch)
        elif scratch:
            reason, units = _read_note(scratch / _REASON), _read_note(scratch / _STOPPED_UNITS)
            if reason:
                self.stop(reason)
            self.stop_units(units.split())
        if not (cold or self.reason or self.recall_protections()):
            if mark == Mark.BEHIND:
                self.stop("the last run could not store a stop or a trip in this state folder")
            elif not writable:
                self.stop("the state folder is read-only, so it may lack a stop or a trip")
        self._note_stops()
        if not self.state or mark in (None, Mark.ENDED):
            return ""
        rebooted = self.state.boot != _boot()
        if mark == Mark.OPEN and rebooted:
            return "the power failed, or the gateway was reset"
        return "scanrig was killed, or could not write to its state folder"

    def recall_protections(self) -> bool:
        """Take up what control noted, once it has ended. False if there is no note."""
        noted = read_protections(self._scratch) if self._scratch else None
        if noted:
            self._noted_trips = noted.trips
            if noted.stopped and not self.reason:
                self.stop(BY_COMMAND)
            self.stop_units(noted.stopped_units)
            self._mark_is_due.set()
        return noted is not None

    def leave_folder(self, descriptor: int) -> None:
        """Store anew, since the folder has been moved. `descriptor` is of the one that was."""
        self._stored = self._mark = None
        self._changed()
        with suppress(OSError):
            os.rename(Mark.OPEN, Mark.BEHIND, src_dir_fd=descriptor, dst_dir_fd=descriptor)

    def follow(self, layout: Layout) -> None:
        """The keyframes to come are of this project."""
        self._layout = layout

    def rely_on(self, recorded: float | None) -> None:
        """Say after each report which recording holds the state too, if any does."""
        if recorded != self._recorded:
            self._recorded = recorded
            self._news.set()

    def keep(self, keyframe: Keyframe) -> None:
        """Take the newest state."""
        _, snapshot, clock, wall, up = keyframe
        name, outline = self._layout.spec.name, self._layout.outline
        self.reason = "" if snapshot["running"] else self.reason or BY_COMMAND
        self.state = State(
            name, wall, _boot(), up, clock, self.reason, outline, snapshot, self._recorded
        )
        self._inherited, self._noted_trips = False, {}
        self._changed(can_wait=self._can_wait(self.state))

    def stop(self, reason: str) -> None:
        """Have control start stopped. Use it while control is down."""
        state = self.state or self._blank_state()
        self.reason = reason
        # The recording knows nothing of this stop, and its last scans would undo it.
        snapshot = state.snapshot | {"running": False}
        self.state = state._replace(reason=reason, snapshot=snapshot, recorded=None)
        self._changed()

    def stop_units(self, units: Iterable[str]) -> None:
        """Have control start with these units stopped. Use it while control is down."""
        stopped = _stopped_units(self.state)
        if more := set(units) - stopped:
            state = self.state or self._blank_state()
            snapshot = state.snapshot | {"stopped_units": sorted(stopped | more)}
            self.state = state._replace(snapshot=snapshot, recorded=None)
            self._changed()

    def restart(self) -> Restart:
        """Decide whether control resumes, or waits for an operator."""
        self.recall_protections()
        if self.state is None:
            return Restart(None, None, self._noted_trips)
        project, outage = self._layout.spec, _outage(self.state)
        limit = project.runtime.resume_within
        if self.reason:
            pass
        elif self.state.project != project.name:
            self.stop(f'the stored state is of another project, "{self.state.project}"')
        elif outage is None:
            self.stop("the clock has gone back, so the length of the outage is not known")
        elif outage >= limit:
            took, limit_shown = format_duration(outage), format_duration(limit)
            self.stop(f"the outage took {took}, and runtime.resume_within is {limit_shown}")
        state = self.state
        clock = state.clock + (outage or 0.0)
        past = Past(state.snapshot, state.outline, clock, self._inherited, uptime())
        return Restart(past, outage, self._noted_trips)

    async def store(self) -> None:
        """Return once the state as it is now is on the disk, or raise `RunError`."""
        try:
            await self._write()
        finally:
            with suppress(RunError):
                await self._write_mark()

    async def keep_storing(self) -> None:
        """Store each new state, until cancelled."""
        self._mark_is_due.set()
        await asyncio.gather(
            _keep_doing(self._write, self._news, self._disk),
            _keep_doing(self._write_mark, self._mark_is_due, self._mark_disk),
        )

    async def close(self) -> bool:
        """Store the last state. False if a later run needs the notes in the scratch folder."""
        self.recall_protections()
        if self.state and self.state.recorded is not None:
            self.state = self.state._replace(recorded=None)
        with suppress(RunError):
            await self._write()
        with suppress(RunError):
            await self._write_mark(Mark.ENDED)
        return self._mark == Mark.ENDED

    async def _write(self) -> None:
        async with self._writing:
            if (state := self.state) and state is not self._stored:
                await self._disk.do(partial(write_state, self._folder, state))
                self._stored = state
                self._mark_is_due.set()

    async def _write_mark(self, unless_behind: Mark = Mark.OPEN) -> None:
        async with self._marking:
            in_force = self._protections(self.state) | self._trips(self._noted_trips)
            mark = Mark.BEHIND if in_force - self._protections(self._stored) else unless_behind
            if mark != self._mark:
                self._mark = None
                await self._mark_disk.do(partial(write_mark, self._folder, mark))
                self._mark = mark

    def _can_wait(self, state: State) -> bool:
        """Whether the stored state and the recording are as good as this one on the disk."""
        stored, scanned = self._stored, state.snapshot["now"]
        if not stored or state.recorded is None or state.recorded != stored.recorded:
            return False
        if state.outline is not stored.outline:
            return False
        # Between slow scans, only a stored state shows that there was no outage.
        is_idle = scanned is None or state.clock - scanned >= IDLE_KEYFRAME_INTERVAL
        return (
            not is_idle
            and state.uptime - stored.uptime < CHECKPOINT
            and self._protections(state) == self._protections(stored)
            and _tripped(state) <= _tripped(stored)
            and self._steps(state) == self._steps(stored)
        )

    def _steps(self, state: State) -> list[tuple[str, int]]:
        """Where the sequences stand. Even with its recording lost, none may repeat a step."""
        blocks = state.snapshot["blocks"]
        sequences = [blocks[name]["state"] for name in self._layout.spec.sequences]
        return [(it["state"], it["visit"]) for it in sequences]

    def _protections(self, state: State | None) -> set[object]:
        if state is None:
            return set()
        stop: set[object] = {"stop"} if state.reason else set()
        stop |= {("stop", unit) for unit in _stopped_units(state)}
        return stop | self._trips(state.snapshot["interlocks"])

    def _trips(self, interlocks: Mapping[str, Mapping[str, Any]]) -> set[object]:
        """Those that would stand if their cause went away."""
        specs = self._layout.spec.interlocks
        return {
            (name, lock["latched"], lock["tripped_at"])
            for name, lock in interlocks.items()
            if name in specs and (lock["latched"] or (lock["tripped"] and specs[name].reset_when))
        }

    def _changed(self, *, can_wait: bool = False) -> None:
        self._note_stops()
        self._mark_is_due.set()
        if not can_wait:
            self._news.set()

    def _blank_state(self) -> State:
        name = self._layout.spec.name
        return State(name, time(), _boot(), uptime(), 0.0, "", _NO_OUTLINE, _NO_SNAPSHOT)

    def _note_stops(self) -> None:
        """Control's own note has no reasons, and no stop that was given while it was down."""
        notes = {_REASON: self.reason, _STOPPED_UNITS: " ".join(sorted(_stopped_units(self.state)))}
        if not self._scratch or notes == self._noted:
            return
        self._noted = notes
        try:
            for file, text in notes.items():
                if text:
                    (self._scratch / file).write_text(text, "utf-8", "replace")
                else:
                    (self._scratch / file).unlink(missing_ok=True)
        except OSError:
            # Without the stop, control's note would pass for the whole truth.
            forget_protections(self._scratch)


def _stopped_units(state: State | None) -> set[str]:
    return set(state.snapshot.get("stopped_units", ())) if state else set()


def _tripped(state: State) -> set[tuple[str, float]]:
    locks = state.snapshot["interlocks"]
    return {(name, lock["tripped_at"]) for name, lock in locks.items() if lock["tripped"]}


async def _keep_doing(write: Callable[[], Awaitable[None]], due: asyncio.Event, disk: Disk) -> None:
    while True:
        await due.wait()
        due.clear()
        try:
            await write()
        except RunError:
            await asyncio.sleep(_RETRY)
            await disk.idle()
            due.set()


def _read_note(path: Path) -> str:
    with suppress(OSError):
        return path.read_text("utf-8", "replace")
    return ""


def _outage(state: State) -> float | None:
    if state.boot and state.boot == _boot() and uptime() >= state.uptime:
        return uptime() - state.uptime
    outage = time() - state.wall
    return None if outage < -_CLOCK_ERROR else max(outage, 0.0)


@cache
def _boot() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text("ascii").strip()
    return ""

"""The newest state of control, kept on disk, and the policy for going on from it."""

import asyncio
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from time import time
from typing import Any, NamedTuple

from scanrig.core.durations import format_duration
from scanrig.core.errors import RunError
from scanrig.core.layout import Layout
from scanrig.messaging.journal import Keyframe
from scanrig.realtime.control.reporter import uptime
from scanrig.realtime.control.requests import Past
from scanrig.realtime.supervisor.disk import Disk
from scanrig.realtime.supervisor.state_file import State, write_state

_RETRY = 1.0
# Across a reboot, a clock that is this little behind has merely been corrected.
_CLOCK_ERROR = 1.0
# A state that names no tag and no block, so that each starts as the project file has it.
_NO_OUTLINE: dict[str, Any] = {"tags": {}, "inputs": [], "blocks": {}}
_NO_SNAPSHOT: dict[str, Any] = {
    "now": None,
    "image": {"tags": {}, "forces": {}},
    **{part: {} for part in ("tasks", "outputs", "blocks", "interlocks", "valve_groups", "alarms")},
}


class Restart(NamedTuple):
    """How control is to start."""

    past: Past | None
    outage: float | None
    """Seconds since the state was taken, if that is known."""


class Memory:
    """Only the newest state is ever written, so a slow disk builds no backlog."""

    def __init__(self, folder: Path, disk: Disk, layout: Layout, state: State | None) -> None:
        self.state = state
        self.reason = state.reason if state else ""
        """Why control is stopped. Empty while it is to run."""
        self._folder, self._disk = folder, disk
        self._stored = state
        self._inherited = state is not None
        self._news = asyncio.Event()
        self._writing = asyncio.Lock()
        self.follow(layout)

    def follow(self, layout: Layout) -> None:
        """The keyframes to come are of this project."""
        self._layout = layout

    def keep(self, keyframe: Keyframe) -> None:
        """Take the newest state."""
        _, snapshot, clock, wall, up = keyframe
        name, outline = self._layout.spec.name, self._layout.outline
        self.reason = "" if snapshot["running"] else self.reason or "by the stop command"
        self.state = State(name, wall, _boot(), up, clock, self.reason, outline, snapshot)
        self._inherited = False
        self._news.set()

    def stop(self, reason: str) -> None:
        """Have control start stopped. Use it while control is down."""
        if self.state is None:
            name = self._layout.spec.name
            self.state = State(name, time(), _boot(), uptime(), 0.0, "", _NO_OUTLINE, _NO_SNAPSHOT)
        self.reason = reason
        stopped = self.state.snapshot | {"running": False}
        self.state = self.state._replace(reason=reason, snapshot=stopped)
        self._news.set()

    def restart(self) -> Restart:
        """Decide whether control resumes, or waits for an operator."""
        if self.state is None:
            return Restart(None, None)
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
        return Restart(Past(state.snapshot, state.outline, clock, self._inherited), outage)

    async def store(self) -> None:
        """Return once the state as it is now is on the disk, or raise `RunError`."""
        async with self._writing:
            if (state := self.state) and state is not self._stored:
                await self._disk.do(partial(write_state, self._folder, state))
                self._stored = state

    async def keep_storing(self) -> None:
        """Store each new state, until cancelled."""
        while True:
            await self._news.wait()
            self._news.clear()
            try:
                await self.store()
            except RunError:
                await asyncio.sleep(_RETRY)
                await self._disk.idle()
                self._news.set()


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

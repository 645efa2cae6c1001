"""Runs the scan at its deadlines. Only after an overrun does it wait for the devices."""

import asyncio
import math
from collections.abc import Callable, Sequence
from time import monotonic_ns
from typing import Any

from scanrig.core import snapshots
from scanrig.core.carry_over import carry_over, outline
from scanrig.core.commands import Command, Outcome
from scanrig.core.program import Program
from scanrig.core.scan import scan
from scanrig.core.schedule import NANOSECONDS, Schedule
from scanrig.drivers.links import Links
from scanrig.drivers.timer import DeadlineTimer
from scanrig.realtime.control.protections import ProtectionNote
from scanrig.realtime.control.reporter import Reporter
from scanrig.realtime.control.spin import Spin
from scanrig.realtime.control.workers import Workers

LONGEST_WAIT = 0.1
"""Seconds that a command waits for a scan. After that it gets one of its own, with no task."""
# A scan crowds out the links if the pause after it is less than this share of its own time.
_LEAST_PAUSE = 0.25


class Executor:
    """The scan's clock counts nanoseconds, and stands still until `start`."""

    links: Links
    reporter: Reporter

    def __init__(self, program: Program, speed: float) -> None:
        self.program = program
        self.done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        """Ends when the scans do, with the error if there was one."""
        self.after_scan: Callable[[], None] = lambda: None
        self.protections = ProtectionNote(None)
        self.workers = Workers(speed)
        self._outline = outline(program)
        self._speed = speed
        self._first = 0
        self._zero: int | None = None
        self._end = math.inf
        self._wake = 0
        self._commands: list[Command] = []
        self._answers: list[asyncio.Future[Outcome]] = []
        self._catching_up: asyncio.Task[None] | None = None
        self._timer = DeadlineTimer(self._ring)
        self._plan(program)

    def set_clock(self, seconds: float) -> None:
        """Say when the first scan is, to the millisecond."""
        self._first = math.ceil(seconds * 1000) * 1_000_000

    def clock(self) -> float:
        """Seconds on the scan's clock."""
        return self._on_the_clock(monotonic_ns()) / NANOSECONDS

    def slack(self) -> float:
        """Real seconds until the next scan."""
        return math.inf if self.done.done() else (self._wake - monotonic_ns()) / NANOSECONDS

    def start(self, duration: float | None) -> None:
        """Scan from now on, for so many seconds of the scan's clock or until `stop`."""
        self._zero = monotonic_ns() + 1_000_000
        if duration is not None:
            self._end = self._first + round(duration * NANOSECONDS)
        self._schedule.deadlines = dict.fromkeys(self._schedule.periods, self._first)
        self._arm()

    def stop(self) -> None:
        """Scan no more."""
        self._timer.close()
        self._wait_no_longer()
        if not self.done.done():
            self.done.set_result(None)

    def submit(self, command: Command) -> "asyncio.Future[Outcome]":
        """Queue a command. A report that shows its effect goes out before the outcome does."""
        loop = asyncio.get_running_loop()
        self._commands.append(command)
        self._answers.append(loop.create_future())
        loop.call_soon(self._hurry)
        return self._answers[-1]

    def swap(self, program: Program, its_outline: dict[str, Any]) -> list[str]:
        """Go on with another program, between two scans. Returns what could not be kept."""
        old, self._outline = self._outline, its_outline
        notes = carry_over(program, snapshots.take(self.program), old, its_outline)
        before, self.program = self._schedule, program
        self._plan(program)
        for name, period in self._schedule.periods.items():
            unchanged = before.periods.get(name) == period
            soonest = min(before.next_deadline(), self._on_the_clock(monotonic_ns()) + period)
            self._schedule.deadlines[name] = before.deadlines[name] if unchanged else soonest
        self._arm()
        return notes

    def _plan(self, program: Program) -> None:
        self._schedule = Schedule(program.project.tasks)
        self._spin = Spin(program.project.runtime.spin)

    def _on_the_clock(self, real: int) -> int:
        if self._zero is None:
            return self._first
        return self._first + max(int((real - self._zero) * self._speed), 0)

    def _in_real_time(self, time: float) -> int:
        return (self._zero or 0) + math.ceil((time - self._first) / self._speed)

    def _arm(self) -> None:
        self._wait_no_longer()
        self._next = int(min(self._schedule.next_deadline(), self._end))
        self._wake = self._in_real_time(self._next)
        rings = self._wake - self._spin.lead
        self._timer.set(rings)
        self.links.expect_scan(rings / NANOSECONDS)

    def _make_room(self, took: int) -> None:
        """Put off the next scan until the links have written and polled, if it would come first.

        Scans without a pause would leave their outputs unwritten. The wait is never longer than
        the scan, which `took` so many nanoseconds, nor than a period.
        """
        now = monotonic_ns()
        if self._wake - now < _LEAST_PAUSE * took and self.program.project.devices:
            period = round(self.program.period * NANOSECONDS / self._speed)
            self._timer.set(max(now + min(took, period), self._wake - self._spin.lead))
            self._catching_up = asyncio.create_task(self._let_links_catch_up())

    async def _let_links_catch_up(self) -> None:
        await self.links.catch_up()
        self._catching_up = None
        self._arm()

    def _wait_no_longer(self) -> None:
        if self._catching_up:
            self._catching_up.cancel()
            self._catching_up = None

    def _ring(self) -> None:
        self._guarded(self._scan_due, self._spin.until(self._wake))

    def _hurry(self) -> None:
        if self._commands and self._zero is not None and LONGEST_WAIT < self.slack() < math.inf:
            self._guarded(self._scan, max(self.clock(), self.program.now or 0.0), ())

    def _guarded(self, work: Callable[..., object], *arguments: object) -> None:
        """The event loop would log an error and go on without scans."""
        try:
            work(*arguments)
        except Exception as error:
            self.done.set_exception(error)
            self.stop()

    def _scan_due(self, woke: int) -> None:
        schedule, time = self._schedule, max(self._on_the_clock(woke), self._next)
        began = ended = 0
        first_missed = schedule.deadlines.copy()
        if due := schedule.take_due(int(min(time, self._end - 1))):
            began, ended = self._scan(max(due.values()) / NANOSECONDS, tuple(due))
            for name in due:
                late = began - self._in_real_time(first_missed[name])
                self.reporter.timed(name, late, ended - began, schedule.skipped[name])
                schedule.skipped[name] = 0
        if time >= self._end:
            self.stop()
        else:
            self._arm()
            self._make_room(ended - began)
            self.after_scan()

    def _scan(self, now: float, due: tuple[str, ...]) -> tuple[int, int]:
        """Returns when the scan itself began and ended."""
        began = monotonic_ns()
        commands: Sequence[Command] = ()
        if self._commands:
            commands, self._commands = self._commands, []
        readings = self.links.take(now) if due else []
        results = self.workers.take() if self.program.separate else ()
        given = [*commands, *results] if results else commands
        outputs, outcomes, events = scan(self.program, now, due, readings, given)
        protections_changed = self.protections.update(self.program)
        self.links.send(outputs, on_the_beat=bool(due))
        ended = monotonic_ns()
        if self.program.separate:
            self.workers.hand_out(self.program)
            given = [*commands, *(result.as_recorded() for result in results)]
        self.reporter.scanned(now, due, readings, given, outputs, events)
        if commands or protections_changed:
            # The state is reported at once, and so stored, but only after the links were woken.
            answers, self._answers = self._answers, []
            asyncio.get_running_loop().call_soon(self._answer, answers, outcomes[: len(commands)])
        return began, ended

    def _answer(self, answers: "list[asyncio.Future[Outcome]]", outcomes: list[Outcome]) -> None:
        self.reporter.report(complete=True)
        for answer, outcome in zip(answers, outcomes, strict=True):
            if not answer.done():
                answer.set_result(outcome)

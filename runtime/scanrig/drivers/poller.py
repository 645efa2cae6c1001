"""The task that works one link in real time, in the pauses between scans."""

import asyncio
import math
from collections.abc import Callable, Mapping
from time import monotonic

from scanrig.core.schedule import NANOSECONDS
from scanrig.core.values import Reading, Value
from scanrig.drivers.cadence import Cadence, Lead
from scanrig.drivers.link import Link
from scanrig.drivers.timer import DeadlineTimer

FIRST_RETRY, LONGEST_RETRY = 0.05, 1.0
# Between slow scans the device is still polled this often, so that a restart is soon noticed.
_LONGEST_IDLE = 1.0
# Such a poll is left out if the scan's own is due within this many seconds.
_SOON = 0.1
# A new connection waits up to this many seconds for the pause after a scan.
_LONGEST_WAIT_FOR_SCAN = 0.25
_VALVE_CHECK = 0.01
# A device that has just dropped its connection may refuse a new one for this many seconds.
_RESET_TIME = 0.25


class Poller:
    """Writes right after each scan, reads shortly before the next, and retries for ever."""

    def __init__(self, link: Link, cadence: Cadence, clock: Callable[[], float]) -> None:
        self.link = link
        self.tried = asyncio.Event()
        """Set once the first poll has ended, one way or the other."""
        self.idle = asyncio.Event()
        """Set while it has nothing to do."""
        self._cadence, self._clock = cadence, clock
        self._wake = asyncio.Event()
        self._stopping = False
        self._unsent = False
        self._readable = False
        self._read_at = -math.inf
        self._read_for = self._hurried_for = -1
        self._read_time = self._write_time = 0.0
        self._lead = Lead()
        self._timer = DeadlineTimer(self._time_is_up)
        link.ride_through = True
        self._task = asyncio.create_task(self._run(), name=f"link {link.name}")
        self._task.add_done_callback(lambda _: self._timer.close())

    def send(self, outputs: Mapping[str, Value]) -> None:
        """Take a scan's outputs."""
        if not self._stopping:
            self.link.outbox.put(outputs)
            self._unsent = True
            self._wake.set()

    def hurry(self) -> None:
        """The next scan is due already, so poll for it as soon as the outputs are written."""
        if not self._stopping:
            self._hurried_for = self._cadence.scans
            self.idle.clear()
            self._wake.set()

    def take(self, now: float) -> list[Reading]:
        """The link's news, with the age of its data taken into account."""
        link, device = self.link, self.link.device
        interval = max(self._cadence.slowest, device.poll or 0)
        limit = 2 * (interval + device.timeout + self._read_time + self._write_time)
        age = monotonic() - link.sampled
        link.inbox.expire(age, limit)
        return link.take(now, fresh=age <= max(limit, device.max_age or 0))

    async def stop(self) -> None:
        """End the task. A request under way gets a moment to finish, which saves the connection."""
        self._stopping = True
        self._wake.set()
        await asyncio.wait([self._task], timeout=min(self.link.device.timeout, 0.25))
        if self._task.cancel():
            await asyncio.wait([self._task])
            await self.link.close()
        self.link.forgives = False
        self.idle.set()

    async def _run(self) -> None:
        pause = FIRST_RETRY
        while not self._stopping:
            answered = await self._read()
            self.tried.set()
            if answered:
                began = monotonic()
                self._unsent = bool(self.link.outbox.wanted)
                await self._serve()
                if monotonic() - began > LONGEST_RETRY:
                    pause = FIRST_RETRY
                # It is still online if its failure was forgiven.
                if self.link.online and not self._stopping:
                    patience = min(_RESET_TIME, self.link.device.timeout)
                    if await self.link.reconnect(patience):
                        continue
            await self._rest(pause)
            # A device that cannot be read may still take a write, and its outputs must go safe.
            outbox = self.link.outbox
            due = outbox.wanted and not self._readable and not self._stopping
            if due and not await self.link.write(outbox.due()):
                await self._rest(pause)
            pause = min(2 * pause, LONGEST_RETRY)

    async def _serve(self) -> None:
        """Write and read in turn until the device fails."""
        link, free_since = self.link, monotonic()
        while not self._stopping:
            self._wake.clear()
            began = monotonic()
            if self._cadence.hangs(began):
                await self._sleep(math.inf)
                continue
            if self._unsent:
                self._unsent = False
                if not await link.write(link.outbox.due()):
                    return
                free_since = monotonic()
                self._write_time = free_since - began
            elif link.withheld and not await link.release():
                return
            # Reading and writing both work, so one failure is worth another try.
            link.forgives = True
            due = self._next_read()
            if (wait := due - monotonic()) > 0:
                await self._sleep(min(wait, _VALVE_CHECK) if link.withheld else wait)
            elif self._stopping or not await self._read():
                return
            else:
                # Waking late counts too, but waiting for the link's own last step does not.
                planned, free_since = max(due, free_since), monotonic()
                self._lead.note(free_since - planned)
                # A driver that serves from a subscription never waits, so give way to the scan.
                await asyncio.sleep(0)

    async def _read(self) -> bool:
        self._read_at = monotonic()
        if self._read_at >= self._read_target():
            self._read_for = self._cadence.scans
        answered = self._readable = await self.link.read(self._clock)
        if answered:
            self._read_time = monotonic() - self.link.sampled
        return answered

    def _read_target(self) -> float:
        """The moment to poll for the coming scan: late enough to be fresh, and over in time."""
        if self._hurried_for == self._cadence.scans:
            return self._cadence.last
        return self._cadence.next - self._lead.seconds(self._cadence.period)

    def _next_read(self) -> float:
        cadence = self._cadence
        due = self._read_at + _LONGEST_IDLE
        if not cadence.scans:
            due = min(due, self._read_at + max(cadence.period / 2, 0.01))
        elif self._read_for != cadence.scans:
            due, target = min(due, self._read_at + 1.5 * cadence.slowest), self._read_target()
            due = target if target < due + min(_SOON, cadence.period / 4) else due
        return max(due, self._read_at + (self.link.device.poll or 0))

    async def _rest(self, pause: float) -> None:
        until = monotonic() + max(pause, self.link.least_rest())
        while not self._stopping and (left := until - monotonic()) > 0:
            self._wake.clear()
            await self._sleep(left)
        # Connecting costs time, which is best spent right after a scan.
        cadence = self._cadence
        if not self._stopping and cadence.scans and cadence.period < _LONGEST_WAIT_FOR_SCAN:
            self._wake.clear()
            await self._sleep(_LONGEST_WAIT_FOR_SCAN)
        if not self._stopping and cadence.hangs(monotonic()):
            self._wake.clear()
            await self._sleep(math.inf)

    def _time_is_up(self) -> None:
        self._timer.clear()
        self._wake.set()

    async def _sleep(self, seconds: float) -> None:
        """Wait this long, or until a scan or a stop."""
        if self._wake.is_set():
            return
        if seconds < math.inf:
            self._timer.set(math.ceil((monotonic() + seconds) * NANOSECONDS))
        self.idle.set()
        try:
            await self._wake.wait()
        finally:
            self.idle.clear()
            self._timer.clear()

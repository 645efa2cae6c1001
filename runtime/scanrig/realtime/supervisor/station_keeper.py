"""Keeps the station process running, and fed with news."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from time import monotonic
from typing import Any

import structlog

from scanrig.core.commands import Signal
from scanrig.core.errors import RunError
from scanrig.core.image import Event
from scanrig.messaging.abridging import abridged
from scanrig.messaging.children import Child
from scanrig.messaging.messages import Loaded, News, Rewound, Update
from scanrig.messaging.mirror import Mirror
from scanrig.messaging.status import Status
from scanrig.realtime.supervisor.disk import Disk
from scanrig.records.store import Store, StoredEvent, stored_events
from scanrig.station.history import ALARM
from scanrig.station.requests import Open, Ping, Serving

FIRST_ANSWER, LATER_ANSWERS = 120.0, 15.0
"""Seconds that the station may take over a ping before it counts as hung: until it serves, and from
then on. Time in which it waits for a processor does not count."""
FIRST_PAUSE, LONGEST_PAUSE = 0.5, 30.0
MOST_EVENTS = 20_000
"""How many events are kept for the log while the station is down."""

_KEPT_WHILE_DOWN = 600
# After so many seconds the historian has stored an event, or has raised its alarm.
_SURELY_STORED = 30.0


class StationKeeper:
    """The station may die at any time. Control hears of it only as an alarm.

    A station takes with it the events that it had not stored yet. So the latest are kept here,
    and those that the log lacks are added to it while no station writes.
    """

    def __init__(
        self, mirror: Mirror, folder: Path, simulated: bool, handler: Callable[[Any], Any]
    ) -> None:
        """`handler` takes the station's orders, instructions and signals."""
        self.serving = Serving([], [])
        self.has_served = asyncio.Event()
        """Set once the first station has said what it serves, or has failed."""
        self._mirror, self._folder, self._simulated = mirror, folder, simulated
        self._handler = handler
        self._child: Child | None = None
        self._run_is_ending = False
        self._serves = self._keeps_up = False
        """Whether this station has said what it serves, and has had all the news since."""
        self._sent: Status | None = None
        self._missed: deque[News] = deque(maxlen=_KEPT_WHILE_DOWN)
        """What waits for a station that is down, or that is still loading."""
        self._recent: deque[tuple[float, StoredEvent]] = deque(maxlen=MOST_EVENTS)
        """The events that may not be in the log, each with when it was heard."""
        # The historian meets the same trouble, and has an alarm for it.
        self._disk = Disk("event log", lambda store, trouble: None)
        mirror.listeners.append(self._pass_on)

    @property
    def pid(self) -> int | None:
        """The process's id, while there is one."""
        return self._child.process.pid if self._child else None

    async def keep(self) -> None:
        """Start it, and start it again whenever it ends or hangs, until the run ends."""
        pause = FIRST_PAUSE
        while True:
            began = monotonic()
            try:
                await self._run_once()
            except (RunError, TimeoutError) as error:
                if self._run_is_ending:
                    return
                self._note(Serving([], [str(error) or "it hung"]))
            await self._end_process(0.0)
            if monotonic() - began > LONGEST_PAUSE:
                pause = FIRST_PAUSE
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)

    def expect_end(self) -> None:
        """The run has had a signal to end. Under systemd the station ends by the same one."""
        self._run_is_ending = True

    async def caught_up(self) -> None:
        """Return once the station has heard all news so far, or is lost."""
        if self._child:
            with suppress(RunError, TimeoutError):
                async with asyncio.timeout(LATER_ANSWERS):
                    await self._child.peer.ask(Ping())

    async def ask(self, request: object) -> Any:
        """The station's answer, or `RunError`."""
        if not self._child:
            raise RunError("the station is down; try again")
        return await self._child.peer.ask(request)

    async def end(self, patience: float) -> None:
        """Let it write what it still holds, for so many seconds."""
        if not await self._end_process(patience) or self._missed:
            await self._complete_the_log()

    async def _end_process(self, patience: float) -> bool:
        """Whether there was a station, and it ended in good order."""
        self._send_missed()
        child, self._child = self._child, None
        return child is not None and await child.end(patience) == 0

    async def _complete_the_log(self) -> list[StoredEvent]:
        """Returns the events that it could not write."""
        events = [event for _, event in self._recent]

        def write() -> None:
            with closing(Store(self._folder)) as store:
                store.add_missing(events)

        try:
            if events:
                await self._disk.do(write)
        except RunError:
            return events
        return []

    async def _run_once(self) -> None:
        for place, news in enumerate(list(self._missed)):
            if isinstance(news, Update):
                self._missed[place] = news._replace(events=[])
        unwritten = await self._complete_the_log()
        child = self._child = await Child.start("scanrig.station.process", "station", self._hear)
        mirror = self._mirror
        self._serves, self._keeps_up, self._sent = False, False, None
        child.peer.tell(Open(mirror.project, self._folder, self._simulated, mirror.status))
        # It starts on the present project, so what came before that is of no use to it.
        while any(isinstance(news, Loaded) for news in self._missed):
            self._missed.popleft()
        self._send_missed()
        events = [
            Event(it.time - mirror.epoch, it.kind, it.name, it.state, it.text) for it in unwritten
        ]
        self._missed.append(Update(mirror.epoch, [], events, mirror.status))
        began = monotonic()
        while True:
            self._send_missed()
            served = self._serves
            await child.ask_within(LATER_ANSWERS if self._keeps_up else FIRST_ANSWER, Ping())
            if not self._missed:
                self._keeps_up = served
                self._forget_stored(began)
                await asyncio.sleep(1.0)

    def _forget_stored(self, station_began: float) -> None:
        long_ago, alarm = monotonic() - _SURELY_STORED, self._mirror.status.alarms.get(ALARM)
        if station_began < long_ago and not (alarm and alarm["active"]):
            while self._recent and self._recent[0][0] < long_ago:
                self._recent.popleft()

    def _pass_on(self, news: News) -> None:
        if isinstance(news, Update) and news.events:
            events = stored_events(news, self._mirror.layout)
            self._recent += [(monotonic(), event) for event in events]
        elif isinstance(news, Rewound):
            self._recent.clear()
        self._missed.append(news)
        self._send_missed()
        is_behind = len(self._missed) >= (1 if self._keeps_up else _KEPT_WHILE_DOWN)
        # It must not go on with a gap that it cannot see. One that has hung up is only writing
        # the last of its history.
        if is_behind and self._child and not self._child.peer.closed.is_set():
            self._child.process.kill()

    def _send_missed(self) -> None:
        """As much as the station's socket takes."""
        while self._child and self._missed:
            news, status = self._missed[0], self._sent
            if isinstance(news, Update):
                news, status = news._replace(status=abridged(news.status, status)), news.status
            if not self._child.peer.tell(news):
                return
            self._missed.popleft()
            self._sent = status

    def _hear(self, message: Any) -> Any:
        if not isinstance(message, Serving):
            return self._handler(message)
        self._serves = True
        return self._note(message)

    def _note(self, serving: Serving) -> None:
        log, failure = structlog.get_logger(), "; ".join(serving.failures)
        for url in serving.urls:
            if url not in self.serving.urls:
                log.info("serving", url=url)
        if failure:
            log.error("station down", reason=failure)
        self.serving = serving
        self.has_served.set()
        self._handler(Signal(name="system.station", active=bool(failure), detail=failure))

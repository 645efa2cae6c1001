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
from scanrig.messaging.children import Child
from scanrig.messaging.messages import Loaded, News, Rewound, Update
from scanrig.messaging.mirror import Mirror
from scanrig.realtime.supervisor.disk import Disk
from scanrig.records.store import Store, StoredEvent, stored_events
from scanrig.station.history import ALARM
from scanrig.station.requests import Open, Ping, Serving

FIRST_ANSWER, LATER_ANSWERS = 120.0, 15.0
"""Seconds that the station may take over a ping before it counts as hung."""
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
        self._missed: deque[News] = deque(maxlen=_KEPT_WHILE_DOWN)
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
        """Start it, and start it again whenever it ends or hangs, until cancelled."""
        pause = FIRST_PAUSE
        while True:
            began = monotonic()
            try:
                await self._run_once()
            except (RunError, TimeoutError) as error:
                self._note(Serving([], [str(error) or "it hung"]))
            await self._end_process(0.0)
            if monotonic() - began > LONGEST_PAUSE:
                pause = FIRST_PAUSE
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)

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
        if not await self._end_process(patience):
            await self._complete_the_log()

    async def _end_process(self, patience: float) -> bool:
        """Whether there was a station, and it ended in good order."""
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
        child.peer.tell(Open(mirror.project, self._folder, self._simulated, mirror.status))
        while self._missed:
            child.peer.tell(self._missed.popleft())
        events = [
            Event(it.time - mirror.epoch, it.kind, it.name, it.state, it.text) for it in unwritten
        ]
        child.peer.tell(Update(mirror.epoch, [], events, mirror.status))
        patience, began = FIRST_ANSWER, monotonic()
        while True:
            # Python 3.11's wait_for can swallow the cancellation that ends the run.
            async with asyncio.timeout(patience):
                await child.peer.ask(Ping())
            self._forget_stored(began)
            await asyncio.sleep(1.0)
            if self.has_served.is_set():
                patience = LATER_ANSWERS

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
        if self._child and self._child.peer.tell(news):
            return
        if self._child:
            # It has ended or fallen far behind, and must not go on with a gap that it cannot see.
            self._child.process.kill()
        if isinstance(news, Loaded):
            self._missed.clear()
        else:
            self._missed.append(news)

    def _hear(self, message: Any) -> Any:
        return self._note(message) if isinstance(message, Serving) else self._handler(message)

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

"""The historian: stores what the mirror hears, and raises an alarm when it cannot."""

import asyncio
from time import monotonic

from scanrig.messaging.messages import News, Update
from scanrig.records.historian import Historian
from scanrig.records.store import stored_events
from scanrig.records.writer import HistoryWriter
from scanrig.station.context import Station

ALARM = "system.historian"
CHECK = 0.5
"""Seconds between two looks at the writer's health."""
PATIENCE = 6.0
"""Seconds that the end of a run waits for the disk."""


class HistoryService:
    """It listens from the moment it is built, so that it misses no update."""

    _historian: Historian

    def __init__(self, station: Station) -> None:
        self._station = station
        self._writer: HistoryWriter | None = None
        self._watch: asyncio.Task[None] | None = None
        self._listen()

    async def start(self) -> list[str]:
        """Begin. Trouble with the disk is an alarm, and no reason not to start."""
        self._watch = asyncio.create_task(self._keep_watch(self._writer or self._listen()))
        return []

    def outdated(self) -> bool:
        """Never: it follows a new project without a gap."""
        return False

    async def stop(self) -> None:
        """Write what is left, and end."""
        writer, self._writer = self._writer, None
        if self._watch:
            self._watch.cancel()
        if writer:
            self._station.mirror.listeners.remove(self._hear)
            self._historian.end_row()
            await asyncio.to_thread(writer.close, PATIENCE)

    def _listen(self) -> HistoryWriter:
        station = self._station
        self._writer = HistoryWriter(station.folder, station.mirror.layout.spec.history)
        self._historian = Historian(station.mirror, self._writer, station.simulated)
        station.mirror.listeners.append(self._hear)
        return self._writer

    def _hear(self, news: News) -> None:
        assert self._writer
        layout = self._station.mirror.layout
        if isinstance(news, Update):
            self._historian.add(news)
            self._writer.put(stored_events(news, layout))
        else:
            self._writer.spec = layout.spec.history
            self._historian.follow(news)

    async def _keep_watch(self, writer: HistoryWriter) -> None:
        told, open_row, opened = False, None, monotonic()
        while True:
            await asyncio.sleep(CHECK)
            # In a frozen or slow simulation no later scan comes to complete the last row.
            if self._historian.open_since != open_row:
                open_row, opened = self._historian.open_since, monotonic()
            elif monotonic() - opened > writer.spec.interval + CHECK:
                self._historian.end_row()
            # The alarm is control's. A restart may have lost it, or kept one of an earlier run.
            status, trouble = self._station.mirror.status, writer.trouble
            shown = ALARM in status.alarms and status.alarms[ALARM]["active"]
            if bool(trouble) != told or (bool(trouble) != shown and status.control != "down"):
                told = bool(trouble)
                self._station.signal(ALARM, told, trouble)

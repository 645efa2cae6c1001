"""The historian: stores what the mirror hears, and raises an alarm when it cannot."""

import asyncio
from time import monotonic

from scanrig.messaging.messages import Loaded, News, Sample, Update
from scanrig.messaging.mirror import SILENCE
from scanrig.records.condenser import Condenser
from scanrig.records.store import stored_events
from scanrig.records.writer import HistoryWriter
from scanrig.station.context import Station

ALARM = "system.historian"
CHECK = 0.5
"""Seconds between two looks at the writer's health."""
PATIENCE = 6.0
"""Seconds that the end of a run waits for the disk."""
SIMULATED_PAUSE = 600.0
"""A fast simulation leaves scans out of its updates. Up to this many seconds, that is no gap."""


class HistoryService:
    """It listens from the moment it is built, so that it misses no update."""

    _condenser: Condenser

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
            writer.put(self._condenser.close())
            await asyncio.to_thread(writer.close, PATIENCE)

    def _listen(self) -> HistoryWriter:
        self._condenser = self._new_condenser()
        self._writer = HistoryWriter(self._station.folder, self._station.mirror.layout.spec.history)
        self._station.mirror.listeners.append(self._hear)
        return self._writer

    def _new_condenser(self) -> Condenser:
        layout = self._station.mirror.layout
        period = layout.spec.period
        pause = 1.5 * period + (SIMULATED_PAUSE if self._station.simulated else SILENCE)
        return Condenser(layout.tags, layout.spec.history, period, pause)

    def _hear(self, news: News) -> None:
        assert self._writer
        if isinstance(news, Update):
            strips = self._condenser.add(news.epoch, self._marked(news))
            self._writer.put([*strips, *stored_events(news, self._station.mirror.layout)])
            return
        self._writer.put(self._condenser.close())
        last, self._condenser = self._condenser.last, self._new_condenser()
        if isinstance(news, Loaded):
            self._writer.spec = self._station.mirror.layout.spec.history
            self._condenser.last = last
        else:
            self._writer.put([news])
            # Reaching back to the last row that is kept, the new course shows no gap.
            project = self._station.mirror.layout.spec
            self._condenser.last = news.wall - max(project.history.interval, project.period)

    def _marked(self, update: Update) -> list[Sample]:
        """The samples, in which an output is uncertain from when it was not confirmed."""
        mirror = self._station.mirror
        # A write that is only under way leaves no mark, or every trip would.
        marks = [
            (output["since"], mirror.layout.slot(name), mirror.doubt(name))
            for name, output in update.status.unconfirmed.items()
            if not output["pending"]
        ]
        if not marks:
            return update.samples
        return [
            Sample(time, values, {slot: it for since, slot, it in marks if time >= since} | suspect)
            for time, values, suspect in update.samples
        ]

    async def _keep_watch(self, writer: HistoryWriter) -> None:
        told, open_row, opened = False, None, monotonic()
        while True:
            await asyncio.sleep(CHECK)
            # In a frozen or slow simulation no later scan comes to complete the last row.
            if self._condenser.open_since != open_row:
                open_row, opened = self._condenser.open_since, monotonic()
            elif monotonic() - opened > writer.spec.interval + CHECK:
                writer.put(self._condenser.close())
            # The alarm is control's. A restart may have lost it, or kept one of an earlier run.
            status, trouble = self._station.mirror.status, writer.trouble
            shown = ALARM in status.alarms and status.alarms[ALARM]["active"]
            if bool(trouble) != told or (bool(trouble) != shown and status.control != "down"):
                told = bool(trouble)
                self._station.signal(ALARM, told, trouble)

"""What the servers for SCADA have in common: they follow the mirror, and pass writes on."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from scanrig.core.commands import Set
from scanrig.core.errors import RunError
from scanrig.core.values import Quality, Value, plain
from scanrig.drivers.quiet_log import QuietLog
from scanrig.drivers.server import TagServer
from scanrig.messaging.messages import Actor, Loaded, News, Refused
from scanrig.project.scada import Item
from scanrig.station.context import Station
from scanrig.station.scada.readings import Readings, awaits_scan, read_all

TICK = 0.25
"""Seconds between two looks at a mirror that has no news."""
ORDERS_AT_ONCE = 32
"""More wait their turn. The host refuses past 100, and must keep room for the operators."""


class Outlet(ABC):
    """One server, for the items that the project had when it was made, and any that it took on."""

    server: TagServer

    def __init__(self, station: Station, items: Mapping[str, Item]) -> None:
        self.station = station
        self.items = items
        self.device = station.mirror.project.spec.name
        self.outdated = False
        """The project no longer has what it serves, so that everything reads as bad."""
        self._shown: Readings = {}
        self._news = asyncio.Event()
        self._showing = asyncio.Lock()
        self._turns = asyncio.Semaphore(ORDERS_AT_ONCE)
        self._follower: asyncio.Task[None] | None = None
        self._log = QuietLog(server=type(self).__name__)

    @abstractmethod
    def fits(self) -> bool:
        """Whether it serves just what the mirror's project asks for."""

    def take_on_new_items(self) -> None:  # noqa: B027
        """Serve what a reload has added, if that can be done without a restart."""

    def translate(self, readings: Readings) -> Readings:
        """The readings as the server is to have them."""
        return readings

    async def tend(self) -> None:  # noqa: B027
        """Do what must be done a few times a second."""

    async def start(self) -> None:
        """Listen, or raise `InputError` or `RunError`."""
        self.outdated = not self.fits()
        self.station.mirror.listeners.append(self._hear)
        await self._show()
        await self.server.start()
        # Starting may have taken seconds.
        await self._show()
        self._follower = asyncio.create_task(self._follow())

    async def stop(self) -> None:
        """Close the server and its connections."""
        with suppress(ValueError):
            self.station.mirror.listeners.remove(self._hear)
        if self._follower:
            self._follower.cancel()
            await asyncio.wait([self._follower])
        await self.server.stop()

    async def order(self, values: Mapping[str, Value], actor: Actor) -> None:
        """Set tags, and show what came of it. Raises the first refusal."""
        if self.outdated:
            why = "the project has changed, and the server is about to restart"
            self.audit_refusal(values, why, actor)
            raise RunError(why)
        # All at once, so that the client waits for one scan and not for one each.
        orders = [self._set(name, value, actor) for name, value in values.items()]
        results = await asyncio.gather(*orders, return_exceptions=True)
        await self._show()
        for result in results:
            if isinstance(result, BaseException):
                raise result

    def audit_refusal(self, values: Mapping[str, object], why: str, actor: Actor) -> None:
        """Put a write on record that has been turned down before it became an order."""
        for target, value in values.items():
            self.station.audit_refusal(Refused(actor, "set", target, value, why))

    async def _set(self, name: str, value: Value, actor: Actor) -> None:
        async with self._turns:
            await self.station.order(Set(name=name, value=plain(value)), actor)

    def _hear(self, news: News) -> None:
        if isinstance(news, Loaded):
            self.take_on_new_items()
            self.outdated = not self.fits()
        self._news.set()

    async def _follow(self) -> None:
        shown_silent = False
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(TICK):
                    await self._news.wait()
            try:
                silent = self.station.mirror.silent
                if self._news.is_set() or silent != shown_silent:
                    self._news.clear()
                    await self._show()
                    shown_silent = silent
                await self.tend()
            except Exception:
                # Whatever went wrong, the last values must not stand for ever as good.
                self.server.set_online(self.device, False)
                self._log("error", "values not served", exc_info=True)

    async def _show(self) -> None:
        mirror = self.station.mirror
        async with self._showing:
            # A reload is no outage.
            if self._shown and awaits_scan(mirror) and not (self.outdated or mirror.silent):
                return
            readings = self.translate(read_all(mirror, self.items, current=not self.outdated))
            await self.server.publish(
                {n: new for n, new in readings.items() if not _same(self._shown.get(n), new)}
            )
            self._shown = readings
            self.server.set_online(self.device, True)


def _same(old: tuple[Value, Quality] | None, new: tuple[Value, Quality]) -> bool:
    if old is None or old[1] != new[1]:
        return False
    if isinstance(old[0], np.ndarray) or isinstance(new[0], np.ndarray):
        return np.array_equal(old[0], new[0])
    return old[0] == new[0]

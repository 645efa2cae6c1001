"""The live state for every open page: built once, and never queued."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from secrets import token_hex
from time import perf_counter
from typing import Any

from scanrig.messaging.messages import Loaded, News, Rewound, Role
from scanrig.station.context import Station
from scanrig.station.web.state import encode, status_of, tags_of

SHORTEST_GAP = 0.2
LONGEST_GAP = 0.7
"""Seconds between two frames. A page takes silence for a lost connection."""
CPU_SHARE = 0.1
"""The frames of a large project come less often, so that building them takes about this much."""


class Feed:
    """Each frame is the whole state, so a client that is slow simply misses some."""

    def __init__(self, station: Station) -> None:
        self.clients = 0
        self._mirror = station.mirror
        self._marks = {"revision": token_hex(4), "timeline": token_hex(4)}
        self._news = asyncio.Event()
        self._tick = asyncio.Event()
        self._tags: dict[str, Any] | None = None
        self._frames: dict[Role, str] = {}
        self._cost = 0.0
        self._started = perf_counter()
        self._pacer: asyncio.Task[None] | None = None

    def start(self) -> None:
        """Follow the mirror."""
        self._mirror.listeners.append(self._hear)
        self._pacer = asyncio.create_task(self._pace())

    def stop(self) -> None:
        """End every stream of frames."""
        if self._pacer:
            self._mirror.listeners.remove(self._hear)
            self._pacer.cancel()
            self._pacer = None
            self._tick.set()

    async def ticks(self) -> AsyncIterator[None]:
        """Yields at once, and then whenever there is a new frame."""
        while self._pacer:
            tick = self._tick
            yield
            await tick.wait()

    def frame(self, role: Role) -> str:
        """The present state, as this role may see it."""
        if role not in self._frames:
            began = perf_counter()
            self._tags = self._tags or tags_of(self._mirror)
            status, sent = status_of(self._mirror, role), round(began - self._started, 3)
            frame = {"tags": self._tags, "status": status, "sent": sent, **self._marks}
            self._frames[role] = encode(frame).decode()
            self._cost += perf_counter() - began
        return self._frames[role]

    def _hear(self, news: News) -> None:
        if isinstance(news, Loaded | Rewound):
            self._marks["revision" if isinstance(news, Loaded) else "timeline"] = token_hex(4)
        self._forget()
        self._news.set()

    def _forget(self) -> None:
        self._tags, self._frames = None, {}

    async def _pace(self) -> None:
        while True:
            gap = min(max(self._cost / CPU_SHARE, SHORTEST_GAP), LONGEST_GAP)
            self._cost = 0.0
            await asyncio.sleep(gap)
            with suppress(TimeoutError):
                async with asyncio.timeout(LONGEST_GAP - gap):
                    await self._news.wait()
            self._news.clear()
            self._forget()
            tick, self._tick = self._tick, asyncio.Event()
            tick.set()

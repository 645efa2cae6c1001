"""The station process: starts each service, and keeps trying those that fail."""

import asyncio
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import structlog

from scanrig.core.errors import InputError, RunError
from scanrig.messaging.abridging import completed
from scanrig.messaging.children import run_as_child
from scanrig.messaging.messages import Loaded, Rewound, Update
from scanrig.messaging.mirror import Mirror
from scanrig.messaging.peer import Peer
from scanrig.messaging.signals import on_ending
from scanrig.messaging.status import Status
from scanrig.station.context import Station, StationService
from scanrig.station.history import HistoryService
from scanrig.station.requests import ListDestinations, Open, Ping, SendTest, Serving
from scanrig.station.scada.service import ScadaService
from scanrig.station.sending.heartbeat import HeartbeatService
from scanrig.station.sending.mqtt import MqttService
from scanrig.station.sending.notify import NotifyService
from scanrig.station.web.service import WebService

RETRY = 5.0
NICENESS = 5
"""Pages and history give way to the scan and its supervisor."""

# The historian goes first, so that it misses no update.
_SERVICES: tuple[Callable[[Station], StationService], ...] = (
    HistoryService,
    WebService,
    ScadaService,
    NotifyService,
    HeartbeatService,
    MqttService,
)


class _Process:
    peer: Peer
    station: Station

    def __init__(self) -> None:
        self._services: list[StationService] = []
        self._urls: dict[StationService, list[str]] = {}
        self._reloaded = asyncio.Event()
        self._keeper: asyncio.Task[None] | None = None
        self._status: Status | None = None

    def handle(self, message: Any) -> Any:
        if isinstance(message, Open):
            mirror, peer = Mirror(message.project), self.peer
            mirror.status = message.status
            self.station = Station(mirror, message.folder, message.simulated, peer.ask, peer.tell)
            self._services = [service(self.station) for service in _SERVICES]
            self._keeper = asyncio.create_task(self._keep_serving())
            self._keeper.add_done_callback(lambda _: peer.close())
        elif isinstance(message, Update):
            self._status = completed(message.status, self._status)
            self.station.mirror.apply(message._replace(status=self._status))
        elif isinstance(message, Loaded | Rewound):
            self.station.mirror.apply(message)
            if isinstance(message, Loaded):
                self._reloaded.set()
        elif isinstance(message, ListDestinations):
            return self.station.destinations()
        elif isinstance(message, SendTest):
            return self.station.send_test(*message)
        else:
            assert isinstance(message, Ping)
        return None

    async def stop(self) -> None:
        try:
            if self._keeper:
                self._keeper.cancel()
                with suppress(asyncio.CancelledError):
                    await self._keeper
        finally:
            for service in self._services:
                await service.stop()

    async def _keep_serving(self) -> None:
        told = None
        while True:
            self._reloaded.clear()
            failures = [why for service in self._services if (why := await self._serve(service))]
            serving = Serving([url for urls in self._urls.values() for url in urls], failures)
            self.station.urls = serving.urls
            if serving != told:
                self.peer.tell(told := serving)
            with suppress(TimeoutError):
                async with asyncio.timeout(RETRY if failures else None):
                    await self._reloaded.wait()

    async def _serve(self, service: StationService) -> str:
        if service in self._urls and service.outdated():
            del self._urls[service]
            await service.stop()
        if service in self._urls:
            return ""
        try:
            self._urls[service] = await service.start()
        except Exception as error:
            if not isinstance(error, InputError | RunError):
                structlog.get_logger().error("service failed", exc_info=True)
            await service.stop()
            return str(error) or type(error).__name__
        return ""


async def _main(connection: socket.socket) -> None:
    if hasattr(os, "nice"):
        os.nice(NICENESS)
    process = _Process()
    process.peer = await Peer.over(connection, "supervisor", process.handle)
    with on_ending(process.peer.close):
        await process.peer.closed.wait()
        await process.stop()


if __name__ == "__main__":
    run_as_child(_main)

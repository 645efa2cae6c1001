"""Serves the pages and their API from the station's event loop."""

import asyncio
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import TYPE_CHECKING

import uvicorn

from scanrig.core.errors import InputError, RunError
from scanrig.core.schema.station import StationSpec
from scanrig.project.key_files import station_tls
from scanrig.station.context import Station

if TYPE_CHECKING:
    from scanrig.station.web.feed import Feed

MAX_CONNECTIONS = 500
STUCK = 30.0
"""Seconds for which a connection may make no progress."""
GRACE = 1
"""Seconds that requests in progress get to finish at a stop."""


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config) -> None:
        super().__init__(config)
        self._unsent: dict[asyncio.Transport, tuple[int, float]] = {}

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The station process handles the signals."""
        yield

    async def on_tick(self, counter: int) -> bool:
        if counter % 10 == 0:
            self._cut_off_the_stuck()
        return await super().on_tick(counter)

    def _cut_off_the_stuck(self) -> None:
        """uvicorn waits for ever on a client that reads nothing, or never asks for anything."""
        before, self._unsent, now = self._unsent, {}, monotonic()
        for connection in list(self.server_state.connections):
            transport = connection.transport
            unsent = transport.get_write_buffer_size()
            if unsent or getattr(connection, "cycle", True) is None:
                known, since = before.get(transport, (unsent, now))
                self._unsent[transport] = unsent, since if known == unsent else now
                if now - self._unsent[transport][1] > STUCK:
                    transport.abort()


class WebService:
    """The station's web server. It serves only if the project has `[station]`."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._spec: StationSpec | None = None
        self._running: tuple[_Server, asyncio.Task[None], Feed] | None = None

    async def start(self) -> list[str]:
        """Listen, and give the URL."""
        project = self._station.mirror.project
        spec = self._spec = project.spec.station
        if spec is None:
            return []
        # FastAPI is slow and large to import, which a station without pages can save.
        from scanrig.station.web.app import create_app

        app = create_app(self._station, spec)
        if spec.needs_users and not app.state.sessions.users.any():
            raise InputError(
                "station: the pages would be open to the network, and no user is defined; "
                'add one with "scanrig users", or listen on 127.0.0.1'
            )
        config = uvicorn.Config(
            app,
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            proxy_headers=False,
            ws="websockets-sansio",
            ws_max_size=1024,
            ws_per_message_deflate=False,
            limit_concurrency=MAX_CONNECTIONS,
            timeout_graceful_shutdown=GRACE,
        )
        config.load()
        config.ssl = station_tls(spec, project.folder)
        listener, server = _listen(spec), _Server(config)
        self._running = server, asyncio.create_task(server.serve([listener])), app.state.feed
        app.state.feed.start()
        return [_url(spec, listener.getsockname()[1])]

    def outdated(self) -> bool:
        """Whether `[station]` has changed."""
        return self._station.mirror.project.spec.station != self._spec

    async def stop(self) -> None:
        """Close the listener and every connection."""
        running, self._running = self._running, None
        if running is None:
            return
        server, serving, feed = running
        feed.stop()
        server.should_exit = True
        await asyncio.wait([serving], timeout=GRACE / 2)
        # A client that has stopped reading would keep its connection open for ever.
        for connection in list(server.server_state.connections):
            connection.transport.abort()
        await serving


def _listen(spec: StationSpec) -> socket.socket:
    family = socket.AF_INET6 if ":" in spec.address[0] else socket.AF_INET
    try:
        listener = socket.create_server(spec.address, family=family)
    except OSError as error:
        why = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such address"
        raise RunError(
            f"station.listen: cannot serve on {spec.listen}: {why}; choose another, "
            "as with --set station.listen=127.0.0.1:8081"
        ) from None
    # Connections inherit it. Without it a reply's body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _url(spec: StationSpec, port: int) -> str:
    host = spec.address[0]
    if host in ("0.0.0.0", "::"):
        host = spec.hosts[0] if spec.hosts else {"0.0.0.0": "127.0.0.1", "::": "::1"}[host]
    host = f"[{host}]" if ":" in host else host
    return f"{'https' if spec.certificate else 'http'}://{host}:{port}"

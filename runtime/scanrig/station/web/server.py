"""The HTTP server under the station's application: uvicorn, with limits on every connection."""

import asyncio
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

import uvicorn
from starlette.types import ASGIApp

MAX_CONNECTIONS = 500
STUCK = 30.0
"""Seconds for which a connection may make no progress."""
GRACE = 1
"""Seconds that requests in progress get to finish at a stop."""


class WebServer(uvicorn.Server):
    """Serves an application, over TLS if it is given a context."""

    def __init__(self, app: ASGIApp, tls: ssl.SSLContext | None) -> None:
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
        config.ssl = tls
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

    async def stop(self, serving: "asyncio.Task[None]") -> None:
        """Close the listener and every connection. `serving` is the task that runs `serve`."""
        self.should_exit = True
        await asyncio.wait([serving], timeout=GRACE / 2)
        # A client that has stopped reading would keep its connection open for ever.
        for connection in list(self.server_state.connections):
            connection.transport.abort()
        await serving

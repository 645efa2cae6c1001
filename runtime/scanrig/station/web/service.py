"""Serves the pages and their API from the station's event loop."""

import asyncio
import os
import socket
from typing import TYPE_CHECKING

from scanrig.core.errors import InputError, RunError
from scanrig.core.schema.station import StationSpec
from scanrig.project.key_files import station_tls
from scanrig.station.context import Station

if TYPE_CHECKING:
    from scanrig.station.web.feed import Feed
    from scanrig.station.web.server import WebServer


class WebService:
    """The station's web server. It serves only if the project has `[station]`."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._spec: StationSpec | None = None
        self._running: tuple[WebServer, asyncio.Task[None], Feed] | None = None

    async def start(self) -> list[str]:
        """Listen, and give the URL."""
        project = self._station.mirror.project
        spec = self._spec = project.spec.station
        if spec is None:
            return []
        # FastAPI and uvicorn are slow and large to import, which a station without pages can save.
        from scanrig.station.web.app import create_app
        from scanrig.station.web.server import WebServer

        app = create_app(self._station, spec)
        if spec.needs_users and not app.state.sessions.users.any():
            raise InputError(
                "station: the pages would be open to the network, and no user is defined; "
                'add one with "scanrig users", or listen on 127.0.0.1'
            )
        server = WebServer(app, station_tls(spec, project.folder))
        listener = _listen(spec)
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
        await server.stop(serving)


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

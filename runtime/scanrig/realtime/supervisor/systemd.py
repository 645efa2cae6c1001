"""Readiness and watchdog notices for systemd. Without it they go nowhere."""

import asyncio
import os
import socket
from contextlib import suppress


def notify(notice: str) -> None:
    """Send a line such as "READY=1"."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto(notice.encode(), "\0" + address[1:] if address[0] == "@" else address)


async def feed_watchdog() -> None:
    """Show that the event loop turns, until cancelled."""
    limit = os.environ.get("WATCHDOG_USEC", "")
    pause = min(int(limit) / 4e6, 1.0) if limit.isdecimal() and int(limit) else 1.0
    while True:
        notify("WATCHDOG=1")
        await asyncio.sleep(pause)

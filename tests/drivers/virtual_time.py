"""An event loop whose clock moves only while every task waits, so that load changes no outcome."""

import asyncio
import functools
import selectors
import socket
import sys
import time
from contextlib import ExitStack, suppress
from unittest.mock import patch

from scanrig.core.schedule import NANOSECONDS

_ON_THE_CLOCK = ("scanrig.drivers.", "tests.drivers.", "tests.peers.faulty_modbus")
# Each turn of the loop takes this many seconds, so that no two events are at the same time.
_TURN = 1e-5
_HANDSHAKE = 0.001


class _Selector(selectors.DefaultSelector):
    now = 1000.0

    def select(self, timeout=None):
        ready = super().select(0)
        assert ready or timeout is not None, "every task waits for ever"
        self.now += _TURN + (0 if ready else timeout)
        return ready


class _FarEnd(socket.socket):
    """The device's end of a socket pair. As with TCP, SO_LINGER makes its closing a reset."""

    def setsockopt(self, level, option, value):
        assert option == socket.SO_LINGER
        with suppress(OSError):
            self.near.send(b"a pair is reset if it is closed with bytes unread")


class _Loop(asyncio.SelectorEventLoop):
    """Connects to its own servers by socket pairs, in which no byte is ever still on its way."""

    def __init__(self):
        self._clock, self._servers = _Selector(), {}
        super().__init__(self._clock)

    def time(self):
        return self._clock.now

    async def create_server(self, factory, host, port, **options):
        server = await super().create_server(factory, host, port, **options)
        self._servers[port] = server, factory
        return server

    async def create_connection(self, factory, host, port):
        await asyncio.sleep(_HANDSHAKE)
        server, far_factory = self._servers[port]
        if not server.is_serving():
            raise ConnectionRefusedError
        near, far = socket.socketpair()
        far = _FarEnd(fileno=far.detach())
        far.near = near
        await self.connect_accepted_socket(far_factory, far)
        return await super().create_connection(factory, sock=near)


class _Timer:
    """Stands in for `DeadlineTimer`, which goes by the kernel's clock."""

    def __init__(self, callback):
        self._callback, self._handle = callback, None

    def set(self, when):
        self.clear()
        self._handle = asyncio.get_running_loop().call_at(when / NANOSECONDS, self._callback)

    def clear(self):
        if self._handle:
            self._handle.cancel()

    close = clear


def in_virtual_time(test):
    """Run an async test of Modbus links and devices, all of which read the loop's clock."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        # The driver imports this only when it is first used, which is too late for its clock.
        import scanrig.drivers.modbus.client  # noqa: F401

        with ExitStack() as stack:
            runner = stack.enter_context(asyncio.Runner(loop_factory=_Loop))
            stack.enter_context(patch("scanrig.drivers.poller.DeadlineTimer", _Timer))
            for name, module in list(sys.modules.items()):
                ours = name.startswith(_ON_THE_CLOCK) or name == test.__module__
                if ours and getattr(module, "monotonic", None) is time.monotonic:
                    stack.enter_context(patch.object(module, "monotonic", runner.get_loop().time))
            return runner.run(test(*args, **kwargs))

    return run

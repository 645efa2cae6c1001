"""A proxy on loopback that spoils an OPC UA server's answers."""

import asyncio
import random
import socket
import struct
from contextlib import suppress

FAULTS = ("silence", "late", "short", "cut", "garbage", "noise", "replay", "exception", "reset")
TIMEOUT = 0.4
"""The client's timeout, for which "late" is too late."""
_HELD_FOR = {"delay": TIMEOUT / 8, "late": 1.5 * TIMEOUT}
_HEADERS = 24
_BAD_INTERNAL_ERROR = 0x80020000


class Proxy:
    """Set `fault` to one of FAULTS, to "delay" or to None. `heard` has all that passed."""

    def __init__(self, port):
        self.fault = None
        self.heard = bytearray()
        self.lag = 0.0
        """Seconds for which each request is held."""
        self.rewrite = lambda frame: frame
        """What becomes of each frame of the server."""
        self._target = port
        self._random = random.Random(1)
        self._tasks = set()

    async def __aenter__(self):
        self._listener = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.url = f"opc.tcp://127.0.0.1:{self._listener.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._listener.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _accept(self, reader, writer):
        self._tasks.add(asyncio.create_task(self._serve(reader, writer)))

    async def _serve(self, from_client, to_client):
        writers, pumps = [to_client], []
        try:
            from_server, to_server = await asyncio.open_connection("127.0.0.1", self._target)
            writers.append(to_server)
            pumps = [
                asyncio.create_task(self._requests(from_client, to_server)),
                asyncio.create_task(self._answers(from_server, to_client)),
            ]
            await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for pump in pumps:
                pump.cancel()
            for writer in writers:
                writer.close()
            await asyncio.gather(*pumps, return_exceptions=True)

    async def _requests(self, reader, writer):
        while data := await reader.read(65536):
            self.heard += data
            if self.lag:
                await asyncio.sleep(self.lag)
            if self.fault not in ("silence", "reset"):
                writer.write(data)
            elif self.fault == "reset":
                return

    async def _answers(self, reader, writer):
        previous = b""
        while True:
            head = await reader.readexactly(8)
            frame = head + await reader.readexactly(struct.unpack("<I", head[4:])[0] - 8)
            frame = self.rewrite(frame)
            self.heard += frame
            if self.fault in _HELD_FOR:
                await asyncio.sleep(_HELD_FOR[self.fault])
            elif self.fault == "reset":
                with suppress(OSError):
                    linger = struct.pack("ii", 1, 0)
                    raw = writer.get_extra_info("socket")
                    raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
                return writer.transport.abort()
            writer.write(self._spoil(frame, previous))
            previous = frame

    def _spoil(self, frame, previous):
        match self.fault:
            case "silence":
                return b""
            case "short":
                return _framed(frame[:4], frame[8:-10])
            case "cut":
                return frame[: len(frame) // 2]
            case "garbage":
                return self._random.randbytes(len(frame))
            case "noise":
                return frame[:_HEADERS] + self._random.randbytes(len(frame) - _HEADERS)
            case "replay":
                return previous
            case "exception":
                return _framed(b"ERRF", struct.pack("<Ii", _BAD_INTERNAL_ERROR, -1))
        return frame


def _framed(kind, body):
    return kind + struct.pack("<I", 8 + len(body)) + body

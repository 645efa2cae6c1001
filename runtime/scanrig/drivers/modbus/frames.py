"""Frames on the wire. This is the driver's one module that touches pymodbus.

It supplies the framing and the checksums. Its client and server are not used:
they hide why a connection failed and who sent a write, and can pair a late reply with the wrong
request.
"""

import math
import struct
from collections.abc import Container
from time import monotonic
from typing import NamedTuple

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from scanrig.drivers.modbus.functions import WRITE_COIL, WRITE_REGISTER

_LONGEST_RTU_FRAME = 256
_LONGEST_TCP_BODY = 254
# Seconds by which an adapter or a gateway may hold back the echo of a frame.
_ECHO_DELAY = 0.05


class Frame(NamedTuple):
    """A request or a reply. `pdu` is its function code and data."""

    unit: int
    transaction: int
    pdu: bytes


class NotModbus(Exception):
    """A TCP stream holds something else, so the start of the next frame cannot be found."""


class Framing:
    """Turns frames into bytes, and the bytes of one connection back into frames.

    A two-wire adapter may hand back all that it sends. That echo is taken out. The reply to
    function 5 or 6 is the same bytes as the request, so for those it must be known beforehand
    whether the line echoes. Every other frame shows it.
    """

    def __init__(
        self, *, rtu: bool, server: bool, units: Container[int], byte_time: float = 0.0
    ) -> None:
        """On RTU, only the frames of `units` are looked for. A byte takes `byte_time` seconds."""
        self.echoes: bool | None = None if rtu else False
        """Whether the line hands back what is sent. None until that has shown."""
        self._byte_time = byte_time
        self._echo = b""
        self._echo_until = math.inf
        self._first_since_sending = False
        self._rtu, self._server, self._units = rtu, server, units
        self._decoder = DecodePDU(server)
        self._framer = (FramerRTU if rtu else FramerSocket)(self._decoder)
        self._buffer = b""

    def encode(self, unit: int, transaction: int, pdu: bytes) -> bytes:
        """The bytes to send."""
        data: bytes = self._framer.encode(pdu, unit, transaction)
        if self._rtu:
            has_twin = pdu[0] in (WRITE_COIL, WRITE_REGISTER)
            self._echo = b"" if has_twin and self.echoes is False else data
            self._first_since_sending, self._echo_until = not self._buffer, math.inf
            if has_twin and self._server and self.echoes is None:
                # Only its haste tells an echo from a master that repeats its write.
                self._echo_until = monotonic() + len(data) * self._byte_time + _ECHO_DELAY
        return data

    def feed(self, data: bytes) -> list[Frame]:
        """The frames that these bytes complete. Raises `NotModbus`."""
        self._buffer += data
        frames: list[Frame] = []
        if self._echo and self._is_echoing():
            return frames
        while self._buffer and (frame := self._next_rtu() if self._rtu else self._next_tcp()):
            frames.append(frame)
        return frames

    @property
    def pending(self) -> bool:
        """Whether bytes have come that made neither a frame nor an echo."""
        return bool(self._buffer)

    def discard(self) -> None:
        """Forget the bytes that have made no frame so far."""
        self._buffer = b""

    def _is_echoing(self) -> bool:
        """Take a whole echo out of the buffer. True while only its beginning has come."""
        if monotonic() > self._echo_until:
            self._echo = b""
            return False
        _, found, rest = self._buffer.partition(self._echo)
        if not found:
            return self.echoes is not False and self._echo.startswith(self._buffer)
        if self._echo[1] not in (WRITE_COIL, WRITE_REGISTER):
            self.echoes = True
        self._buffer, self._echo, self._first_since_sending = rest, b"", False
        return False

    def _next_tcp(self) -> Frame | None:
        buffer = self._buffer
        if len(buffer) < 6:
            return None
        if buffer[2:5] != b"\0\0\0" or not 2 <= buffer[5] <= _LONGEST_TCP_BODY:
            raise NotModbus
        if len(buffer) < (size := 6 + buffer[5]):
            return None
        _, unit, transaction, pdu = self._framer.decode(buffer[:size])
        self._buffer = buffer[size:]
        return Frame(unit, transaction, pdu)

    def _next_rtu(self) -> Frame | None:
        # Pauses do not survive a USB adapter or a gateway, so a frame is known by its checksum.
        # Every start is tried, since noise and other units' traffic may come before it.
        buffer = self._buffer
        for start in range(len(buffer) - 3):
            if buffer[start] in self._units:
                rest = buffer[start : start + _LONGEST_RTU_FRAME]
                size = self._rtu_size(rest)
                if 4 <= size <= len(rest) and FramerRTU.check_CRC(
                    rest[: size - 2], int.from_bytes(rest[size - 2 : size])
                ):
                    self._buffer = buffer[start + size :]
                    # Bytes before it may be a damaged echo, and prove nothing.
                    if self._first_since_sending and start == 0:
                        self.echoes = False
                    self._first_since_sending = False
                    return Frame(rest[0], 0, rest[1 : size - 2])
        self._buffer = buffer[-_LONGEST_RTU_FRAME:]
        return None

    def _rtu_size(self, data: bytes) -> int:
        try:
            size = self._decoder.calculateRtuFrameSize(data)
        except (IndexError, ValueError, KeyError, struct.error):
            return 0
        # A server owes an exception to a function that it does not know, whatever its length.
        return size or (len(data) if self._server else 0)

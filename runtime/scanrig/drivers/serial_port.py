"""A serial port as a URL names it, and as an asyncio transport."""

import asyncio
import errno
import os
import socket
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Self
from urllib.parse import parse_qsl, unquote, urlsplit

from scanrig.core.errors import unknown

_DEFAULTS = {"baud": "9600", "bits": "8", "parity": "none", "stop_bits": "1", "flow": "none"}
_PARITIES = {"n": "N", "none": "N", "e": "E", "even": "E", "o": "O", "odd": "O"}


@dataclass(frozen=True)
class SerialPort:
    """A serial port and its settings."""

    path: str
    baud: int = 9600
    bits: int = 8
    parity: str = "N"
    stop_bits: int = 1
    rts_cts: bool = False

    @classmethod
    def parse(cls, url: str, allowed: Collection[str] = _DEFAULTS.keys()) -> Self:
        """Read "SCHEME:///dev/ttyUSB0?baud=9600", or raise ValueError with the likely fix.

        `allowed` names the settings that the URL may have, of baud, bits, parity, stop_bits, flow.
        """
        parts, settings = urlsplit(url), dict(_DEFAULTS)
        if bool(parts.netloc) == bool(parts.path):
            raise ValueError(
                f'expected a serial port, as in "{parts.scheme}:///dev/ttyUSB0?baud=9600" '
                f'(three slashes) or "{parts.scheme}://COM3?baud=9600"'
            )
        for key, value in parse_qsl(parts.query, keep_blank_values=True):
            if key not in allowed:
                raise ValueError(unknown("serial setting", key, allowed))
            settings[key] = value.lower()
        baud, bits, parity, stop_bits, flow = settings.values()
        if not (baud.isdecimal() and len(baud) < 9 and 50 <= int(baud) <= 12_000_000):
            raise ValueError("baud is a number of bits per second, such as 9600")
        if bits not in ("7", "8"):
            raise ValueError("bits is 7 or 8")
        if parity not in _PARITIES:
            raise ValueError("parity is none, even or odd")
        if stop_bits not in ("1", "2"):
            raise ValueError("stop_bits is 1 or 2")
        if flow not in ("none", "rts_cts"):
            raise ValueError("flow is none or rts_cts")
        path = parts.netloc or unquote(parts.path)
        return cls(path, int(baud), int(bits), _PARITIES[parity], int(stop_bits), flow != "none")

    @property
    def byte_time(self) -> float:
        """Seconds that one byte takes on the line."""
        return (1 + self.bits + (self.parity != "N") + self.stop_bits) / self.baud

    async def open(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        """Open the port for this process alone, or raise OSError. Close it with `abort`."""
        from pymodbus.transport.serialtransport import SerialTransport

        class Transport(SerialTransport):
            def abort(self) -> None:
                # The system's close would block the scan while CTS holds bytes back.
                if self.sync_serial and self.sync_serial.rtscts:
                    with suppress(Exception):
                        self.sync_serial.reset_output_buffer()
                self.close()

        loop = asyncio.get_running_loop()
        settings = self.baud, self.bits, self.parity, self.stop_bits
        try:
            transport = Transport(loop, protocol, self.path, *settings, timeout=0)
            if self.rts_cts:
                transport.sync_serial.rtscts = True
        except OSError as error:
            if error.errno == errno.EAGAIN:
                raise OSError("another program has it open") from None
            raise
        except Exception as error:
            # pyserial lets ValueError and termios.error through when a port refuses a setting.
            raise OSError(f"it refuses the baud rate, parity or stop bits: {error}") from None
        transport.setup()
        try:
            # The protocol learns of its transport in the next turn of the loop.
            await asyncio.sleep(0)
        except asyncio.CancelledError:
            transport.close()
            raise
        return transport


def cause_of(error: BaseException) -> str:
    """Why a socket or a serial port failed, in the system's words."""
    if isinstance(error, socket.gaierror | UnicodeError):
        return "no such host"
    number = getattr(error, "errno", None)
    words = os.strerror(number) if number else str(error)
    return words[:1].lower() + words[1:]

"""A connection or serial port, cut into lines, on which one device at a time has the turn.

A reply does not say which command it answers. What keeps it from the wrong one:

- A line counts only if it began after the command had left, and fits what was asked for.
- After a command that got no fitting reply, the device is out of step. The next reply is set
  aside, and the line must fall silent for longer than a timeout before it is asked again.
- After a poll the line must stay silent for a moment. One reply too many voids the poll.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import NamedTuple, Protocol, TypeAlias
from weakref import WeakValueDictionary

from scanrig.drivers import LinkError, SerialPort, cause_of
from scanrig.drivers.ascii.keys import ENCODING, LONGEST_LINE, AsciiDevice, Endpoint, name_of

Fits: TypeAlias = Callable[[str], bool]

_PADDING = " \t\r\n\0\x11\x13"
# Of a flood only the newest lines are looked at, and then none for a moment, to spare the scan.
_MOST_LINES, _FLOOD_PAUSE = 32, 0.05
# A shared connection on which nobody has answered for this many seconds is opened anew.
_LONGEST_SILENCE = 10.0

_shared: "WeakValueDictionary[tuple[object, Endpoint], AsciiLine]" = WeakValueDictionary()


class Listener(Protocol):
    """A device on a line."""

    def overhear(self, line: str) -> bool:
        """Take a line if it is one that the device streams."""

    def received(self, data: bytes) -> None:
        """These bytes have come in the device's turn."""


class Answer(NamedTuple):
    """What came after a command."""

    line: str
    fits: bool


def line_to(endpoint: Endpoint, device: AsciiDevice) -> "AsciiLine":
    """The one line of all devices at an endpoint."""
    line = _shared.setdefault((asyncio.get_running_loop(), endpoint), AsciiLine(endpoint))
    line.terminator = device.reply_terminator or device.terminator
    return line


class _Receiver(asyncio.Protocol):
    def __init__(self, line: "AsciiLine") -> None:
        self.line: AsciiLine | None = line

    def data_received(self, data: bytes) -> None:
        if self.line:
            self.line.receive(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self.line:
            cause = cause_of(exc) if exc else "the instrument closed it"
            self.line.close(f"lost the connection: {cause}")


class AsciiLine:
    """Open for as long as any device has joined it."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint, self.terminator = endpoint, "\r\n"
        self.users: set[Listener] = set()
        self.turn = asyncio.Lock()
        self.speaker: Listener | None = None
        """Who has the turn, or had it last."""
        self.lost_by: Listener | None = None
        """In whose turn the connection ended."""
        self.openings = 0
        self.owing: set[str] = set()
        """The addresses from which a late reply may still come. It outlasts a connection."""
        self.last_byte = self.opened = self.sent_at = -math.inf
        self.echo = ""
        """What is still to be handed back."""
        self.byte_time = endpoint.byte_time if isinstance(endpoint, SerialPort) else 0.0
        self._open: tuple[asyncio.Transport, _Receiver] | None = None
        self._closed_because = "not connected"
        self._partial = ""
        self._stale = False
        """The line that is coming in began before the last command."""
        self._headless = False
        """Its beginning is lost."""
        self._first = False
        """It is the connection's first, so its beginning may be lost."""
        self._lines: deque[str] = deque(maxlen=_MOST_LINES)
        self._news = asyncio.Event()

    @property
    def is_open(self) -> bool:
        """Whether it is connected."""
        return self._open is not None

    @property
    def is_amid_a_line(self) -> bool:
        """Whether a line has begun to come in, and not ended."""
        return bool(self._partial.strip(_PADDING))

    async def open(self, timeout: float) -> None:
        """Connect, or raise `LinkError`."""
        endpoint, receiver = self.endpoint, _Receiver(self)
        self._partial, self._stale, self._headless, self._first = "", False, False, True
        self.echo, self._closed_because = "", ""
        try:
            if isinstance(endpoint, SerialPort):
                transport = await endpoint.open(receiver)
            else:
                async with asyncio.timeout(timeout):
                    loop = asyncio.get_running_loop()
                    transport, _ = await loop.create_connection(lambda: receiver, *endpoint)
        except (OSError, UnicodeError) as error:
            verb = "open" if isinstance(endpoint, SerialPort) else "connect to"
            self.close(f"cannot {verb} {name_of(endpoint)}: {cause_of(error) or 'no answer'}")
        else:
            if not self._closed_because:
                self._open, self.opened = (transport, receiver), monotonic()
                self.openings += 1
                return
        receiver.line = None
        raise LinkError(self._closed_because)

    def leave(self, user: Listener) -> None:
        """The last user to leave closes the line, as does any once all have long been silent."""
        self.users.discard(user)
        is_dead = self.sent_at - max(self.last_byte, self.opened) > _LONGEST_SILENCE
        if not self.users or (is_dead and self.owing):
            self.close("not connected")

    def close(self, reason: str) -> None:
        """End the connection. Whoever waits on it gets a `LinkError` with this reason."""
        if self._open:
            (transport, receiver), self._open = self._open, None
            receiver.line, self.lost_by = None, self.speaker
            # Bytes that are still unsent are outputs of the past, and must not arrive later.
            transport.abort()
        self._closed_because = reason
        self._news.set()

    def send(self, data: bytes, echo: str) -> None:
        """Send a command, and forget all that came before it. `echo` will be handed back."""
        transport = self._transport()
        self._lines.clear()
        self._stale = self.is_amid_a_line
        self.echo, self.sent_at = echo, monotonic() + len(data) * self.byte_time
        transport.write(data)

    async def answer(self, fits: Fits, until: float) -> Answer | None:
        """The next line that fits; or, at the time `until`, the last one that did not."""
        other = None
        while True:
            while self._lines:
                if fits(line := self._lines.popleft()):
                    return Answer(line, True)
                other = Answer(line, False)
            if not await self.news(until):
                return other

    async def surplus(self, fits: Fits, silence: float, limit: float) -> str | None:
        """The last line that fits, of those that come until none has for `silence` seconds.

        Raises `LinkError` if they still come after `limit` seconds.
        """
        last, give_up = None, monotonic() + limit
        while (found := await self.answer(fits, monotonic() + silence)) and found.fits:
            last = found.line
            if monotonic() > give_up:
                raise LinkError("it keeps sending lines that nobody asked for; is it streaming?")
        return last

    async def news(self, until: float) -> bool:
        """Wait for bytes. False at the time `until`; raises `LinkError` once it is closed."""
        self._transport()
        if until <= monotonic():
            return False
        self._news.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(until - monotonic()):
                await self._news.wait()
        return True

    def fragment(self) -> str:
        """What has come since the last command and made no whole line."""
        return self._partial if self.last_byte > self.sent_at else ""

    def receive(self, data: bytes) -> None:
        """Cut bytes into lines."""
        self.last_byte = monotonic()
        self._news.set()
        if self.speaker:
            self.speaker.received(data)
        text = self._partial + data.decode(ENCODING)
        if self.echo:
            before, found, text = text.partition(self.echo)
            if not found:
                self._cut(before)
                return
            self._cut(before)
            self.echo, self._stale, self._headless = "", False, False
        self._cut(text)

    def _cut(self, text: str) -> None:
        *lines, self._partial = text.rsplit(self.terminator, _MOST_LINES + 1)
        if len(lines) > _MOST_LINES:
            self._headless = True
            self._pause()
        for whole in lines:
            line = whole.strip(_PADDING) if len(whole) <= LONGEST_LINE else ""
            if line and not self._headless:
                streamed = [not self._first and user.overhear(line) for user in self.users]
                if not (any(streamed) or self._stale or self.echo):
                    self._lines.append(line)
            self._stale = self._headless = self._first = False
        if len(self._partial) > LONGEST_LINE + len(self.terminator):
            self._partial, self._headless = self._partial[-len(self.terminator) :], True
            self._pause()

    def _pause(self) -> None:
        if self._open:
            self._open[0].pause_reading()
            asyncio.get_running_loop().call_later(_FLOOD_PAUSE, self._open[0].resume_reading)

    def _transport(self) -> asyncio.Transport:
        if self._open is None:
            raise LinkError(self._closed_because)
        return self._open[0]

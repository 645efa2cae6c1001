"""A connection or serial port that carries one request at a time."""

import asyncio
import math
from collections.abc import Callable
from time import monotonic
from weakref import WeakValueDictionary

from scanrig.drivers import LinkError, cause_of
from scanrig.drivers.modbus.frames import Frame, Framing, NotModbus
from scanrig.drivers.modbus.functions import EXCEPTION
from scanrig.drivers.modbus.keys import Endpoint

# A shared connection on which no unit has spoken for this many seconds is opened anew.
_LONGEST_SILENCE = 3.0
# Units 0 and 255 mean "whoever is at this IP address", which may answer with its own number.
_ANY_UNIT = (0, 255)

_shared: "WeakValueDictionary[tuple[object, Endpoint], Line]" = WeakValueDictionary()


class NoAnswer(LinkError):
    """The timeout has passed."""


def line_to(endpoint: Endpoint) -> "Line":
    """RTU units share their line. Over Modbus TCP each has its own, and so waits for no other."""
    if not endpoint.rtu:
        return Line(endpoint)
    return _shared.setdefault((asyncio.get_running_loop(), endpoint), Line(endpoint))


class _Receiver(asyncio.Protocol):
    def __init__(self, received: Callable[[bytes], None], lost: Callable[[str], None]) -> None:
        self._received, self._lost = received, lost
        self.current = True

    def data_received(self, data: bytes) -> None:
        if self.current:
            self._received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self.current:
            self._lost(cause_of(exc) if exc else "the device closed it")


class Line:
    """Open for as long as any unit has joined it."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.users: set[object] = set()
        self.heard: dict[int, float] = {}
        """When each unit last sent a frame, asked for or not."""
        self._framing = Framing(rtu=endpoint.rtu, server=False, units=self.heard)
        self._turn = asyncio.Lock()
        self._open: tuple[asyncio.Transport, _Receiver] | None = None
        self._closed_because = "not connected"
        self._transaction = 0
        self._awaited: tuple[int, int, asyncio.Future[bytes]] | None = None
        self._last_byte = -math.inf
        self._opened = 0.0

    @property
    def echoes(self) -> bool | None:
        """Whether the line hands back what is sent. None until a request has shown it."""
        return self._framing.echoes

    async def join(self, user: object, unit: int, timeout: float) -> None:
        """Open the line if need be, or raise `LinkError`."""
        self.heard.setdefault(unit, -math.inf)
        self.users.add(user)
        if self._open is None:
            async with self._turn:
                if self._open is None:
                    await self._connect(timeout)

    def leave(self, user: object) -> None:
        """The last user to leave closes the line."""
        self.users.discard(user)
        if not self.users:
            self._close("not connected")

    async def ask(
        self, unit: int, pdu: bytes, reply_size: int, timeout: float, gap: float
    ) -> bytes:
        """Send a request after `gap` seconds of silence, and return the reply's PDU."""
        endpoint = self.endpoint
        async with self._turn:
            if gap := max(gap, endpoint.frame_gap):
                await asyncio.sleep(self._last_byte + gap - monotonic())
            if self._open is None:
                raise LinkError(self._closed_because)
            if endpoint.rtu:
                self._framing.discard()
            else:
                self._transaction = self._transaction % 0xFFFF + 1
            loop = asyncio.get_running_loop()
            reply: asyncio.Future[bytes] = loop.create_future()
            self._awaited = unit, pdu[0], reply
            on_the_wire = (len(pdu) + reply_size + 6) * endpoint.byte_time
            timer = loop.call_later(timeout + on_the_wire, self._give_up, monotonic(), timeout)
            try:
                self._open[0].write(self._framing.encode(unit, self._transaction, pdu))
                return await reply
            finally:
                timer.cancel()
                self._awaited = None

    async def _connect(self, timeout: float) -> None:
        endpoint, receiver = self.endpoint, _Receiver(self._receive, self._lose)
        self._framing.discard()
        if endpoint.rtu and self.echoes is False and max(self.heard.values()) == -math.inf:
            # Only silence spoke against an echo, and that may have been the old connection's.
            self._framing.echoes = None
        try:
            if endpoint.path:
                transport = await endpoint.serial_port.open(receiver)
            else:
                async with asyncio.timeout(timeout):
                    transport, _ = await asyncio.get_running_loop().create_connection(
                        lambda: receiver, endpoint.host, endpoint.port
                    )
        except (OSError, UnicodeError) as error:
            receiver.current = False
            verb = "open" if endpoint.path else "connect to"
            raise LinkError(f"cannot {verb} {endpoint}: {cause_of(error) or 'no answer'}") from None
        if transport.is_closing():
            raise LinkError(f"{endpoint} closed the connection at once; has it too many clients?")
        self._open, self._opened = (transport, receiver), monotonic()

    def _receive(self, data: bytes) -> None:
        self._last_byte = monotonic()
        try:
            frames = self._framing.feed(data)
        except NotModbus:
            self._close('the answer is not Modbus TCP; for RTU frames use "modbus+rtu+tcp://"')
            return
        for frame in frames:
            self._deliver(frame)

    def _deliver(self, frame: Frame) -> None:
        rtu = self.endpoint.rtu
        if rtu:
            self.heard[frame.unit] = self._last_byte
        if self._awaited is None or frame.transaction != self._transaction:
            return
        unit, function, reply = self._awaited
        if reply.done():
            return
        right_unit = frame.unit == unit or (not rtu and unit in _ANY_UNIT)
        if right_unit and frame.pdu[0] & ~EXCEPTION == function:
            reply.set_result(frame.pdu)
        elif not rtu:
            self._fail(LinkError("the answer is for another unit or function"))

    def _give_up(self, sent: float, timeout: float) -> None:
        reason = f"no answer within {timeout:g} s"
        if self._last_byte <= sent:
            self._framing.echoes = bool(self.echoes)
        elif self.echoes and not self._framing.pending and max(self.heard.values()) < sent:
            reason += ", only the adapter's echo"
        else:
            hint = "; check baud, parity and wiring" if self.endpoint.rtu else ""
            reason = f"only a broken or stray answer within {timeout:g} s{hint}"
        self._fail(NoAnswer(reason))
        if sent - max(self._last_byte, self._opened) > _LONGEST_SILENCE and len(self.users) > 1:
            self._close(reason)

    def _lose(self, cause: str) -> None:
        self._close(f"lost the connection: {cause}")

    def _close(self, reason: str) -> None:
        if self._open:
            (transport, receiver), self._open = self._open, None
            receiver.current = False
            # Bytes that are still unsent are outputs of the past, and must not arrive later.
            transport.abort()
        self._closed_because = reason
        self._fail(LinkError(reason))

    def _fail(self, error: LinkError) -> None:
        if self._awaited and not self._awaited[2].done():
            self._awaited[2].set_exception(error)

"""A connection or serial port that carries one request at a time."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from weakref import WeakValueDictionary

from scanrig.drivers import LinkError, cause_of
from scanrig.drivers.modbus.backlog import Backlog
from scanrig.drivers.modbus.frames import Frame, Framing, NotModbus
from scanrig.drivers.modbus.functions import BUSY, EXCEPTION, NO_RESPONSE
from scanrig.drivers.modbus.keys import Endpoint, ModbusDevice

# A shared connection on which no unit has spoken for this many seconds is opened anew.
_LONGEST_SILENCE = 3.0
# Seconds between two looks at a gateway that is occupied.
_BUSY_PAUSE = 0.05
# A silent unit leaves the line to the others for this share of the time that it has wasted.
_RESPITE_SHARE, _LONGEST_RESPITE = 0.3, 0.5
# A connection that is closed after this many seconds without traffic was closed for being idle.
_IDLE = 0.1
# Seconds for which an RTU gateway may yet hand the reply for a lost connection to the next one.
_LONGEST_STRAGGLE = 1.0
# Units 0 and 255 mean "whoever is at this IP address", which may answer with its own number.
_ANY_UNIT = (0, 255)

_shared: "WeakValueDictionary[tuple[object, Endpoint], Line]" = WeakValueDictionary()


class NoAnswer(LinkError):
    """The timeout has passed."""


class _Lapsed(LinkError):
    """A request has crossed the closing of a connection that the device was done with."""


def line_to(endpoint: Endpoint) -> "Line":
    """The line that all units at an address share, since many gateways take only one client."""
    return _shared.setdefault((asyncio.get_running_loop(), endpoint), Line(endpoint))


def _is_exception(reply: bytes, code: int) -> bool:
    return bool(reply[0] & EXCEPTION) and reply[1:] == bytes([code])


class _Receiver(asyncio.Protocol):
    def __init__(self, received: Callable[[bytes], None], lost: Callable[[str], None]) -> None:
        self._received, self._lost = received, lost
        self.current = True
        self.ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def data_received(self, data: bytes) -> None:
        if self.current:
            self._received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.ended.done():
            self.ended.set_result(None)
        if self.current:
            self._lost(cause_of(exc) if exc else "the device closed it")


@dataclass
class _Request:
    """The request that is on its way."""

    device: ModbusDevice
    function: int
    reply: asyncio.Future[bytes]
    sent: float
    occupied: bool
    """The gateway may still have been waiting for another unit when it was sent."""
    timer: asyncio.TimerHandle | None = None


class Line:
    """The way to all units at one address. It is kept open for as long as any has joined it."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.users: dict[object, ModbusDevice] = {}
        self.heard: dict[int, float] = {}
        """When each unit last sent a frame, asked for or not."""
        self.wasted: dict[int, float] = {}
        """For each unit that did not answer its last request, the seconds that this took."""
        self.openings = 0
        """How often it has been opened."""
        self._framing = Framing(rtu=endpoint.rtu, server=False, units=self.heard)
        self._turn, self._silent_units_turn = asyncio.Lock(), asyncio.Lock()
        self._backlog = Backlog()
        self._open: tuple[asyncio.Transport, _Receiver] | None = None
        self._closed_because = "not connected"
        self._lapsed = False
        """It was closed, and nothing is wrong: the next request opens it again."""
        self._replies = 0
        """How many requests this connection has had answered."""
        self._answers_once = False
        """The device closed the last connection after a single reply."""
        self._transaction = 0
        self._awaited: _Request | None = None
        self._last_byte = self._last_waste = self._connect_failed = -math.inf
        self._opened = 0.0

    @property
    def echoes(self) -> bool | None:
        """Whether the line hands back what is sent. None until a request has shown it."""
        return self._framing.echoes

    async def join(self, user: object, device: ModbusDevice) -> None:
        """Open the line if need be, or raise `LinkError`."""
        self.heard.setdefault(device.unit_id, -math.inf)
        self.users[user] = device
        if self._open is None and monotonic() < self._backlog.free_at(device.unit_id):
            # An occupied gateway may turn a connection away. The next request allows for that.
            self._lapsed = True
        elif self._open is None:
            began = monotonic()
            async with self._turn:
                if self._open is None and self._connect_failed > began:
                    # An absent gateway costs one timeout, and not one for each of its units.
                    raise LinkError(self._closed_because)
                if self._open is None:
                    await self._connect(device.timeout)
        await self._pause(self._ready_at())

    def leave(self, user: object) -> None:
        """The last user to leave closes the line."""
        self.users.pop(user, None)
        if not self.users:
            self._close("not connected")

    async def ask(self, device: ModbusDevice, pdu: bytes, reply_size: int) -> bytes:
        """Send a request to a unit when its turn has come, and return the reply's PDU."""
        if device.unit_id not in self.wasted or len(self.users) == 1:
            async with self._turn:
                await self._backlog.wait(device.timeout)
                return await self._ask(device, pdu, reply_size)
        # Between two waits for silent units, the others get time to write and to read.
        respite = min(_RESPITE_SHARE * self.wasted[device.unit_id], _LONGEST_RESPITE)
        async with self._silent_units_turn:
            while True:
                async with self._turn:
                    await self._backlog.wait(device.timeout)
                    # It may be sound by now, so its request must find the gateway free.
                    due = max(self._last_waste + respite, self._backlog.free_at(device.unit_id))
                    if monotonic() >= due:
                        return await self._ask(device, pdu, reply_size)
                await self._pause(min(due, monotonic() + _BUSY_PAUSE))

    async def _ask(self, device: ModbusDevice, pdu: bytes, reply_size: int) -> bytes:
        """A request that an occupied gateway may have dropped or refused is sent again."""
        old_reply_may_come, free_at = False, self._backlog.free_at(device.unit_id)
        while True:
            occupied = monotonic() < free_at
            if free_at > -math.inf:
                # If the connection is gone, the gateway may only have turned it away.
                self._lapsed = True
            try:
                await self._get_ready(device)
                if old_reply_may_come:
                    await asyncio.sleep(min(device.timeout, _LONGEST_STRAGGLE))
                reply = await self._exchange(device, pdu, reply_size, free_at)
            except _Lapsed:
                # Only a connection that has carried a reply lapses, so the next one cannot.
                old_reply_may_come = self.endpoint.rtu
                continue
            except LinkError:
                if not occupied:
                    raise
                free_at = min(free_at, self._backlog.free_at(device.unit_id))
                await self._pause(free_at)
                continue
            if occupied and _is_exception(reply, BUSY):
                await asyncio.sleep(_BUSY_PAUSE)
                continue
            if self._backlog.units and not _is_exception(reply, BUSY):
                # Only this reply shows that the gateway has stopped waiting.
                self._last_waste = monotonic()
                self._backlog.clear()
            return reply

    async def _get_ready(self, device: ModbusDevice) -> None:
        """Wait out the pauses before a request, and open a lapsed connection again."""
        if self._open and self._answers_once and self._replies == 1:
            # A request that crossed the device's closing would be lost.
            await asyncio.wait([self._open[1].ended], timeout=self._last_byte + _IDLE - monotonic())
        if gap := max(device.request_gap, self.endpoint.frame_gap):
            await self._pause(self._last_byte + gap)
        if self._open is None and self._lapsed:
            await self._connect(device.timeout)
        if not self._replies:
            await self._pause(self._ready_at())

    def _ready_at(self) -> float:
        return self._opened + max((it.connect_pause for it in self.users.values()), default=0)

    @staticmethod
    async def _pause(until: float) -> None:
        if (left := until - monotonic()) > 0:
            await asyncio.sleep(left)

    async def _exchange(
        self, device: ModbusDevice, pdu: bytes, reply_size: int, free_at: float
    ) -> bytes:
        if self._open is None:
            raise LinkError(self._closed_because)
        endpoint, unit = self.endpoint, device.unit_id
        if endpoint.rtu:
            self._framing.discard()
        else:
            self._transaction = self._transaction % 0xFFFF + 1
        future = asyncio.get_running_loop().create_future()
        now = monotonic()
        request = self._awaited = _Request(device, pdu[0], future, now, occupied=now < free_at)
        on_the_wire = (len(pdu) + reply_size + 6) * endpoint.byte_time
        self._set_timer(request, max(device.timeout + on_the_wire, free_at - now))
        try:
            self._open[0].write(self._framing.encode(unit, self._transaction, pdu))
            reply = await request.reply
        except (NoAnswer, asyncio.CancelledError) as error:
            if isinstance(error, NoAnswer):
                self._note_waste(request)
            if not endpoint.rtu:
                self._backlog.add(unit, request.sent, self._transaction if self._open else None)
            raise
        finally:
            assert request.timer
            request.timer.cancel()
            self._awaited = None
        if _is_exception(reply, NO_RESPONSE) and monotonic() - request.sent > _IDLE:
            self._note_waste(request)
        else:
            self.wasted.pop(unit, None)
        return reply

    def _set_timer(self, request: _Request, patience: float) -> None:
        if request.timer:
            request.timer.cancel()
        request.timer = asyncio.get_running_loop().call_later(patience, self._give_up, request)

    def _note_waste(self, request: _Request) -> None:
        device, self._last_waste = request.device, monotonic()
        self.wasted[device.unit_id] = min(self._last_waste - request.sent, device.timeout)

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
            self._close(f"cannot {verb} {endpoint}: {cause_of(error) or 'no answer'}")
            self._connect_failed = monotonic()
            raise LinkError(self._closed_because) from None
        if transport.is_closing():
            raise LinkError(f"{endpoint} closed the connection at once; has it too many clients?")
        self._open, self._opened, self._replies = (transport, receiver), monotonic(), 0
        self.openings += 1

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
        request = self._awaited
        if frame.transaction in self._backlog.transactions:
            self._backlog.settle(frame.transaction)
            self._last_waste = self._last_byte
            if request:
                # Only now does the gateway turn to this request, or to those still before it.
                ahead = self._backlog.free_at(request.device.unit_id) - monotonic()
                self._set_timer(request, max(request.device.timeout, ahead))
            return
        if request is None or frame.transaction != self._transaction or request.reply.done():
            return
        unit = request.device.unit_id
        right_unit = frame.unit == unit or (not rtu and unit in _ANY_UNIT)
        if right_unit and frame.pdu[0] & ~EXCEPTION == request.function:
            self._replies += 1
            self._answers_once &= self._replies == 1
            request.reply.set_result(frame.pdu)
        elif not rtu:
            self._fail(LinkError("the answer is for another unit or function"))

    def _give_up(self, request: _Request) -> None:
        sent, timeout = request.sent, request.device.timeout
        reason = f"no answer within {timeout:g} s"
        if self._last_byte <= max(sent, self._last_waste):
            self._framing.echoes = bool(self.echoes)
        elif self.echoes and not self._framing.pending and max(self.heard.values()) < sent:
            reason += ", only the adapter's echo"
        else:
            hint = "; check baud, parity and wiring" if self.endpoint.rtu else ""
            reason = f"only a broken or stray answer within {timeout:g} s{hint}"
        self._fail(NoAnswer(reason))
        if self.endpoint.rtu:
            dead = sent - max(self._last_byte, self._opened) > _LONGEST_SILENCE
        else:
            dead = self._backlog.overdue() and not request.occupied
        if dead and len(self.users) > 1:
            self._close(reason, lapsed=True)

    def _lose(self, cause: str) -> None:
        # Many devices close a connection that is idle, and some close each after one reply.
        # That is no fault, unless it cuts a reply short.
        request = self._awaited
        until = request.sent if request and not request.reply.done() else monotonic()
        quiet_for = until - self._last_byte
        used_once = self._replies == 1 and quiet_for >= 0
        idle = self._replies > 0 and quiet_for >= _IDLE
        self._answers_once = used_once and not idle
        lapsed = (used_once or idle) and not self.endpoint.path
        self._close(f"lost the connection: {cause}", lapsed=lapsed)

    def _close(self, reason: str, *, lapsed: bool = False) -> None:
        if self._open:
            (transport, receiver), self._open = self._open, None
            receiver.current = False
            # Bytes that are still unsent are outputs of the past, and must not arrive later.
            transport.abort()
        self._closed_because, self._lapsed = reason, lapsed
        self._backlog.disconnect()
        self._fail(_Lapsed(reason) if lapsed else LinkError(reason))

    def _fail(self, error: LinkError) -> None:
        if self._awaited and not self._awaited.reply.done():
            self._awaited.reply.set_exception(error)

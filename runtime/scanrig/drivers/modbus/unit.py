"""Reads and writes of one unit's tables, with every reply checked against its request."""

import asyncio
import struct
from contextlib import suppress
from time import monotonic

from scanrig.core.schema.devices import DeviceSpec
from scanrig.drivers.driver import LinkError
from scanrig.drivers.modbus import functions as fc
from scanrig.drivers.modbus.addresses import BIT_TABLES, COIL
from scanrig.drivers.modbus.endpoint import parse_url
from scanrig.drivers.modbus.line import Line, NoAnswer, line_to

# These say nothing about the request: the unit as a whole cannot be used.
_UNAVAILABLE = (fc.ACKNOWLEDGE, fc.BUSY, fc.NO_PATH, fc.NO_RESPONSE)
# A dead unit gets one part in this many of a shared line's time...
_REST_FACTOR = 11
# ...unless it would then take longer than this many seconds, and a retry, to find it back.
_LONGEST_ABSENCE = 3.5


class Unit:
    """Raises `Refusal` when the unit turns a request down, and `LinkError` for all else."""

    def __init__(self, device: DeviceSpec) -> None:
        self._device = device
        self._endpoint = parse_url(device.url)
        self._line: Line | None = None
        self._unanswered_at: float | None = None
        """When an RTU request was given up whose reply may yet come."""
        self._silences = 0
        self._silence = ""

    async def connect(self) -> None:
        """Join the line."""
        self._line = self._line or line_to(self._endpoint)
        await self._line.join(self, self._device.unit_id, self._device.timeout)

    def close(self) -> None:
        """Leave the line."""
        if self._line:
            self._line.leave(self)

    def yield_line(self) -> None:
        """Raise `LinkError` while a dead unit is to leave its shared line to the others."""
        if self._silences > 1 and self._unanswered_at and self._line and len(self._line.users) > 1:
            timeout = self._device.timeout
            rest = min(_REST_FACTOR * timeout, _LONGEST_ABSENCE - 2 * timeout)
            if monotonic() < self._unanswered_at + rest:
                raise LinkError(self._silence)

    async def read(self, table: str, start: int, count: int) -> bytes:
        """Two bytes for each register, or one for each bit."""
        request = struct.pack(">BHH", fc.READS[table], start, count)
        bits = table in BIT_TABLES
        size = (count + 7) // 8 if bits else 2 * count
        if self._unanswered_at is not None:
            await self._drain(self._unanswered_at, request, size + 2)
        reply = await self._ask(request, size + 2)
        if reply[1] != size or len(reply) != size + 2:
            raise self._misfit(f"asked for {size} bytes, but the answer has {len(reply) - 2}")
        return fc.unpack_bits(reply[2:], count) if bits else reply[2:]

    async def write(self, table: str, start: int, data: bytes) -> None:
        """Write coils or holding registers, in one request."""
        coils = table == COIL
        count = len(data) if coils else len(data) // 2
        if count == 1 and self._device.write_functions != "multiple":
            value = (fc.COIL_ON if data[0] else fc.COIL_OFF) if coils else data
            function = fc.WRITE_COIL if coils else fc.WRITE_REGISTER
            request = struct.pack(">BH", function, start) + value
        else:
            packed = fc.pack_bits(data) if coils else data
            function = fc.WRITE_COILS if coils else fc.WRITE_REGISTERS
            request = struct.pack(">BHHB", function, start, count, len(packed)) + packed
        if await self._ask(request, 5) != request[:5]:
            raise self._misfit("the answer confirms another write than the one sent")

    async def _ask(self, request: bytes, reply_size: int) -> bytes:
        device = self._device
        if self._line is None:
            raise LinkError("not connected")
        try:
            reply = await self._line.ask(
                device.unit_id, request, reply_size, device.timeout, device.request_gap
            )
        except (LinkError, asyncio.CancelledError) as error:
            self._doubt()
            if isinstance(error, NoAnswer):
                self._silences, self._silence = self._silences + 1, str(error)
            raise
        self._silences = 0
        if len(reply) < 2:
            raise self._misfit("the answer is empty")
        if reply[0] & fc.EXCEPTION:
            refusal = fc.Refusal(reply[1])
            raise LinkError(str(refusal)) if refusal.code in _UNAVAILABLE else refusal
        return reply

    async def _drain(self, given_up: float, request: bytes, reply_size: int) -> None:
        """Get back in step. An RTU reply does not say which request it is for.

        The first answer after a timeout may be an old one, however long we wait. So it is thrown
        away, and the unit must then keep silent for a timeout: nothing else is on its way.
        """
        timeout = self._device.timeout
        await asyncio.sleep(given_up + timeout - monotonic())
        with suppress(fc.Refusal):
            await self._ask(request, reply_size)
        assert self._line
        began = monotonic()
        while (left := self._line.heard[self._device.unit_id] + timeout - monotonic()) > 0:
            if monotonic() - began > 5 * timeout:
                raise self._misfit("the unit keeps answering unasked; is there a second master?")
            await asyncio.sleep(left)
        self._unanswered_at = None

    def _misfit(self, reason: str) -> LinkError:
        self._doubt()
        return LinkError(reason)

    def _doubt(self) -> None:
        if self._endpoint.rtu:
            self._unanswered_at = monotonic()

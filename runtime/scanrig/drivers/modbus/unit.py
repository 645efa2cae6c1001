"""Reads and writes of one unit's tables, with every reply checked against its request."""

import asyncio
import struct
from contextlib import suppress
from time import monotonic

from scanrig.drivers import LinkError
from scanrig.drivers.modbus import functions as fc
from scanrig.drivers.modbus.addresses import BIT_TABLES, COIL
from scanrig.drivers.modbus.keys import ModbusDevice, parse_url
from scanrig.drivers.modbus.line import Line, NoAnswer, line_to

# These say nothing about the request: the unit as a whole cannot be used.
_UNAVAILABLE = (fc.ACKNOWLEDGE, fc.BUSY, fc.NO_PATH, fc.NO_RESPONSE)
# A dead unit gets one part in this many of a shared line's time...
_REST_FACTOR = 15
# ...unless it would then take longer than this many seconds to have it back.
_LONGEST_ABSENCE = 4.4
# However long its timeout, it rests for this many times the wait that it caused.
_LEAST_REST_FACTOR = 2


class Unit:
    """Raises `Refusal` when the unit turns a request down, and `LinkError` for all else."""

    def __init__(self, device: ModbusDevice) -> None:
        self._device = device
        self._endpoint = parse_url(device.url)
        self._line: Line | None = None
        self._unanswered = 0
        """RTU requests that were given up, and whose replies may yet come."""
        self._given_up_at = 0.0
        self._marker_ignored = False
        self._silences = 0

    async def connect(self) -> None:
        """Join the line."""
        if self._line is None:
            self._line = (Line if self._device.own_connection else line_to)(self._endpoint)
        await self._line.join(self, self._device)

    @property
    def openings(self) -> int:
        """How often its line has been opened."""
        return self._line.openings if self._line else 0

    async def close(self) -> None:
        """Leave the line."""
        if self._line:
            self._line.leave(self)
            # The socket is closed in the next turn of the loop.
            await asyncio.sleep(0)

    def least_rest(self) -> float:
        """How long a dead unit is to leave its line to the others before it is tried again."""
        if self._silences < 2 or not (self._line and self._line.users.keys() - {self}):
            return 0.0
        wasted = self._line.wasted.get(self._device.unit_id, 0.0)
        rest = min(_REST_FACTOR * wasted, _LONGEST_ABSENCE - 2 * wasted)
        return max(rest, _LEAST_REST_FACTOR * wasted)

    async def read(self, table: str, start: int, count: int) -> bytes:
        """Two bytes for each register, or one for each bit."""
        if self._unanswered:
            await self._drain(table, start, count)
        data = await self._read(table, start, count)
        self._unanswered = 0
        return data

    async def write(self, table: str, start: int, data: bytes) -> None:
        """Write coils or holding registers, in one request."""
        coils = table == COIL
        count = len(data) if coils else len(data) // 2
        if count == 1 and self._device.write_functions != "multiple":
            if self._line and self._line.echoes is None:
                # This write's reply looks like its echo. A read shows whether there will be one.
                with suppress(fc.ModbusRefusal, LinkError):
                    await self._read(table, start, 1)
            value = (fc.COIL_ON if data[0] else fc.COIL_OFF) if coils else data
            function = fc.WRITE_COIL if coils else fc.WRITE_REGISTER
            request = struct.pack(">BH", function, start) + value
        else:
            packed = fc.pack_bits(data) if coils else data
            function = fc.WRITE_COILS if coils else fc.WRITE_REGISTERS
            request = struct.pack(">BHHB", function, start, count, len(packed)) + packed
        if await self._ask(request, 5) != request[:5]:
            raise self._misfit("the answer confirms another write than the one sent")

    async def _read(self, table: str, start: int, count: int) -> bytes:
        bits = table in BIT_TABLES
        size = (count + 7) // 8 if bits else 2 * count
        reply = await self._ask(struct.pack(">BHH", fc.READS[table], start, count), size + 2)
        if reply[1] != size or len(reply) != size + 2:
            raise self._misfit(f"asked for {size} bytes, but the answer has {len(reply) - 2}")
        return fc.unpack_bits(reply[2:], count) if bits else reply[2:]

    async def _ask(self, request: bytes, reply_size: int) -> bytes:
        if self._line is None:
            raise LinkError("not connected")
        try:
            reply = await self._line.ask(self._device, request, reply_size)
        except (LinkError, asyncio.CancelledError) as error:
            self._doubt()
            if isinstance(error, NoAnswer):
                self._silences += 1
            raise
        # A gateway may have waited for the unit in our stead.
        self._silences = self._silences + 1 if self._device.unit_id in self._line.wasted else 0
        if len(reply) < 2:
            raise self._misfit("the answer is empty")
        if reply[0] & fc.EXCEPTION:
            refusal = fc.ModbusRefusal(reply[1])
            raise LinkError(str(refusal)) if refusal.code in _UNAVAILABLE else refusal
        return reply

    async def _drain(self, table: str, start: int, count: int) -> None:
        """Get back in step before a read. An RTU reply does not say which request it is for.

        A marker goes first: a read of another length, whose reply is thrown away. If the unit is
        still one reply behind, the marker's reply then shows itself by its length. If it may be
        further behind, it must also keep silent for a timeout before and after the marker.
        """
        timeout, far_behind = self._device.timeout, self._unanswered > 1
        if far_behind:
            await asyncio.sleep(self._given_up_at + timeout - monotonic())
        least = 8 if table in BIT_TABLES else 1
        # Some units ignore a read that does not fit their values. Those get the real one twice.
        plain, self._marker_ignored = self._marker_ignored, False
        try:
            with suppress(fc.ModbusRefusal):
                await self._read(
                    table, start, count if plain else 1 if count > least else least + 1
                )
        except NoAnswer:
            self._marker_ignored = not plain
            raise
        if far_behind:
            await self._await_silence(timeout)
            self._unanswered = 1

    async def _await_silence(self, timeout: float) -> None:
        assert self._line
        began = monotonic()
        while (left := self._line.heard[self._device.unit_id] + timeout - monotonic()) > 0:
            if monotonic() - began > 5 * timeout:
                raise self._misfit("the unit keeps answering unasked; is there a second master?")
            await asyncio.sleep(left)

    def _misfit(self, reason: str) -> LinkError:
        self._doubt()
        return LinkError(reason)

    def _doubt(self) -> None:
        if self._endpoint.rtu:
            self._unanswered, self._given_up_at = self._unanswered + 1, monotonic()

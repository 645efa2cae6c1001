"""One served unit: its four tables, filled from tags, and how it answers a request."""

import math
import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from scanrig.drivers import (
    GOOD,
    Client,
    InputError,
    NotPermitted,
    Quality,
    QuietLog,
    RunError,
    ServedDevice,
    TagSpec,
    Value,
    as_stored,
    fit,
    from_raw,
    is_finite,
    scaling,
    to_raw,
)
from scanrig.drivers.modbus import functions as fc
from scanrig.drivers.modbus.addresses import (
    BIT_TABLES,
    COIL,
    HOLDING,
    MAX_READ_BITS,
    MAX_READ_REGISTERS,
    MAX_WRITE_BITS,
    MAX_WRITE_REGISTERS,
    TABLE_SIZE,
    TABLES,
    Address,
    RegisterBlock,
)
from scanrig.drivers.modbus.companions import Companions, blocks_of, times_ten_to
from scanrig.drivers.modbus.functions import (
    DEVICE_FAILURE,
    ILLEGAL_ADDRESS,
    ILLEGAL_VALUE,
    ModbusRefusal,
)
from scanrig.drivers.modbus.keys import ModbusDevice, ModbusTag
from scanrig.drivers.modbus.points import Point, cell_size

# What a transmitter sends to say that it has failed, in mA, low if its type can hold that.
_FAILURE_CURRENTS = (3.5, 21.5)
# The powers of ten that a served scale factor takes, from the finest.
_EXPONENTS = range(-6, 11)
# The channels of a usual I/O card.
_CARD = 8


class _Entry:
    """A tag with all that serving it needs, worked out once."""

    def __init__(self, name: str, tag: ModbusTag, table: bytearray) -> None:
        self.tag, self.table = tag, table
        self.companions = Companions.of(name, tag)
        self.point = point = self.companions.value
        self.raw: float | None = None
        """With a scale factor, its value before that is taken out. None while it is bad."""
        self.status_bits = 0
        """The bits that it sets in its status register."""
        cell = cell_size(point.table)
        self.place = slice(point.start * cell, point.end * cell)
        self.scaled = scaling(tag) != (1, 0)
        self.no_value = self._no_value()
        self.raw_limits = None
        if tag.range:
            # The end of a range may be rounded outwards on its way into a register.
            low, high = sorted(as_stored(point.type, float(to_raw(tag, end))) for end in tag.range)
            self.raw_limits = low, high

    def _no_value(self) -> bytes | None:
        """The bytes that no client can take for a measurement, if the tag has any."""
        tag, wire_type = self.tag, self.point.type
        codes = list(tag.invalid)
        if tag.ne43 and tag.raw_range:
            at_4, at_20 = tag.raw_range
            failed = (at_4 + (at_20 - at_4) * (current - 4) / 16 for current in _FAILURE_CURRENTS)
            codes += [raw for raw in failed if not fit(wire_type, raw)[1]]
        if wire_type[0] == "f":
            codes.append(math.nan)
        if not codes:
            return b"\xff\xff" * self.point.width if self.point.bcd else None
        return self.point.encode(np.full(tag.length, codes[0]) if tag.length else codes[0])[0]

    def can_hold(self, exponent: int) -> bool:
        """Whether its register can hold its value, with a scale factor of this power of ten."""
        if self.raw is None:
            return True
        number, clamped = fit(self.point.type, times_ten_to(self.raw, -exponent))
        return not clamped and number not in self.tag.invalid

    def put(self, data: bytes) -> None:
        """Store encoded bytes, and leave the bits of other tags as they are."""
        partial = self.point.partial
        self.table[self.place] = self.point.merge(self.table[self.place], data) if partial else data

    def accept(self, data: bytes, clamps: Callable[[str, Value], bool]) -> Value:
        """The engineering value of what a client wrote."""
        raw = self.point.decode(data)
        if not is_finite(raw):
            reason = f"{self.point.name} takes only a finite number"
            raise ModbusRefusal(ILLEGAL_VALUE, reason, 'check its "type" and "order"')
        value = from_raw(self.tag, raw) if self.scaled else raw
        if not (self.raw_limits and self.tag.range):
            return value
        (raw_low, raw_high), (low, high) = self.raw_limits, self.tag.range
        if isinstance(raw, np.ndarray):
            if raw_low <= raw.min() and raw.max() <= raw_high:
                return np.asarray(np.clip(value, low, high), dtype=np.float64)
        elif raw_low <= raw <= raw_high:
            return min(max(float(value), low), high)
        if clamps(self.point.name, value):
            return value
        raise ModbusRefusal(
            ILLEGAL_VALUE,
            f"{self.point.name} takes {low:g} to {high:g} ({raw_low:g} to {raw_high:g} raw)",
            'check its "range", scaling and "order" against the controller\'s, '
            'or give the device a "clamp_percent"',
        )


class Tables:
    """Each table ends with its last tag, or is padded. Addresses with no tag read as 0."""

    def __init__(self, tags: Mapping[str, TagSpec], writable: frozenset[str], pad: int = 0) -> None:
        self._writable, self._pad = writable, pad
        self._tables = {table: bytearray() for table in TABLES.values()}
        self._entries: dict[str, _Entry] = {}
        self._at: dict[tuple[str, int], list[_Entry]] = {}
        self._unreadable: dict[str, Point] = {}
        self._by_factor: dict[Point, list[_Entry]] = {}
        self._by_status: dict[Point, list[_Entry]] = {}
        own = {name: ModbusTag.of(tag) for name, tag in tags.items()}
        self._blocks = blocks_of(own)
        for block in self._blocks:
            self._extend(block.table, block.end)
        for name, tag in own.items():
            if tag.reference is not None:
                table = self._tables[Point.of(name, tag).table]
                entry = self._entries[name] = _Entry(name, tag, table)
                self._extend(entry.point.table, entry.point.end)
                factor, status = entry.companions.factor, entry.companions.status
                for point, sharers in ((factor, self._by_factor), (status, self._by_status)):
                    if point:
                        self._extend(point.table, point.end)
                        sharers.setdefault(replace(point, name=""), []).append(entry)
                for address in range(entry.point.start, entry.point.end):
                    self._at.setdefault((entry.point.table, address), []).append(entry)
        for padded in self._tables if pad else ():
            self._extend(padded, _whole_cards(self._size(padded), pad))
        for name, entry in self._entries.items():
            if name in writable:
                self._store(entry, entry.tag.first_value())
            else:
                self._spoil(entry)
        self._store_companions()

    def publish(self, values: Mapping[str, tuple[Value, Quality]]) -> None:
        """Take the values of the tags that are served here."""
        for name, (value, quality) in values.items():
            if entry := self._entries.get(name):
                if (quality is GOOD or quality.level != "bad") and is_finite(value):
                    self._store(entry, value)
                    if entry.companions.status:
                        bits = entry.tag.uncertain_bits if quality.level == "uncertain" else ()
                        entry.status_bits = 1 << bits[0] if bits else 0
                else:
                    self._spoil(entry)
        self._store_companions()

    def read(self, table: str, start: int, count: int) -> bytearray:
        """The bytes of these addresses, or raise `ModbusRefusal`."""
        cell, end = cell_size(table), start + count
        if end * cell > len(self._tables[table]):
            raise self._beyond(table, end)
        for block in self._blocks:
            touched = block.table == table and block.start < end and start < block.end
            if touched and (start, end) != (block.start, block.end):
                reason = f"{block.spelt(by_wire=False)} is given out only all at once"
                raise ModbusRefusal(ILLEGAL_ADDRESS, reason, 'read just that, or remove "block"')
        for point in self._unreadable.values():
            if point.table == table and point.start < end and start < point.end:
                reason = f"{point.name} is bad, and its register has no code that says so"
                fix = "to show a broken wire as a card does, give the device fail_safe = true"
                raise ModbusRefusal(DEVICE_FAILURE, f"{reason}, so the whole poll fails", fix)
        return self._tables[table][start * cell : end * cell]

    def describe(self, table: str, start: int, data: bytes) -> tuple[str, object]:
        """What a write was aimed at and what it held: a tag and its value, if it is just that."""
        for entry in self._at.get((table, start), ()):
            if entry.point.start == start and len(data) == entry.place.stop - entry.place.start:
                raw = entry.point.decode(data)
                return entry.point.name, from_raw(entry.tag, raw) if entry.scaled else raw
        return f"{table} {start}", f"0x{data.hex()}"

    def interpret(
        self, table: str, start: int, data: bytes, clamps: Callable[[str, Value], bool]
    ) -> dict[str, Value]:
        """The tags that a write would set, or raise `ModbusRefusal`. Nothing changes yet.

        `clamps` says whether a tag takes a value outside its range.
        """
        cell = cell_size(table)
        first, last = start * cell, start * cell + len(data)
        values = {}
        for entry in self._covered(table, start, last // cell):
            point, place = entry.point, entry.place
            low, high = max(place.start, first), min(place.stop, last)
            written = data[low - first : high - first]
            if (low, high) != (place.start, place.stop):
                # Only a vector that no request can hold may come in parts, of whole numbers.
                torn = any((edge - place.start) % (point.width * cell) for edge in (low, high))
                if torn or point.end - point.start <= MAX_WRITE_REGISTERS:
                    whole = _span(table, point.start, point.end)
                    reason = f"that is only a part of {point.name}, which lies at {whole}"
                    raise ModbusRefusal(ILLEGAL_ADDRESS, reason, 'write it whole, or fix "type"')
                before, after = entry.table[place.start : low], entry.table[high : place.stop]
                written = bytes(before + written + after)
            values[point.name] = entry.accept(written, clamps)
        return values

    def _covered(self, table: str, address: int, end: int) -> Iterator[_Entry]:
        while address < end:
            # A client can only set one bit by writing back the others, so those are let be.
            entries = self._at.get((table, address), ())
            writable = [entry for entry in entries if entry.point.name in self._writable]
            if entries and not writable:
                reason = f"{entries[0].point.name} is not an output"
                raise ModbusRefusal(ILLEGAL_ADDRESS, reason, "check the controller's addresses")
            if not (writable or (self._pad and address < self._size(table))):
                raise self._beyond(table, end, address)
            yield from writable
            address = writable[0].point.end if writable else address + 1

    def _size(self, table: str) -> int:
        return len(self._tables[table]) // cell_size(table)

    def _beyond(self, table: str, end: int, address: int | None = None) -> ModbusRefusal:
        """The refusal of a request that ends at `end`, and meets an `address` with no tag."""
        size = self._size(table)
        if address is not None and address < size:
            reason = f"no tag lies at {Address(table, address).reference}"
        elif size:
            reason = f"the {table} table ends at {Address(table, size - 1).reference}"
        else:
            reason = f"no tag lies in the {table} table"
        pad = _CARD if end <= _whole_cards(size, _CARD) else _whole_cards(end, _CARD)
        fix = f"if the controller uses whole cards, give the device pad = {pad}"
        return ModbusRefusal(ILLEGAL_ADDRESS, reason, fix if end <= TABLE_SIZE else "")

    def _store(self, entry: _Entry, value: Value) -> None:
        raw = to_raw(entry.tag, value) if entry.scaled else value
        if entry.companions.factor:
            entry.raw = float(raw)
        else:
            entry.put(entry.point.encode(raw)[0])
        self._unreadable.pop(entry.point.name, None)

    def _spoil(self, entry: _Entry) -> None:
        entry.raw = None
        if entry.tag.bad_bits:
            entry.status_bits = 1 << entry.tag.bad_bits[0]
        elif entry.no_value is None:
            self._unreadable[entry.point.name] = entry.point
        else:
            entry.put(entry.no_value)

    def _store_companions(self) -> None:
        """Give each scale factor the finest step that its tags allow, and each status its bits."""
        for factor, entries in self._by_factor.items():
            fitting = (it for it in _EXPONENTS if all(entry.can_hold(it) for entry in entries))
            exponent = next(fitting, _EXPONENTS[-1])
            for entry in entries:
                if entry.raw is not None:
                    entry.put(entry.point.encode(times_ten_to(entry.raw, -exponent))[0])
            data, _ = factor.encode(entries[0].companions.sign * exponent)
            self._tables[factor.table][2 * factor.start : 2 * factor.end] = data
        for status, entries in self._by_status.items():
            table, place = self._tables[status.table], slice(2 * status.start, 2 * status.end)
            word = int(status.decode(bytes(table[place])))
            for entry in entries:
                for bit in (*entry.tag.bad_bits, *entry.tag.uncertain_bits):
                    word &= ~(1 << bit)
            for entry in entries:
                word |= entry.status_bits
            table[place], _ = status.encode(word)

    def _extend(self, table: str, end: int) -> None:
        cells = self._tables[table]
        cells.extend(bytes(max(end * cell_size(table) - len(cells), 0)))


def _whole_cards(addresses: int, channels: int) -> int:
    """The addresses on as many cards as these need, and on one at least."""
    return min(max(math.ceil(addresses / channels), 1) * channels, TABLE_SIZE)


def _span(table: str, start: int, end: int) -> str:
    if end - start == 1:
        return Address(table, start).reference
    return RegisterBlock(table, start, end).spelt(by_wire=False)


_READ_TABLES = {function: table for table, function in fc.READS.items()}
_WRITES = (fc.WRITE_COIL, fc.WRITE_REGISTER, fc.WRITE_COILS, fc.WRITE_REGISTERS)
_TWO_WORDS = struct.Struct(">HH")
_MALFORMED = "its length or value does not fit its function"


class ServedUnit:
    """Functions 1 to 6, 15 and 16. A write is taken whole or not at all."""

    def __init__(self, name: str, device: ServedDevice) -> None:
        self.online = True
        self.tables = Tables(device.tags, device.writable, ModbusDevice.of(device.spec).pad)
        self.traffic = device.traffic
        self._device = device
        self._log = QuietLog(device=name)

    async def answer(self, request: bytes, client: Client) -> bytes:
        """The reply's PDU, or raise `ModbusRefusal`."""
        if not self.online:
            raise fc.ModbusRefusal(fc.NO_RESPONSE)
        self.traffic.request()
        await self._device.hesitate()
        try:
            return await self._carry_out(request, client)
        except fc.ModbusRefusal as refusal:
            # One with no reason is the owner's, who has noted it.
            if refusal.reason:
                asked = f"{self._in_words(request)} with {refusal}"
                self.traffic.refuse(asked, refusal.reason, refusal.fix)
            raise

    def _in_words(self, request: bytes) -> str:
        with suppress(fc.ModbusRefusal, struct.error):
            if table := _READ_TABLES.get(request[0]):
                start, count = _TWO_WORDS.unpack_from(request, 1)
                return f"a read of {_span(table, start, start + max(count, 1))}"
            table, start, data = _parse_write(request)
            span = _span(table, start, start + len(data) // cell_size(table))
            return f"a write of {self.tables.describe(table, start, data)[1]!s:.40} to {span}"
        return f"function {request[0]}"

    async def _carry_out(self, request: bytes, client: Client) -> bytes:
        function = request[0]
        if function in _READ_TABLES:
            return self._read(request)
        if function not in _WRITES:
            reason = f"function {function} is not served"
            raise fc.ModbusRefusal(fc.ILLEGAL_FUNCTION, reason, "use 1 to 6, 15 and 16")
        write = _parse_write(request)
        try:
            values = self.tables.interpret(*write, self._device.clamps)
        except fc.ModbusRefusal as refusal:
            if self._device.on_refusal:
                bad_value = refusal.code == fc.ILLEGAL_VALUE
                why = "not finite, or outside its range" if bad_value else "no whole writable tag"
                self._device.on_refusal(*self.tables.describe(*write), why, client)
            raise
        try:
            await self._device.on_write(dict(values), client)
        except (InputError, RunError) as refusal:
            self._log("warning", "write refused", client=client.address, reason=str(refusal))
            raise fc.ModbusRefusal(_exception_for(refusal)) from None
        except Exception:
            self._log("error", "write not carried out", client=client.address, exc_info=True)
            raise fc.ModbusRefusal(fc.DEVICE_FAILURE) from None
        if not self._device.takes_orders:
            self.tables.publish({name: (value, GOOD) for name, value in values.items()})
        return request[:5]

    def _read(self, request: bytes) -> bytes:
        if len(request) != 5:
            raise fc.ModbusRefusal(fc.ILLEGAL_VALUE, _MALFORMED)
        table, (start, count) = _READ_TABLES[request[0]], _TWO_WORDS.unpack_from(request, 1)
        bits = table in BIT_TABLES
        most = MAX_READ_BITS if bits else MAX_READ_REGISTERS
        if not 1 <= count <= most:
            raise fc.ModbusRefusal(fc.ILLEGAL_VALUE, f"one read takes 1 to {most} addresses")
        cells = self.tables.read(table, start, count)
        data = fc.pack_bits(cells) if bits else cells
        return bytes((request[0], len(data))) + data


def _exception_for(refusal: InputError | RunError) -> int:
    if isinstance(refusal, NotPermitted):
        return fc.ILLEGAL_FUNCTION
    return fc.ILLEGAL_VALUE if isinstance(refusal, InputError) else fc.DEVICE_FAILURE


def _parse_write(request: bytes) -> tuple[str, int, bytes]:
    """The table, the first address and the new bytes."""
    if len(request) >= 5:
        function, (start, count) = request[0], _TWO_WORDS.unpack_from(request, 1)
        word, data = request[3:], request[6:]
        if function == fc.WRITE_COIL and word in (fc.COIL_ON, fc.COIL_OFF):
            return COIL, start, bytes([word == fc.COIL_ON])
        if function == fc.WRITE_REGISTER and len(word) == 2:
            return HOLDING, start, word
        if data and request[5] == len(data):
            size = len(data)
            if function == fc.WRITE_COILS and count <= MAX_WRITE_BITS and size == (count + 7) // 8:
                return COIL, start, fc.unpack_bits(data, count)
            if function == fc.WRITE_REGISTERS and size == 2 * count <= 2 * MAX_WRITE_REGISTERS:
                return HOLDING, start, data
    raise fc.ModbusRefusal(fc.ILLEGAL_VALUE, _MALFORMED)

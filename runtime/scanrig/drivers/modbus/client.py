"""The requests that read and write one Modbus device's tags."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import get_args

from scanrig.drivers import CLAMPED, Alternative, LinkError, Value, bad
from scanrig.drivers.modbus.addresses import (
    BIT_TABLES,
    HOLDING,
    MAX_READ_BITS,
    MAX_WRITE_BITS,
    MAX_WRITE_REGISTERS,
    TABLE_SIZE,
    Address,
    RegisterBlock,
)
from scanrig.drivers.modbus.companions import Companions, blocks_of
from scanrig.drivers.modbus.functions import (
    DEVICE_FAILURE,
    ILLEGAL_ADDRESS,
    ILLEGAL_VALUE,
    ModbusRefusal,
)
from scanrig.drivers.modbus.keys import ModbusDevice, ModbusTag, Order
from scanrig.drivers.modbus.points import Point, Sample, Span, cell_size, merge
from scanrig.drivers.modbus.unit import Unit

# `probe` looks for a block of up to this many registers, which starts up to so many before a tag.
_LONGEST_GUESS, _EARLIEST_GUESS = 20, 8
# That may take over a hundred requests, so it gives up after this many searches in vain.
_MOST_VAIN_SEARCHES = 2
_BLOCK_ADVICE = '; if the manual has it read with its neighbours, name them all as its "block"'


class ModbusClient:
    """Merges neighbouring tags into one request, and parts them again where that is refused."""

    def __init__(self, device: ModbusDevice, tags: Mapping[str, ModbusTag]) -> None:
        self.device, self._tags = device, tags
        self.unit = Unit(device)
        self._points = {name: Point.of(name, tag) for name, tag in tags.items()}
        blocks = blocks_of(tags)
        found = [Companions.of(name, tag) for name, tag in tags.items() if tag.input]
        self._accompanied = [each for each in found if each.factor or each.status]
        inputs = [
            point
            for each in found
            for point in each.to_read(blocks, device.max_registers, device.max_skip)
        ]
        self._inputs = {point.name: point for point in inputs}
        self._reads = merge(inputs, device.max_registers, MAX_READ_BITS, device.max_skip)
        self._writes = lru_cache(maxsize=32)(self._plan_writes)
        self._parted: dict[Span, int] = {}
        """The spans that the device has refused as a whole, with its exception code."""
        self._on_change = {
            name for name, tag in tags.items() if (tag.write or device.write) == "on_change"
        }
        self._written: dict[str, bytes] = {}
        """The bytes of the outputs that are written on change, as the device took them."""
        self._unlike: set[str] = set()
        """Those that last read back as something else. Some registers always do."""
        self._checked_opening = 0
        self._probed = False
        self._vain_searches = 0

    async def connect(self) -> None:
        """Join the unit's line."""
        # It may be another device by now, or one that has finished starting.
        self._parted.clear()
        self._written.clear()
        await self.unit.connect()
        if not self._unlike:
            self._checked_opening = self.unit.openings

    async def read(self, *, probed: bool = False) -> Sample:
        """Every input's raw value. If the device is being `probed`, a refusal comes with advice."""
        self._probed = probed
        sample: Sample = {}
        for span in self._reads:
            await self._read(span, sample)
        for each in self._accompanied:
            each.apply(sample)
        if not self._reads:
            point = next(iter(self._points.values()), None)
            # A refusal is an answer too.
            with suppress(ModbusRefusal):
                await self.unit.read(*((point.table, point.start) if point else (HOLDING, 0)), 1)
        if self._written and self._checked_opening != self.unit.openings:
            await self._check_outputs()
        return sample

    async def write(self, values: Mapping[str, Value]) -> dict[str, str]:
        """Write these outputs, and say why for each that was refused or clamped."""
        refused: dict[str, str] = {}
        for span in self._writes(tuple(values)):
            await self._write(span, values, refused)
        for name in self._on_change & values.keys():
            if CLAMPED in refused.get(name, CLAMPED):
                self._written[name], _ = self._points[name].encode(values[name])
            else:
                self._written.pop(name, None)
        return refused

    async def alternatives(self, name: str) -> list[Alternative]:
        """Other ways to read a tag: in other orders, at the addresses beside it, or in a block."""
        if self._tags[name].scale_register:
            # Without its factor, the number would be shown wrong by a power of ten.
            return []
        if (point := self._inputs[name]).alone:
            with suppress(ModbusRefusal):
                return await self._in_block(name, RegisterBlock(point.table, *point.reach), {})
            return []
        return await self._nearby(name) or await self._in_some_block(name)

    async def _nearby(self, name: str) -> list[Alternative]:
        """Every byte order at a tag's address and the two beside it. Of a vector, one number."""
        point, found = replace(self._points[name], length=None), []
        written = self._tags[name].reference or ""
        for start in (point.start, point.start - 1, point.start + 1):
            moved = start != point.start
            # With no `max_skip`, the device may not be asked for any address that is not listed.
            if (moved and not self.device.max_skip) or not 0 <= start <= TABLE_SIZE - point.width:
                continue
            address = Address(point.table, start, point.bit)
            spelt = (str(address) if ":" in written else address.reference) if moved else written
            with suppress(ModbusRefusal):
                data = await self.unit.read(point.table, start, point.width)
                for order in _orders(point):
                    keys = {"register": spelt} if moved else {}
                    keys |= {"order": order} if order != point.order else {}
                    raw = replace(point, order=order).decode(data)
                    found.append(Alternative(keys, raw, spelt, order))
        return found

    async def _in_some_block(self, name: str) -> list[Alternative]:
        """Every byte order in the shortest run of registers around a tag that the device gives."""
        point = self._points[name]
        exhausted = self._vain_searches >= _MOST_VAIN_SEARCHES
        if exhausted or point.table in BIT_TABLES or not self.device.max_skip:
            return []
        for count in range(point.width + 1, min(_LONGEST_GUESS, self.device.max_registers) + 1):
            earliest = max(point.end - count, point.start - _EARLIEST_GUESS, 0)
            for start in range(earliest, min(point.start, TABLE_SIZE - count) + 1):
                block = RegisterBlock(point.table, start, start + count)
                spelt = block.spelt(by_wire=":" in (self._tags[name].reference or ""))
                with suppress(ModbusRefusal):
                    return await self._in_block(name, block, {"block": spelt})
        self._vain_searches += 1
        return []

    async def _in_block(
        self, name: str, block: RegisterBlock, keys: dict[str, str]
    ) -> list[Alternative]:
        point = replace(self._points[name], length=None)
        data = await self.unit.read(block.table, block.start, block.end - block.start)
        own = data[(point.start - block.start) * cell_size(block.table) :]
        own = own[: point.width * cell_size(block.table)]
        address = f"in {keys['block']}" if keys else self._tags[name].reference or ""
        return [
            Alternative(
                keys | ({"order": order} if order != point.order else {}),
                replace(point, order=order).decode(own),
                address,
                order,
            )
            for order in _orders(point)
        ]

    async def _read(self, span: Span, sample: Sample) -> bool:
        """Add the span's tags to the sample. False if any was refused."""
        if span not in self._parted:
            try:
                parts = [await self.unit.read(span.table, *each) for each in span.requests]
            except ModbusRefusal as refusal:
                if not span.halves:
                    advise = self._probed and refusal.code in (ILLEGAL_ADDRESS, ILLEGAL_VALUE)
                    for point in span.points:
                        advice = _BLOCK_ADVICE if advise and not point.alone else ""
                        sample[point.name] = 0.0, bad(_explain(point, refusal) + advice)
                    return False
                self._parted[span] = refusal.code
            else:
                span.decode(b"".join(parts), sample)
                return True
        whole = all([await self._read(half, sample) for half in span.halves])
        # A failed sensor may recover, while a gap in the addresses stays.
        if whole and self._parted[span] == DEVICE_FAILURE:
            del self._parted[span]
        return whole

    async def _check_outputs(self) -> None:
        """Raise `LinkError` if an output is not as it was written, so that all are written again.

        A device that closes an idle connection looks just like one that has restarted. Reading
        tells them apart, and wears out no EEPROM.
        """
        unlike = set()
        for span in self._writes(tuple(self._written)):
            with suppress(ModbusRefusal):
                data = b"".join([await self.unit.read(span.table, *it) for it in span.requests])
                for point in span.points:
                    held, written = data[span.place(point)], self._written[point.name]
                    if held != (point.merge(held, written) if point.partial else written):
                        unlike.add(point.name)
        lost, self._unlike = unlike - self._unlike, unlike
        if lost:
            raise LinkError(f'the device no longer holds "{min(lost)}"; has it restarted?')
        self._checked_opening = self.unit.openings

    def _plan_writes(self, names: tuple[str, ...]) -> list[Span]:
        points = [self._points[name] for name in names]
        if self.device.write_functions == "single":
            return merge(points, 1, 1, 0)
        return merge(points, min(self.device.max_registers, MAX_WRITE_REGISTERS), MAX_WRITE_BITS, 0)

    async def _write(
        self, span: Span, values: Mapping[str, Value], refused: dict[str, str]
    ) -> None:
        try:
            data = await self._encode(span, values, refused)
            for start, count in span.requests:
                at = (start - span.start) * span.cell
                await self.unit.write(span.table, start, data[at : at + count * span.cell])
        except ModbusRefusal as refusal:
            # One output that is refused must not keep its neighbours from the device.
            for half in span.halves:
                await self._write(half, values, refused)
            if not span.halves:
                refused.update((point.name, _explain(point, refusal)) for point in span.points)

    async def _encode(
        self, span: Span, values: Mapping[str, Value], refused: dict[str, str]
    ) -> bytes:
        cells: dict[int, bytes] = {}
        for point in span.points:
            data, clamped = point.encode(values[point.name])
            if clamped:
                refused[point.name] = f"{CLAMPED} to the limit of type {point.type}"
            if point.partial:
                # Few devices have function 22, so the other bits are read and written back.
                register = cells.get(point.start) or await self.unit.read(HOLDING, point.start, 1)
                data = point.merge(register, data)
            cells[point.start] = data
        return b"".join(cells.values())


def _explain(point: Point, refusal: ModbusRefusal) -> str:
    asked = Address(point.table, point.start, point.bit).reference
    if point.together:
        asked = RegisterBlock(point.table, *point.together).spelt(by_wire=False)
    return f"the device refuses {asked}: {refusal}"


def _orders(point: Point) -> Iterator[Order]:
    yield point.order
    if point.width > 1:
        yield from (order for order in get_args(Order) if order != point.order)
    elif point.type != "bool":
        # One register has no words to swap, so only two of the orders differ.
        yield "BADC" if point.order in ("ABCD", "CDAB") else "ABCD"

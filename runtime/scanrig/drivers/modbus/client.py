"""The requests that read and write one Modbus device's tags."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import get_args

from scanrig.drivers import CLAMPED, Alternative, Value, bad
from scanrig.drivers.modbus.addresses import (
    HOLDING,
    MAX_READ_BITS,
    MAX_WRITE_BITS,
    MAX_WRITE_REGISTERS,
    TABLE_SIZE,
    Address,
)
from scanrig.drivers.modbus.functions import DEVICE_FAILURE, ModbusRefusal
from scanrig.drivers.modbus.keys import ModbusDevice, ModbusTag, Order
from scanrig.drivers.modbus.points import Point, Sample, Span, merge
from scanrig.drivers.modbus.unit import Unit


class ModbusClient:
    """Merges neighbouring tags into one request, and parts them again where that is refused."""

    def __init__(self, device: ModbusDevice, tags: Mapping[str, ModbusTag]) -> None:
        self.device, self._tags = device, tags
        self.unit = Unit(device)
        self._points = {name: Point.of(name, tag) for name, tag in tags.items()}
        inputs = [self._points[name] for name, tag in tags.items() if tag.input]
        self._reads = merge(inputs, device.max_registers, MAX_READ_BITS, device.max_skip)
        self._writes = lru_cache(maxsize=32)(self._plan_writes)
        self._parted: dict[Span, int] = {}
        """The spans that the device has refused as a whole, with its exception code."""

    async def connect(self) -> None:
        """Join the unit's line."""
        # It may be another device by now, or one that has finished starting.
        self._parted.clear()
        await self.unit.connect()

    async def read(self) -> Sample:
        """Every input's raw value."""
        sample: Sample = {}
        for span in self._reads:
            await self._read(span, sample)
        if not self._reads:
            point = next(iter(self._points.values()), None)
            # A refusal is an answer too.
            with suppress(ModbusRefusal):
                await self.unit.read(*((point.table, point.start) if point else (HOLDING, 0)), 1)
        return sample

    async def write(self, values: Mapping[str, Value]) -> dict[str, str]:
        """Write these outputs, and say why for each that was refused or clamped."""
        refused: dict[str, str] = {}
        for span in self._writes(tuple(values)):
            await self._write(span, values, refused)
        return refused

    async def alternatives(self, name: str) -> list[Alternative]:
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

    async def _read(self, span: Span, sample: Sample) -> bool:
        """Add the span's tags to the sample. False if any was refused."""
        if span not in self._parted:
            try:
                parts = [await self.unit.read(span.table, *each) for each in span.requests]
            except ModbusRefusal as refusal:
                if not span.halves:
                    for point in span.points:
                        sample[point.name] = 0.0, bad(_explain(point, refusal))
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
            if point.bit is None:
                cells[point.start], clamped = point.encode(values[point.name])
                if clamped:
                    refused[point.name] = f"{CLAMPED} to the limit of type {point.type}"
            else:
                # Few devices have function 22, so the other bits are read and written back.
                register = cells.get(point.start) or await self.unit.read(HOLDING, point.start, 1)
                cells[point.start] = point.merge(register, values[point.name])
        return b"".join(cells.values())


def _explain(point: Point, refusal: ModbusRefusal) -> str:
    return f"the device refuses {Address(point.table, point.start, point.bit).reference}: {refusal}"


def _orders(point: Point) -> Iterator[Order]:
    yield point.order
    if point.width > 1:
        yield from (order for order in get_args(Order) if order != point.order)
    elif point.type != "bool":
        # One register has no words to swap, so only two of the orders differ.
        yield "BADC" if point.order in ("ABCD", "CDAB") else "ABCD"

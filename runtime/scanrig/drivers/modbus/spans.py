"""Which tags travel in one request."""

import struct
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import repeat

from scanrig.drivers import GOOD, Quality, Value
from scanrig.drivers.modbus.addresses import BIT_TABLES
from scanrig.drivers.modbus.points import (
    ENDIANS,
    STRUCT_CODES,
    SWAPPED_ORDERS,
    Point,
    cell_size,
    swap_bytes,
)

Sample = dict[str, tuple[Value, Quality]]


class Span:
    """Neighbouring points of one table, in order, with whatever lies between them."""

    def __init__(self, points: Sequence[Point], limit: int) -> None:
        self.points = points
        self.table, self.start = points[0].table, points[0].start
        self.count = points[-1].end - self.start
        self.cell = cell_size(self.table)
        step = self.count if self.count <= limit else limit - limit % points[0].width
        self.requests = [
            (self.start + at, min(step, self.count - at)) for at in range(0, self.count, step)
        ]
        """Start and count. Only a vector that no request can hold has several."""
        self._limit = limit

    def place(self, point: Point) -> slice:
        """Where a point lies in the span's bytes."""
        return slice((point.start - self.start) * self.cell, (point.end - self.start) * self.cell)

    @cached_property
    def halves(self) -> tuple["Span", ...]:
        """Cut at the widest gap, or else in the middle. Empty if it is a single address or tag."""
        points = self.points
        cuts = [
            (points[at].start - points[at - 1].end, -abs(2 * at - len(points)), at)
            for at in range(1, len(points))
            if points[at].start >= points[at - 1].end
        ]
        if not cuts:
            return ()
        at = max(cuts)[2]
        return Span(points[:at], self._limit), Span(points[at:], self._limit)

    def decode(self, data: bytes, into: Sample) -> None:
        """Add the value of every point."""
        batches, others = self._decoders
        for names, layout, swapped in batches:
            numbers = map(float, layout.unpack_from(swap_bytes(data) if swapped else data))
            into.update(zip(names, zip(numbers, repeat(GOOD)), strict=True))
        for point, place in others:
            into[point.name] = point.decode(data[place]), GOOD

    @cached_property
    def _decoders(
        self,
    ) -> tuple[list[tuple[list[str], struct.Struct, bool]], list[tuple[Point, slice]]]:
        # All plain numbers of one byte order are unpacked in a single call.
        by_order: dict[str, list[Point]] = {}
        others = []
        for point in self.points:
            if point.type == "bool" or point.length:
                others.append((point, self.place(point)))
            else:
                by_order.setdefault(point.order, []).append(point)
        batches = []
        for order, points in by_order.items():
            layout, reached = ENDIANS[order], self.start
            for point in points:
                layout += f"{2 * (point.start - reached)}x{STRUCT_CODES[point.type]}"
                reached = point.end
            names = [point.name for point in points]
            batches.append((names, struct.Struct(layout), order in SWAPPED_ORDERS))
        return batches, others


def merge(points: Iterable[Point], max_registers: int, max_bits: int, max_skip: int) -> list[Span]:
    """The fewest spans that keep to the limits and split no tag."""

    def limit(point: Point) -> int:
        return max_bits if point.table in BIT_TABLES else max_registers

    groups: list[list[Point]] = []
    for point in sorted(points, key=lambda point: (point.table, point.start)):
        if (
            groups
            and (group := groups[-1])[0].table == point.table
            and point.start - group[-1].end <= max_skip
            and point.end - group[0].start <= limit(point)
        ):
            group.append(point)
        else:
            groups.append([point])
    return [Span(group, limit(group[0])) for group in groups]

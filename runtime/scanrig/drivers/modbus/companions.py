"""The registers that belong to an input besides its own: its block, scale factor and status."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

from scanrig.drivers import Problem, Quality, Value, as_stored, bad, uncertain
from scanrig.drivers.modbus.addresses import (
    BIT_TABLES,
    TABLE_SIZE,
    RegisterBlock,
    parse_address,
    parse_block,
)
from scanrig.drivers.modbus.keys import ModbusTag
from scanrig.drivers.modbus.points import Point, Sample

LARGEST_EXPONENT = 10
"""A scale factor beyond this, to either side, is taken for a code that means "no value"."""

_NEEDS = {
    "scale_counts": "scale_register",
    "status_type": "status_register",
    "bad_bits": "status_register",
    "uncertain_bits": "status_register",
    "bit_names": "status_register",
}


def times_ten_to(raw: float, exponent: int) -> float:
    """A number times a power of ten. Dividing makes 503 into 50.3, and not 50.300000000000004."""
    return raw * 10.0**exponent if exponent >= 0 else raw / 10.0**-exponent


@dataclass(frozen=True)
class Companions:
    """An input's point, and those of its scale factor and its status, if it has them."""

    tag: ModbusTag
    value: Point
    factor: Point | None
    status: Point | None

    @classmethod
    def of(cls, name: str, tag: ModbusTag) -> Self:
        """The points of a tag that has passed the checks."""

        def point(key: str, written: str | None, wire_type: str) -> Point | None:
            if written is None:
                return None
            table, start, _ = parse_address(written)
            # No tag has a name with a space in it.
            return Point(f"{name} {key}", table, start, None, wire_type, tag.order, None)

        factor = point("scale_register", tag.scale_register, "int16")
        status = point("status_register", tag.status_register, tag.status_type)
        return cls(tag, Point.of(name, tag), factor, status)

    @property
    def sign(self) -> int:
        """What the scale factor is multiplied by to give a power of ten."""
        return -1 if self.tag.scale_counts == "decimals" else 1

    def to_read(self, blocks: set[RegisterBlock], max_registers: int, max_skip: int) -> list[Point]:
        """Its points, each marked with what must come in the same request."""
        near = [point for point in (self.value, self.factor) if point]
        apart = [self.status] if self.status else []
        if apart and _fit_one_request([*near, *apart], blocks, max_registers):
            (start, end), status = _extent(near), apart[0]
            if _touched(near, blocks) or max(status.start - end, start - status.end) <= max_skip:
                near, apart = [*near, status], []
        return [*_joined(near, blocks), *_joined(apart, blocks)]

    def apply(self, sample: Sample) -> None:
        """Take its scale factor and status out of a sample, and let them act on its value."""
        raw, quality = sample[self.value.name]
        verdicts = [quality]
        if self.factor:
            factor, heard = sample.pop(self.factor.name)
            verdicts.append(heard)
            if abs(float(factor)) > LARGEST_EXPONENT:
                verdicts.append(bad(f"its scale factor is {factor:g}, which is no power of ten"))
            else:
                raw = self._scaled(float(raw), self.sign * int(factor))
        if self.status:
            status, heard = sample.pop(self.status.name)
            verdicts += [heard, *self._judge(int(status))]
        sample[self.value.name] = raw, max(verdicts, key=_severity)

    def _scaled(self, raw: float, exponent: int) -> Value:
        # The link looks for the codes for "no value" in what it gets. So a code goes on as it is,
        # and a measurement that comes to equal one is moved by the last bit of a float64.
        codes = {*self.tag.invalid, *(as_stored(self.value.type, it) for it in self.tag.invalid)}
        if raw in codes:
            return raw
        scaled = times_ten_to(raw, exponent)
        return math.nextafter(scaled, math.inf) if scaled in codes else scaled

    def _judge(self, status: int) -> Iterator[Quality]:
        names = dict(enumerate(self.tag.bit_names))
        for verdict, bits in ((bad, self.tag.bad_bits), (uncertain, self.tag.uncertain_bits)):
            if said := [names.get(bit) or f"status bit {bit}" for bit in bits if status >> bit & 1]:
                yield verdict(f"the device reports: {', '.join(said)}")


def blocks_of(tags: Mapping[str, ModbusTag]) -> set[RegisterBlock]:
    """The blocks that the tags of one device name."""
    return {parse_block(tag.block) for tag in tags.values() if tag.block is not None}


def check_companions(tags: Mapping[str, ModbusTag], max_registers: int) -> list[Problem]:
    """Problems in the blocks, scale factors and statuses of tags whose own registers are sound."""
    problems = [
        Problem(f"tags.{name}.{key}", message)
        for name, tag in tags.items()
        for key, message in _check_keys(name, tag, max_registers)
    ]
    if problems:
        return problems
    blocks = blocks_of(tags)
    return [
        Problem(f"tags.{name}.{key}", message)
        for name, tag in tags.items()
        if tag.input and (blocks or tag.scale_register or tag.status_register)
        for key, message in _check_places(Companions.of(name, tag), blocks, max_registers)
    ]


def _check_keys(name: str, tag: ModbusTag, max_registers: int) -> Iterator[Problem]:
    for key, needed in _NEEDS.items():
        if key in tag.model_fields_set and getattr(tag, needed) is None:
            yield Problem(key, f"acts only with {needed}; add that")
    for key in ("block", "scale_register", "status_register"):
        if (written := getattr(tag, key)) is None:
            continue
        try:
            if not tag.input:
                raise ValueError("acts on inputs only; remove it")
            if key == "block":
                _check_block(parse_block(written), Point.of(name, tag), max_registers)
            elif (address := parse_address(written)).table in BIT_TABLES or address.bit is not None:
                raise ValueError(f'"{written}" is a single bit; name a whole register')
        except ValueError as error:
            yield Problem(key, str(error))
    if tag.scale_register and (tag.kind != "number" or tag.raw_range):
        yield Problem("scale_register", "acts on a single number with no raw_range; remove it")
    if tag.status_register:
        if not (bits := [*tag.bad_bits, *tag.uncertain_bits]):
            yield Problem("status_register", "needs the bits that matter, like bad_bits = [4]")
        elif max(bits) > 15 and tag.status_type == "uint16":
            yield Problem("status_type", f'a register has no bit {max(bits)}; write "uint32"')


def _check_block(block: RegisterBlock, point: Point, max_registers: int) -> None:
    if not _holds(block, point):
        raise ValueError("the tag's register does not lie inside it, or not all of it")
    if (count := block.end - block.start) > max_registers:
        raise ValueError(f"has {count} registers, and one request at most {max_registers}")


def _check_places(
    own: Companions, blocks: set[RegisterBlock], max_registers: int
) -> Iterator[Problem]:
    points = {"register": own.value, "scale_register": own.factor, "status_register": own.status}
    for key, point in points.items():
        if point is None:
            continue
        touched = _touched([point], blocks)
        if len(touched) > 1 or not all(_holds(block, point) for block in touched):
            spelt = " and ".join(block.spelt(by_wire=False) for block in touched)
            yield Problem(key, f"must lie wholly in one block or in none, but touches {spelt}")
        elif point.end > TABLE_SIZE:
            yield Problem(key, "runs past the end of the table")
        elif point is not own.value and _overlap(point, own.value):
            yield Problem(key, "is a part of the value itself; check the address")
    if own.factor and not _fit_one_request([own.value, own.factor], blocks, max_registers):
        yield Problem(
            "scale_register",
            "must come in one request with the value: in the same table and block, and within "
            f"{max_registers} registers. If the factor never changes, write it as scale",
        )


def _severity(quality: Quality) -> int:
    return ("good", "uncertain", "bad").index(quality.level)


def _overlap(one: Point, other: Point) -> bool:
    return one.table == other.table and one.start < other.end and other.start < one.end


def _holds(block: RegisterBlock, point: Point) -> bool:
    return block.table == point.table and block.start <= point.start and point.end <= block.end


def _extent(points: list[Point]) -> tuple[int, int]:
    return min(point.start for point in points), max(point.end for point in points)


def _touched(points: list[Point], blocks: set[RegisterBlock]) -> list[RegisterBlock]:
    """The blocks that one request for these points would run into."""
    table, (start, end) = points[0].table, _extent(points)
    return sorted(it for it in blocks if it.table == table and it.start < end and start < it.end)


def _fit_one_request(points: list[Point], blocks: set[RegisterBlock], max_registers: int) -> bool:
    start, end = _extent(points)
    return (
        len({point.table for point in points}) == 1
        and end - start <= max_registers
        and all(_holds(block, point) for block in _touched(points, blocks) for point in points)
    )


def _joined(points: list[Point], blocks: set[RegisterBlock]) -> list[Point]:
    if points and (touched := _touched(points, blocks)):
        whole = touched[0].start, touched[0].end
        return [replace(point, together=whole, alone=True) for point in points]
    return [replace(it, together=_extent(points)) for it in points] if points[1:] else points

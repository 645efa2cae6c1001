"""What a tag would read as if its byte order were another, or its address were one off."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import get_args

from scanrig.core.schema.modbus import Order
from scanrig.core.values import Value
from scanrig.drivers.modbus.addresses import TABLE_SIZE, Address
from scanrig.drivers.modbus.functions import ModbusRefusal
from scanrig.drivers.modbus.points import Point
from scanrig.drivers.modbus.unit import Unit


@dataclass(frozen=True)
class Alternative:
    """A raw value, and the keys that would make the tag read it."""

    keys: dict[str, str]
    raw: Value


async def alternatives(
    unit: Unit, point: Point, reference: str, *, neighbours: bool
) -> list[Alternative]:
    """Every order at the tag's address and at the two next to it. Of a vector, the first number."""
    point, found = replace(point, length=None), []
    for start in (point.start, point.start - 1, point.start + 1)[: 3 if neighbours else 1]:
        if not 0 <= start <= TABLE_SIZE - point.width:
            continue
        address = Address(point.table, start, point.bit)
        moved = {"register": str(address) if ":" in reference else address.reference}
        with suppress(ModbusRefusal):
            data = await unit.read(point.table, start, point.width)
            for order in _orders(point):
                keys = moved if start != point.start else {}
                if keys := keys | ({"order": order} if order != point.order else {}):
                    found.append(Alternative(keys, replace(point, order=order).decode(data)))
    return found


def _orders(point: Point) -> Iterator[Order]:
    yield point.order
    if point.width > 1:
        yield from (order for order in get_args(Order) if order != point.order)
    elif point.type != "bool":
        # One register has no words to swap, so only two of the orders differ.
        yield "BADC" if point.order in ("ABCD", "CDAB") else "ABCD"

"""Pickle steps and samples one by one, so that no report has to do all of it between two scans."""

import pickle
from itertools import repeat
from typing import Any, Generic, TypeVar, cast

from scanrig.core.values import Reading
from scanrig.messaging.journal import ScanRecord

Entry = TypeVar("Entry")


class Packed(Generic[Entry]):
    """Arrives in the other process as the list of its entries."""

    def __init__(self) -> None:
        self._entries: list[bytes] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self._entries,)

    def add(self, entry: Entry) -> None:
        """Take the next named tuple."""
        content: object = entry
        if isinstance(entry, ScanRecord):
            # Pickling a named tuple calls Python code. Columns go several times faster.
            now, due, readings, commands, outputs = entry
            content = now, due, [*zip(*readings, strict=True)], commands, outputs
        self._entries.append(pickle.dumps(content, pickle.HIGHEST_PROTOCOL))

    def to_send(self) -> list[Entry]:
        """Itself, in the type in which it arrives."""
        return cast(list[Entry], self)


def _unpack(entries: list[bytes]) -> list[Any]:
    return [_step(*it) if type(it) is tuple else it for it in map(pickle.loads, entries)]


def _step(now: float, due: tuple[str, ...], columns: list[Any], *rest: Any) -> ScanRecord:
    readings = map(tuple.__new__, repeat(Reading), zip(*columns, strict=True))
    return ScanRecord(now, due, list(readings), *rest)

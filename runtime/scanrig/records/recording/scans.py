"""The content of a frame of scans: a line of JSON, then a table of float64 for each layout.

Scans with the same tasks, inputs and types share a layout. A row of its table is the scan's time,
the inputs' times, the inputs' values and the outputs. Each row is XORed with the one before, and
the table is stored a byte plane at a time, so that what does not change compresses to nothing.
"""

import json
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import repeat
from typing import Any, TypeAlias

import numpy as np
from pydantic import TypeAdapter

from scanrig.core.commands import Command
from scanrig.core.values import GOOD, Quality, Reading, Vector, quality_of
from scanrig.messaging.journal import ScanRecord
from scanrig.records.recording.frames import SCANS, RecordedFrame, as_json, pack
from scanrig.records.recording.head import Head

_NONE: tuple[tuple[Any, ...], ...] = ((), (), (), ())
_BOOL = 0
_Irregular: TypeAlias = tuple[int, int]
"""The place of a value that is no plain number, and `_BOOL` or the vector's length."""


class _Table:
    def __init__(
        self, number: int, step: ScanRecord, places: list[int], values: Sequence[Any]
    ) -> None:
        irregulars = [
            (at, len(value) if isinstance(value, np.ndarray) else _BOOL)
            for at, value in enumerate(values)
            if isinstance(value, bool | np.bool_ | np.ndarray)
        ]
        self.number = number
        self.layout = [step.due, places, irregulars]
        self.vectors = [at for at, length in reversed(irregulars) if length]
        self.width = _width(len(places), len(values), irregulars)
        self.pack = struct.Struct(f"<{self.width}d").pack
        self.rows: list[bytes] = []


class Batch:
    """Gathers scans for one frame. No Python code runs for each good number, as there are many."""

    def __init__(self, head: Head, epoch: float) -> None:
        """`epoch` turns a time on the scan's clock into Unix time."""
        self.epoch = epoch
        self.numbers = 0
        self._places = {name: at for at, name in enumerate(head.inputs)}
        self._tables: dict[object, _Table] = {}
        self._order: list[int] = []
        self._times: list[float] = []
        self._suspect: list[tuple[int, str, str, list[int]]] = []
        self._commands: list[tuple[int, dict[str, Any]]] = []

    def add(self, step: ScanRecord) -> None:
        """Take the next scan."""
        index = len(self._order)
        names, read, qualities, times = zip(*step.readings, strict=True) if step.readings else _NONE
        values: list[Any] = [*read, *step.outputs.values()]
        key = step.due, names, tuple(map(type, values))
        if (table := self._tables.get(key)) is None:
            places = [self._places[name] for name in names]
            table = self._tables[key] = _Table(len(self._tables), step, places, values)
        for at in table.vectors:
            values[at : at + 1] = values[at].tolist()
        table.rows.append(table.pack(step.now, *times, *values))
        if qualities.count(GOOD) < len(qualities):
            groups: dict[tuple[str, str], list[int]] = {}
            for at, quality in enumerate(qualities):
                if quality is not GOOD:
                    groups.setdefault((quality.level, quality.reason), []).append(at)
            self._suspect += [(index, *quality, group) for quality, group in groups.items()]
        if step.commands:
            self._commands += [(index, command.model_dump()) for command in step.commands]
        self._order.append(table.number)
        self._times.append(step.now)
        self.numbers += table.width

    def frame(self) -> RecordedFrame:
        """All that was added."""
        tables = self._tables.values()
        layouts = [table.layout for table in tables]
        line = as_json([self.epoch, layouts, self._order, self._suspect, self._commands])
        parts = [line + b"\n"]
        for table in tables:
            bits = np.frombuffer(b"".join(table.rows), "<u8")
            changes = bits.copy()
            changes[table.width :] ^= bits[: -table.width]
            parts += [plane.tobytes() for plane in changes.view(np.uint8).reshape(-1, 8).T]
        first, last = (self.epoch + end(self._times) for end in (min, max))
        return RecordedFrame(SCANS, len(self._order), first, last, pack(*parts))


def unpack(frame: RecordedFrame, head: Head) -> tuple[float, Iterator[ScanRecord]]:
    """A frame's epoch and its scans, or `ValueError`.

    Each scan is built as it is taken. A frame's readings all at once would keep the garbage
    collector busy for as long as the scans take.
    """
    try:
        line, _, numbers = frame.content().partition(b"\n")
        epoch, layouts, order, suspect, commands = json.loads(line)
        tables, offset = [], 0
        for (due, places, irregulars), rows in zip(layouts, np.bincount(order), strict=True):
            width = _width(len(places), len(places) + len(head.outputs), irregulars)
            planes = np.frombuffer(numbers, np.uint8, rows * width * 8, offset).reshape(8, -1)
            changes = planes.T.copy().view("<u8").reshape(rows, width)
            table = np.bitwise_xor.accumulate(changes).view("<f8")
            names = [head.inputs[place] for place in places]
            tables.append(_steps(table, tuple(due), names, head.outputs, irregulars))
            offset += planes.size
        qualities: dict[int, dict[int, Quality]] = defaultdict(dict)
        for index, level, reason, group in suspect:
            qualities[index] |= dict.fromkeys(group, quality_of(level, reason))
        given: dict[int, list[Command]] = defaultdict(list)
        for index, command in commands:
            given[index].append(_commands().validate_python(command))
        return float(epoch), _completed((next(tables[it]) for it in order), qualities, given)
    except (LookupError, TypeError, RecursionError) as error:
        raise ValueError(str(error)) from None


def _completed(
    steps: Iterator[ScanRecord],
    qualities: Mapping[int, Mapping[int, Quality]],
    commands: Mapping[int, list[Command]],
) -> Iterator[ScanRecord]:
    """The scans with their commands, and with the qualities that are not good."""
    for index, step in enumerate(steps):
        for at, quality in qualities.get(index, {}).items():
            step.readings[at] = step.readings[at]._replace(quality=quality)
        yield step._replace(commands=commands[index]) if index in commands else step


def _steps(
    table: Vector,
    due: tuple[str, ...],
    inputs: list[str],
    outputs: list[str],
    irregulars: Sequence[_Irregular],
) -> Iterator[ScanRecord]:
    count = len(inputs)
    for numbers in table:
        row = numbers.tolist()
        values = row[1 + count :]
        for at, length in irregulars:
            if length == _BOOL:
                values[at] = bool(values[at])
            else:
                values[at : at + length] = [np.array(values[at : at + length])]
        fields = zip(inputs, values, repeat(GOOD), row[1 : 1 + count], strict=False)
        readings = list(map(tuple.__new__, repeat(Reading), fields))
        yield ScanRecord(row[0], due, readings, (), dict(zip(outputs, values[count:], strict=True)))


def _width(inputs: int, values: int, irregulars: Sequence[_Irregular]) -> int:
    return 1 + inputs + values + sum(length - 1 for _, length in irregulars if length)


@cache
def _commands() -> TypeAdapter[Command]:
    return TypeAdapter(Command)

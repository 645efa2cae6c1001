"""The replayed scans as rows of numbers, for a table or a plot."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from scanrig.core.names import interlock_signal
from scanrig.core.program import Program
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.files.sheets.writing import Cell
from scanrig.records.history import timestamp
from scanrig.records.replay.player import Played
from scanrig.records.replay.setups import Setup

RECORDED, OTHER = "recorded.", "other."

_TRIPPED = TagSpec(type="bool")


def signals_of(setups: Sequence[Setup]) -> dict[str, TagSpec]:
    """Every tag and interlock, `recorded.OUTPUT`, and `other.NAME` for what settings can move."""
    found: dict[str, TagSpec] = {}
    for setup in setups:
        own = _signals(setup.spec)
        own |= {RECORDED + name: tag for name, tag in own.items() if tag.output}
        if setup.other:
            others = _signals(setup.other.spec).items()
            own |= {OTHER + name: tag for name, tag in others if not tag.input}
        for name, tag in own.items():
            # A reload may have changed a tag's length.
            if name not in found or (tag.length or 0) > (found[name].length or 0):
                found[name] = tag
    return found


def numbers(played: Played, signals: dict[str, TagSpec]) -> list[float]:
    """One scan's signals, with vectors spread out. What is bad or absent is NaN."""
    row: list[float] = []
    for name, tag in signals.items():
        if name.startswith(RECORDED):
            value = played.step.outputs.get(name.removeprefix(RECORDED), math.nan)
        elif name.startswith(OTHER):
            value = _value(played.other, name.removeprefix(OTHER))
        else:
            value = _value(played.program, name)
        if tag.length:
            spread = np.ravel(value).tolist()
            row += spread + [math.nan] * (tag.length - len(spread))
        else:
            row.append(float(value))
    return row


def table(scans: Iterable[Played], signals: dict[str, TagSpec]) -> Iterator[Sequence[Cell]]:
    """A header, then a row for each scan."""
    header = ["time"]
    for name, tag in signals.items():
        header += [f"{name}[{index}]" for index in range(tag.length)] if tag.length else [name]
    yield header
    for played in scans:
        yield [timestamp(played.wall), *numbers(played, signals)]


def _signals(spec: ProjectSpec) -> dict[str, TagSpec]:
    return spec.tags | {interlock_signal(name): _TRIPPED for name in spec.interlocks}


def _value(program: Program | None, name: str) -> Any:
    if program and (symbol := program.image.symbols.get(name)):
        image = program.image
        if image.quality[symbol.slot].level != "bad":
            return image.values[symbol.slot]
    return math.nan

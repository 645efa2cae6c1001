"""How long each of a batch's values was outside its normal band."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from scanrig.records.batches.record import BatchRecord
from scanrig.records.strips import HIGH, LOW, VALUE, Strip


@dataclass
class BandTimes:
    """One tag's figures. Times are in seconds, and each stored row counts until the next."""

    inside: float = 0.0
    below: float = 0.0
    above: float = 0.0
    excursions: int = 0
    """How often it left the band, even for one scan."""
    lowest: float = np.nan
    highest: float = np.nan
    was_outside: bool = False


def band_times(record: BatchRecord) -> dict[str, BandTimes]:
    """The figures of each tag that has a band. After a reload, the band that was in force counts.

    Bad data and gaps in the record count as neither inside nor outside.
    """
    projects = record.of_kind("project")
    banded = {name: it for project in projects for name, it in _bands(project).items()}
    middles = [
        band["around"]
        for project in projects
        for tag in _bands(project).values()
        if (band := tag["normal_band"])
    ]
    figures = {name: BandTimes() for name in banded}
    changes = np.array([it["time"] for it in projects[1:]])
    columns = list(dict.fromkeys([*banded, *middles]))
    for strip, lengths in _with_lengths(record.values.strips(columns) if banded else iter(())):
        in_force = changes.searchsorted(strip.times, "right")
        for which in np.unique(in_force).tolist():
            rows = in_force == which
            for name, tag in _bands(projects[which]).items():
                low, high = tag["normal"] or (0.0, 0.0)
                if band := tag["normal_band"]:
                    middle = strip.numbers[rows, columns.index(band["around"]), VALUE]
                    low, high = middle - band["within"], middle + band["within"]
                numbers = strip.numbers[rows, columns.index(name)]
                _count(figures[name], numbers, lengths[rows], low, high)
    return figures


def _bands(project: Mapping[str, Any]) -> dict[str, Any]:
    return {name: it for name, it in project["tags"].items() if it["normal"] or it["normal_band"]}


def _with_lengths(strips: Iterator[Strip]) -> Iterator[tuple[Strip, Any]]:
    """Each strip, with how long each row stands. The last before a gap stands for no time."""
    strip = next(strips, None)
    while strip:
        following = next(strips, None)
        end = following.times[0] if following and following.follows(strip) else strip.times[-1]
        yield strip, np.diff(strip.times, append=end)
        strip = following


def _count(figures: BandTimes, numbers: Any, lengths: Any, low: Any, high: Any) -> None:
    value = numbers[:, VALUE]
    figures.below += float(lengths[value < low].sum())
    figures.above += float(lengths[value > high].sum())
    figures.inside += float(lengths[(value >= low) & (value <= high)].sum())
    outside = (numbers[:, LOW] < low) | (numbers[:, HIGH] > high)
    figures.excursions += int((outside & ~np.append(figures.was_outside, outside[:-1])).sum())
    figures.was_outside = bool(outside[-1])
    figures.lowest = float(np.fmin.reduce(numbers[:, LOW], initial=figures.lowest))
    figures.highest = float(np.fmax.reduce(numbers[:, HIGH], initial=figures.highest))

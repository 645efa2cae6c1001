"""A batch's trends as SVG, which prints sharply and needs no plotting library in the station."""

import math
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from itertools import groupby
from typing import Any

from scanrig.records.batches.record import BatchRecord, RecordEntry
from scanrig.records.trends import Trend

WIDTH, HEIGHT = 720, 168
LEFT, RIGHT, TOP, BOTTOM = 46, 712, 17, 150
POINTS = 660
MOST_STEPS_MARKED = 200

# These stay apart for the colour-blind. In grey, the dashes tell them apart.
_PENS = (
    ("#0b5394", ""),
    ("#c55a00", "5 2"),
    ("#00805e", "1.5 1.5"),
    ("#a8437f", "7 2 1.5 2"),
    ("#555555", "3 3"),
)
_AGE_UNITS = ((3 * 3600, 3600, "h"), (180, 60, "min"), (0, 1, "s"))
"""From which length of a batch on its age is counted in which unit."""
_LETTER_WIDTH = 5.6


def chart(record: BatchRecord, names: Sequence[str], samples: Sequence[RecordEntry]) -> str:
    """A figure of some tags on one axis, with the steps, the first tag's band, and any samples."""
    tags, (start, end) = record.last("project")["tags"], record.span()
    end = max(end, start + 1e-3)
    first = tags.get(names[0], {})
    band = first.get("normal_band")
    trend = record.values.trend([*names, *([band["around"]] if band else [])], start, end, POINTS)
    dots = {name: [it for it in samples if it["name"] == name] for name in names}
    lines = [name for name in names if not dots[name]]
    values = [it["value"] for own in dots.values() for it in own]
    values += [it for name in lines for key in ("min", "max") for it in trend["tags"][name][key]]
    edges = _band_edges(trend, first)
    if band:
        values += [it for edge in edges for it in edge]
    frame = _Frame(start, end, [it for it in values if it is not None])
    parts = [*_step_marks(record, frame), *_shading(trend, edges, frame), *frame.axes()]
    legend = []
    for place, name in enumerate(names):
        colour, dashes = _PENS[place % len(_PENS)]
        pen = f'class="pen" stroke="{colour}" stroke-dasharray="{dashes or "none"}"'
        key = f'<path {pen} d="M0 5H22"/>'
        if name in lines:
            parts.append(f'<path {pen} d="{_course(trend, name, frame)}"/>')
        else:
            key = f'<circle cx="11" cy="5" r="3" fill="{colour}"/>'
        for it in dots[name]:
            x, y = frame.x(it["at"]), frame.y(it["value"])
            parts.append(f'<circle cx="{x}" cy="{y}" r="3" fill="{colour}"/>')
        legend.append(f'<span><svg width="22" height="10">{key}</svg> {label(tags, name)}</span>')
    if edges:
        key = '<rect class="band" width="22" height="10"/>'
        legend.append(f'<span><svg width="22" height="10">{key}</svg> normal band</span>')
    return (
        f"<figure><figcaption>{''.join(legend)}</figcaption>"
        f'<svg class="chart" role="img" viewBox="0 0 {WIDTH} {HEIGHT}">{"".join(parts)}</svg>'
        "</figure>"
    )


def label(tags: Mapping[str, Any], name: str) -> str:
    """A tag's description, name and unit, as HTML."""
    tag = tags.get(name, {})
    unit = f", {tag['unit']}" if tag.get("unit") else ""
    return f"{escape(tag.get('description', ''))} <small>{escape(name + unit)}</small>"


class _Frame:
    """Places times and values in the picture."""

    def __init__(self, start: float, end: float, values: Sequence[float]) -> None:
        self.start, self.end = start, end
        # Halved, so that the span of any two floats is a float.
        low, high = min(values, default=0.0) / 2, max(values, default=1.0) / 2
        is_flat = high - low <= 1e-9 * max(abs(high), 1.0)
        margin = max(abs(high) * 0.05, 0.25) if is_flat else (high - low) * 0.06
        self._low, self._high = low - margin, high + margin

    def x(self, time: float) -> float:
        return round(LEFT + (RIGHT - LEFT) * (time - self.start) / (self.end - self.start), 1)

    def y(self, value: float) -> float:
        share = (value / 2 - self._low) / (self._high - self._low)
        return round(BOTTOM - (BOTTOM - TOP) * min(max(share, 0.0), 1.0), 1)

    def axes(self) -> Iterator[str]:
        for value in _ticks(2 * self._low, 2 * self._high, 5):
            y = self.y(value)
            yield f'<path class="grid" d="M{LEFT} {y}H{RIGHT}"/>'
            yield f'<text x="{LEFT - 4}" y="{y + 3}" text-anchor="end">{value:.6g}</text>'
        length = self.end - self.start
        _, seconds, unit = next(it for it in _AGE_UNITS if length >= it[0])
        for age in _ticks(0.0, length / seconds, 12):
            x = self.x(self.start + age * seconds)
            anchor = "end" if x > RIGHT - 12 else "middle"
            yield f'<path class="axis" d="M{x} {BOTTOM}v3"/>'
            yield f'<text x="{x}" y="{BOTTOM + 13}" text-anchor="{anchor}">{age:g} {unit}</text>'
        yield f'<path class="axis" d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}"/>'


def _ticks(low: float, high: float, most: int) -> list[float]:
    rough = (high - low) / most
    if not 0 < rough < math.inf:
        return []
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(it * power for it in (1, 2, 5, 10) if it * power >= rough)
    return [it * step for it in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _step_marks(record: BatchRecord, frame: _Frame) -> Iterator[str]:
    """A line where each step begins, and its name or else its number, as far as there is room."""
    steps = record.steps()
    for number, (name, began, ended) in enumerate(steps[:MOST_STEPS_MARKED], 1):
        x, room = frame.x(began), (frame.x(ended) - frame.x(began) - 3) / _LETTER_WIDTH
        yield f'<path class="step" d="M{x} 3V{BOTTOM}"/>'
        if text := next((it for it in (f"{number} {name}", str(number)) if len(it) <= room), ""):
            yield f'<text class="name" x="{x + 3}" y="12">{escape(text)}</text>'


def _band_edges(trend: Trend, tag: Mapping[str, Any]) -> list[list[float | None]]:
    if band := tag.get("normal_band"):
        middle = trend["tags"][band["around"]]
        return [
            [None if it is None else it + offset for it in edge]
            for edge, offset in ((middle["min"], -band["within"]), (middle["max"], band["within"]))
        ]
    return [[edge] * len(trend["time"]) for edge in tag.get("normal") or ()]


def _shading(trend: Trend, edges: list[list[Any]], frame: _Frame) -> Iterator[str]:
    points = zip(trend["time"], *edges, strict=True) if edges else ()
    for is_known, run in groupby(points, lambda it: it[1] is not None):
        if is_known:
            known = list(run)
            outline = [(frame.x(time), frame.y(low)) for time, low, _ in known]
            outline += [(frame.x(time), frame.y(high)) for time, _, high in reversed(known)]
            yield f'<path class="band" d="{_through(outline)}Z"/>'


def _course(trend: Trend, name: str, frame: _Frame) -> str:
    """Through each bucket's extremes, so that no spike is lost. Bad data is a break."""
    curve = trend["tags"][name]
    runs: list[list[tuple[float, float]]] = [[]]
    buckets = zip(trend["time"], curve["min"], curve["max"], curve["quality"], strict=True)
    for time, low, high, quality in buckets:
        if low is None or high is None or quality == "missing":
            runs.append([])
        if low is not None and high is not None:
            ends = [frame.y(low), frame.y(high)]
            if runs[-1]:
                ends.sort(key=lambda y: abs(y - runs[-1][-1][1]))
            runs[-1] += [(frame.x(time), y) for y in dict.fromkeys(ends)]
    return "".join(_through(run) for run in runs if run)


def _through(points: Sequence[tuple[float, float]]) -> str:
    """A path. Of a level stretch only the ends are needed."""
    kept = [
        f"{x:g} {y:g}"
        for at, (x, y) in enumerate(points)
        if at in (0, len(points) - 1) or not points[at - 1][1] == y == points[at + 1][1]
    ]
    return f"M{' '.join(kept)}{'h1' * (len(kept) == 1)}"

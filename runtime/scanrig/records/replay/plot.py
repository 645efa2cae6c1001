"""A replay over the time of day, with its commands, trips and gaps."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Vector
from scanrig.records.replay.findings import Findings
from scanrig.records.replay.player import Played
from scanrig.records.replay.signals import OTHER, numbers
from scanrig.simulation import trace_plot
from scanrig.simulation.trace import Trace

_MOST_BUCKETS = 2000
_MOST_MARKS = 200
_MARKS = {"command": "0.35", "trip": "tab:red", "mismatch": "magenta"}
_GAP = "0.88"


class Sketch:
    """Keeps the extremes of ever wider buckets of scans, so that any length of replay fits."""

    def __init__(self, spec: ProjectSpec, signals: dict[str, TagSpec]) -> None:
        """The panels are those of `spec`, with a sensor in place of each true value."""
        sensors = spec.sensors
        wanted = [[sensors.get(name, name) for name in panel] for panel in spec.plot.panels]
        self._panels = [
            shown
            for panel in wanted
            if (shown := [it for name in panel for it in (name, OTHER + name) if it in signals])
        ]
        names = [name for panel in self._panels for name in panel]
        if not names:
            own = sorted(spec.tags, key=lambda name: not spec.tags[name].output)
            most = trace_plot.MAX_PANELS * trace_plot.MAX_LINES
            names = [it for name in own[:most] for it in (name, OTHER + name) if it in signals]
        self._signals = {name: signals[name] for name in names}
        self._spec = spec
        self._low: list[Vector] = []
        self._high: list[Vector] = []
        self._width, self._room = 1, 0

    def watch(self, scans: Iterable[Played]) -> Iterator[Played]:
        """Pass the scans on, and keep what the plot needs of them."""
        for played in scans:
            self._add(np.array([played.wall, *numbers(played, self._signals)]))
            yield played

    def draw(self, findings: Findings) -> Figure:
        """All that was watched."""
        rows = np.array(self._low)
        if self._width > 1:
            rows = np.stack([rows, np.array(self._high)], axis=1).reshape(-1, rows.shape[1])
        # Where the clock was set back, time stands still until it has caught up.
        start, time = rows[0, 0], np.maximum.accumulate(rows[:, 0] - rows[0, 0])
        columns, at = {"time": time}, 1
        # A vector is drawn as an image, whose columns must be evenly spaced across gaps too.
        even = np.searchsorted(time, np.linspace(0, time[-1], len(time)), "right") - 1
        for name, tag in self._signals.items():
            columns[name] = rows[even, at : at + tag.length] if tag.length else rows[:, at]
            at += tag.length or 1
        # A line that would lie exactly on another only hides it.
        same = {
            name
            for name, values in columns.items()
            if name.startswith(OTHER)
            and np.array_equal(values, columns.get(name.removeprefix(OTHER), ()), equal_nan=True)
        }
        tags = {name: tag for name, tag in self._signals.items() if name not in same}
        spec = self._spec.model_copy(
            update={"tags": tags, "plot": self._spec.plot.model_copy(update={"panels": ()})}
        )
        panels = [[name for name in panel if name in tags] for panel in self._panels]
        figure = trace_plot.draw(Trace(spec, time, columns, ()), spec, panels)
        if any(name.startswith(OTHER) for name in self._signals):
            figure.suptitle(f"{spec.name}: other.NAME is with the other settings, in open loop")
        _annotate(figure, findings, start, time[-1] or 1.0)
        return figure

    def _add(self, row: Vector) -> None:
        if self._room:
            self._low[-1], self._high[-1] = (
                np.fmin(self._low[-1], row),
                np.fmax(self._high[-1], row),
            )
        else:
            if len(self._low) == _MOST_BUCKETS:
                self._low = list(np.fmin(self._low[::2], self._low[1::2]))
                self._high = list(np.fmax(self._high[::2], self._high[1::2]))
                self._width *= 2
            self._low.append(row)
            self._high.append(row)
            self._room = self._width
        self._room -= 1


def _annotate(figure: Figure, findings: Findings, start: float, span: float) -> None:
    entries = findings.diary.entries
    marks = {
        "command": [it.time for it in entries if it.kind == "command"],
        "trip": [it.time for it in entries if it.state == "tripped"],
        "mismatch": [findings.mismatch.time] if findings.mismatch else [],
    }
    marks = {label: times for label, times in marks.items() if 0 < len(times) <= _MOST_MARKS}
    gaps = [(a.last, b.first) for a, b in pairwise(findings.stretches) if b.cause != "reload"]
    ends = [datetime.fromtimestamp(it, UTC) for it in (start, start + span)]
    calendar: Any = dates
    locator = calendar.AutoDateLocator(UTC, minticks=3, maxticks=9)
    ticks = calendar.num2date(locator.tick_values(*ends), UTC)
    ticks = [tick for tick in ticks if ends[0] <= tick <= ends[1]]
    style = "%m-%d %H:%M" if span > 86400 else "%H:%M" if span > 600 else "%H:%M:%S"
    labels = [f"{t:{style}}" + (f"{t:.%f}"[:4] if t.microsecond else "") for t in ticks]
    for axes in figure.axes:
        scale = axes.get_xlim()[1] / span
        axes.set_xticks([(tick.timestamp() - start) * scale for tick in ticks], labels)
        for label, times in marks.items():
            for time in times:
                axes.axvline((time - start) * scale, color=_MARKS[label], lw=0.8, ls=":")
        for after, until in gaps[:_MOST_MARKS]:
            axes.axvspan((after - start) * scale, (until - start) * scale, color=_GAP, zorder=2.4)
    figure.axes[-1].set_xlabel(f"UTC, from {ends[0]:%Y-%m-%d %H:%M:%S}")
    keys = [Line2D([], [], color=_MARKS[label], ls=":", label=label) for label in marks]
    shading = [Patch(color=_GAP, label="no scans")] if gaps else []
    if keys or shading:
        figure.legend(handles=[*keys, *shading], loc="outside lower right", ncols=4, frameon=False)

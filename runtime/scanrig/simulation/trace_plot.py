"""A trace as a stack of panels over one time axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from scanrig.core.names import is_flag
from scanrig.core.schema.project import ProjectSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.files.figures import name_the_ticks, new_figure
from scanrig.simulation.trace import Trace

MAX_PANELS, MAX_LINES = 10, 8
"""Of a project without `[plot]`, no more than this is drawn."""

_MOST_COLUMNS = 2000
_UNDECLARED = TagSpec()


def draw(
    trace: Trace, project: ProjectSpec, panels: Sequence[Sequence[str]] | None = None
) -> Figure:
    """The given panels, or else the project's. A vector, or a tag with states, stands alone."""
    stack: list[list[str]] = []
    for panel in panels or project.plot.panels or _by_unit(project) or [["time"]]:
        numbers = [name for name in panel if trace[name].ndim == 1 and name not in trace.states]
        stack += [numbers] if numbers else []
        stack += [[name] for name in panel if name not in numbers]
    end = trace.time[-1]
    unit, size = ("h", 3600) if end > 72_000 else ("min", 60) if end > 600 else ("s", 1)
    time = trace.time / size
    figure, axes = new_figure(len(stack))
    figure.suptitle(project.description or project.name)
    for names, (panel_axes,) in zip(stack, axes, strict=True):
        tags = [_tag_of(project, name) for name in names]
        if trace[names[0]].ndim > 1:
            _draw_profile(panel_axes, time, trace[names[0]], f"{names[0]}  {tags[0].unit}")
        elif names[0] in trace.states:
            panel_axes.plot(time, trace[names[0]], drawstyle="steps-post", label=names[0])
            name_the_ticks(panel_axes, trace.states[names[0]])
            panel_axes.legend(loc="upper left", bbox_to_anchor=(1.005, 1), frameon=False)
        elif all(_is_bool(name, tag) for name, tag in zip(names, tags, strict=True)):
            _draw_bools(panel_axes, time, {name: trace[name] for name in names})
        else:
            for name, tag in zip(names, tags, strict=True):
                held = tag.output or tag.writable or tag.integer
                style = {"drawstyle": "steps-post" if held else "default"}
                panel_axes.plot(
                    time, trace[name], "--" if tag.writable else "-", label=name, **style
                )
            _hide_rounding(panel_axes)
            panel_axes.set_ylabel(", ".join(dict.fromkeys(tag.unit for tag in tags if tag.unit)))
            panel_axes.legend(loc="upper left", bbox_to_anchor=(1.005, 1), frameon=False)
        panel_axes.set_xlim(0, time[-1] or 1)
    axes[-1, 0].set_xlabel(f"Time, {unit}")
    return figure


def _hide_rounding(axes: Any) -> None:
    """A signal that moves only in its ninth digit is to look constant."""
    low, high = axes.get_ylim()
    if high - low < (least := 1e-4 * abs(high)):
        axes.set_ylim(low - least, high + least)
    axes.ticklabel_format(axis="y", useOffset=False)


def _draw_profile(axes: Any, time: Any, values: Any, label: str) -> None:
    stride = -(-len(time) // _MOST_COLUMNS)
    extent = (0, time[-1] or 1, 0, 1)
    image = axes.imshow(values[::stride].T, aspect="auto", origin="lower", extent=extent)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.015, 0, 0.02, 1)), label=label.strip())
    axes.set_ylabel("Position")
    axes.grid(visible=False)


def _draw_bools(axes: Any, time: Any, states: dict[str, Any]) -> None:
    """One lane each, filled while it is true."""
    for lane, values in enumerate(states.values()):
        edges = np.flatnonzero(np.diff(np.r_[False, values > 0.5, False]))
        times = np.r_[time, time[-1]][edges].reshape(-1, 2)
        spans = [(start, stop - start) for start, stop in times]
        axes.broken_barh(spans, (lane - 0.35, 0.7), color=f"C{lane}")
    axes.set_yticks(range(len(states)), list(states))
    axes.set_ylim(-0.6, len(states) - 0.4)


def _is_bool(name: str, tag: TagSpec) -> bool:
    return tag.kind == "bool" or is_flag(name)


def _tag_of(project: ProjectSpec, name: str) -> TagSpec:
    """A true value has the unit of its sensor."""
    return project.tags.get(project.sensors.get(name, name), _UNDECLARED)


def _by_unit(project: ProjectSpec) -> list[list[str]]:
    groups: dict[object, list[str]] = {}
    for name, tag in project.tags.items():
        key = name if tag.length else "bool" if tag.kind == "bool" else (tag.unit, bool(tag.output))
        groups.setdefault(key, []).append(name)
    return [names[:MAX_LINES] for names in groups.values()][:MAX_PANELS]

"""The plots of a test report."""

import io
import itertools
from collections.abc import Sequence

import numpy as np

from scanrig.core.names import is_flag
from scanrig.core.values import Vector
from scanrig.files.figures import name_the_ticks, new_figure
from scanrig.testing.verdicts import Result

MAX_POINTS = 2000
MAX_PANELS = 6


def draw_run(result: Result) -> bytes | None:
    """The project's own panels, with every first failure marked, as PNG."""
    trace = result.observation.trace
    panels = [[n for n in row if n in trace] for row in result.trial.project.spec.plot.panels]
    judged = [name for name in trace if name != "time"]
    failures = [it.time for it in result.verdicts.values() if it.time is not None]
    return _draw(result, list(filter(None, panels)) or _by_unit(result, judged), failures, None)


def draw_expectation(result: Result, name: str) -> bytes | None:
    """The signals that one expectation reads, with the time that it judges shaded, as PNG."""
    trial, time = result.trial, result.verdicts[name].time
    spec, trace = trial.expectations[name], result.observation.trace
    signals = [signal for signal in trial.reads[name] if signal in trace and signal != "time"]
    start = trial.loops[name].start if name in trial.loops else spec.start or 0.0
    window = start, trial.duration if spec.until is None else spec.until
    return _draw(result, _by_unit(result, signals), [] if time is None else [time], window)


def _by_unit(result: Result, names: Sequence[str]) -> list[list[str]]:
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(_unit(result, name), []).append(name)
    return list(groups.values())


def _unit(result: Result, name: str) -> str:
    """A true value takes the unit of the tag that measures it."""
    spec = result.trial.project.spec
    tag = spec.tags.get(spec.sensors.get(name, name))
    if is_flag(name) or (tag and tag.kind == "bool"):
        return "on/off"
    return tag.unit if tag else ""


def _draw(
    result: Result,
    panels: Sequence[Sequence[str]],
    failures: Sequence[float],
    window: tuple[float, float] | None,
) -> bytes | None:
    trace = result.observation.trace
    # A tag with states has a panel of its own, whose ticks are their names.
    numbers = [[name for name in names if name not in trace.states] for names in panels]
    named = [[name] for names in panels for name in names if name in trace.states]
    panels = [*filter(None, numbers), *named][:MAX_PANELS]
    if not panels or trace.time.size < 2:
        return None
    end = float(trace.time[-1])
    unit, size = ("h", 3600) if end > 4 * 3600 else ("min", 60) if end > 300 else ("s", 1)
    figure, axes = new_figure(len(panels))
    figure.set_size_inches(10, 0.6 + 1.7 * len(panels))
    for panel, names in zip(axes[:, 0], panels, strict=True):
        for name, style in zip(names, itertools.cycle(("-", "--", ":"))):
            values = trace[name]
            lines = {name: values}
            if values.ndim > 1:
                lines = {f"max({name})": values.max(axis=1), f"min({name})": values.min(axis=1)}
            for label, line in lines.items():
                shown = _extremes(line)
                joints = "steps-post" if name in trace.states else "default"
                panel.plot(trace.time[shown] / size, line[shown], style, label=label, ds=joints)
        if states := trace.states.get(names[0]):
            name_the_ticks(panel, states)
        if window and window[0] < end and window != (0.0, result.trial.duration):
            panel.axvspan(window[0] / size, window[1] / size, color="0.5", alpha=0.15, lw=0)
        for time in failures:
            panel.axvline(time / size, color="tab:red", lw=1.5)
        panel.set(xlim=(0, end / size), ylabel=_unit(result, names[0]))
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes[-1, 0].set_xlabel(f"time, {unit}")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()


def _extremes(values: Vector) -> "np.ndarray[tuple[int, ...], np.dtype[np.intp]]":
    """The scans to draw. Each stretch keeps its lowest and highest, so no spike is lost."""
    width = -(-len(values) // MAX_POINTS)
    whole = len(values) // width * width
    stretches, starts = values[:whole].reshape(-1, width), np.arange(0, whole, width)
    picked = [starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)]
    return np.unique(np.concatenate([*picked, np.arange(whole - 1, len(values))]))

"""The plot of a sweep: each expectation's margin against each swept key."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from scanrig.files.figures import new_figure, save
from scanrig.testing.sweeps.job import JobResult
from scanrig.testing.sweeps.tables import by_tightness, number_or_text

MAX_ROWS = 6
MAX_COLUMNS = 6

_STYLES: dict[str, dict[str, Any]] = {
    "passed": {"marker": "o", "color": "tab:blue", "alpha": 0.6},
    "failed": {"marker": "x", "color": "tab:red"},
    "error": {"marker": "^", "color": "black"},
}


def draw_sweep(outcomes: Sequence[JobResult], title: str, path: Path) -> None:
    """A row for each of the tightest expectations. A run with no margin lies on an edge."""
    names = by_tightness(outcomes)[:MAX_ROWS] or [""]
    settings = [it.case.values or {"seed": str(it.case.seed)} for it in outcomes]
    keys = list(settings[0])[:MAX_COLUMNS]
    figure, axes = new_figure(len(names), len(keys))
    figure.set_size_inches(max(8, 3.6 * len(keys)), 1.2 + 2.2 * len(names))
    legend: dict[str, Any] = {}
    for key, column in zip(keys, axes.T, strict=True):
        places = [number_or_text(each[key]) for each in settings]
        if any(isinstance(place, str) for place in places):
            places = [each[key] for each in settings]
            column[-1].xaxis.update_units(places)
        for name, panel in zip(names, column, strict=True):
            if panel is not column[-1]:
                panel.sharex(column[-1])
                panel.tick_params(labelbottom=False)
            legend |= _scatter(panel, name, places, outcomes)
        column[-1].set_xlabel(key)
    for name, panel in zip(names, axes[:, 0], strict=True):
        panel.set_ylabel(f"{name}\nmargin")
    marks, labels = list(legend.values()), list(legend)
    figure.legend(marks, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(title)
    save(figure, path)


def _scatter(
    panel: Any, name: str, places: Sequence[float | str], outcomes: Sequence[JobResult]
) -> dict[str, Any]:
    groups: dict[tuple[str, bool], list[tuple[float | str, float]]] = {}
    for place, outcome in zip(places, outcomes, strict=True):
        verdict = outcome.verdicts.get(name)
        status, margin = (verdict.status, verdict.margin) if verdict else ("error", None)
        height = (0.96 if status == "passed" else 0.04) if margin is None else margin
        groups.setdefault((status, margin is None), []).append((place, height))
    panel.axhline(0, color="0.3", lw=0.8)
    drawn = {}
    for (status, on_edge), points in groups.items():
        where = panel.get_xaxis_transform() if on_edge else panel.transData
        xs, ys = zip(*points, strict=True)
        (drawn[status],) = panel.plot(xs, ys, ls="", ms=4.5, transform=where, **_STYLES[status])
    return drawn

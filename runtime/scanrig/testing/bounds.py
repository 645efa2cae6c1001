"""Judge bounds on the figures of a loop."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scanrig.core.durations import format_duration
from scanrig.simulation.metrics import measure
from scanrig.simulation.trace import Trace
from scanrig.testing.conditions import Scans
from scanrig.testing.temporal import left_out
from scanrig.testing.trial import Trial
from scanrig.testing.verdicts import Verdict, moment


def judge_bounds(name: str, trial: Trial, trace: Trace, window: Scans) -> Verdict:
    """The margin is the share of its bound that the tightest figure leaves."""
    spec, time = trial.expectations[name], trace.time[window]
    assert spec.at_most
    signals = {signal: trace[signal][window] for signal in trial.reads[name]}
    bad = {n: ~np.isfinite(v).reshape(len(time), -1).all(axis=1) for n, v in signals.items()}
    blind = np.flatnonzero(np.any(list(bad.values()), axis=0))
    if blind.size and not spec.skip_bad:
        culprit, at = next(n for n in bad if np.take(bad[n], blind[0])), float(time[blind[0]])
        message = f"{culprit} is bad at {moment(at)}; if that is meant, add skip_bad = true"
        return Verdict("failed", message, at)
    if blind.size == time.size:
        return Verdict("failed", "never evaluated: its data was bad throughout")
    upsets = [event.time for event in trace.events if event.kind == "plant"]
    figures = measure(trial.loops[name], trial.project.spec.tags, time, signals, upsets)
    kept, broken, times, margins = [], [], [], []
    for figure, bound in spec.at_most.given.items():
        value = figures[figure]
        if value is not None:
            margins.append((bound - value) / (bound or 1.0))
        if value is not None and value <= bound:
            kept.append(f"{figure} {_spell(figure, value)} ≤ {_spell(figure, bound)}")
            continue
        message, when = _breach(figure, bound, figures)
        broken.append(message)
        times += [] if when is None else [when]
    margin = min(margins) if len(margins) == len(spec.at_most.given) else None
    if broken:
        return Verdict("failed", "; ".join(broken), min(times, default=None), margin)
    return Verdict("passed", ", ".join(kept) + left_out(blind.size), None, margin)


def _breach(figure: str, bound: float, figures: Mapping[str, Any]) -> tuple[str, float | None]:
    """What is wrong, and for a figure of the steps the time of the first step that is to blame."""
    value, where, time = figures[figure], "", None
    if figure in ("overshoot", "settling"):
        if not figures["steps"]:
            return f"{figure} was never evaluated: the setpoint made no step", None
        step = next(it for it in figures["steps"] if it[figure] is None or it[figure] > bound)
        value, time = step[figure], step["time"]
        where = f" after the step to {step['setpoint']:g} at {moment(time)}"
    if value is None:
        return f"never settled{where}", time
    return f"{figure} is {_spell(figure, value)}{where}, above {_spell(figure, bound)}", time


def _spell(figure: str, value: float) -> str:
    return format_duration(value) if figure == "settling" else f"{value:.5g}"

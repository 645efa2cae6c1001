"""The figures by which a control loop is judged."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from scanrig.core.durations import TOLERANCE
from scanrig.core.schema.scenario import LoopSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Vector

DEFAULT_BAND = 0.02


def measure(
    loop: LoopSpec,
    tags: Mapping[str, TagSpec],
    time: Vector,
    signals: Mapping[str, Vector],
    upsets: Sequence[float],
) -> dict[str, Any]:
    """A loop's figures. One that cannot be told is None. `upsets` are the disturbances' times."""
    setpoint = signals[loop.setpoint] if isinstance(loop.setpoint, str) else loop.setpoint
    wanted = np.broadcast_to(setpoint, time.shape)
    error = wanted - signals[loop.measurement]
    judged = time >= loop.start - TOLERANCE
    known = judged & np.isfinite(error)
    size, when = np.abs(error[known]), time[known]
    steps = list(_steps(when, wanted[known], error[known], loop.band, upsets))
    settled = [step["settling"] for step in steps]
    return {
        "rms": float(np.sqrt(np.mean(size**2))) if size.size else None,
        "iae": float(np.trapezoid(size, when)) if size.size else None,
        "max_error": float(size.max()) if size.size else None,
        "overshoot": max((step["overshoot"] for step in steps), default=None),
        "settling": max(settled) if settled and None not in settled else None,
        "switches": _switches([signals[v][judged] for v in loop.valves]) if loop.valves else None,
        "travel": _travel(signals[loop.output][judged], tags.get(loop.output))
        if loop.output
        else None,
        "steps": steps,
    }


def _steps(
    time: Vector, wanted: Vector, error: Vector, band: float | None, upsets: Sequence[float]
) -> Iterator[dict[str, Any]]:
    """A step is a jump of the setpoint, or a start away from it.

    Its response is judged until the setpoint moves again or the plant is next disturbed.
    """
    if len(time) < 2:
        return
    moved = np.flatnonzero(np.diff(wanted)) + 1
    starts, ends = np.r_[0, moved], np.r_[moved, len(time)]
    lengths = ends - starts
    jumps = (lengths > 1) & np.r_[band is not None and abs(error[0]) > band, lengths[:-1] > 1]
    for start, end in zip(starts[jumps], ends[jumps], strict=True):
        upset = min((at for at in upsets if at > time[start]), default=np.inf)
        response = error[start : min(end, np.searchsorted(time, upset))]
        size = float(wanted[start] - wanted[start - 1] if start else error[0])
        outside = np.flatnonzero(np.abs(response) > (band or DEFAULT_BAND * abs(size)))
        inside_from = outside[-1] + 1 if outside.size else 0
        settled = inside_from < len(response)
        yield {
            "time": float(time[start]),
            "setpoint": float(wanted[start]),
            "overshoot": max(0.0, float(np.max(-np.sign(response[0] or size) * response))),
            "settling": float(time[start + inside_from] - time[start]) if settled else None,
        }


def _switches(valves: Sequence[Vector]) -> int:
    """A pause with all valves shut is no switch; the next valve to open may be."""
    is_open = np.array(valves) > 0.5
    return int(np.count_nonzero(np.diff(is_open.argmax(axis=0)[is_open.any(axis=0)])))


def _travel(position: Vector, tag: TagSpec | None) -> float:
    """In full strokes where the tag has a range, else in its own unit."""
    low, high = tag.range if tag and tag.range else (0.0, 1.0)
    return float(np.nansum(np.abs(np.diff(position, axis=0))) / (high - low))

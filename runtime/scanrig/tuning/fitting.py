"""Least-squares fits. The gain and the baseline are linear, so only the dynamics are searched."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.optimize import least_squares

from scanrig.core.values import Vector
from scanrig.tuning.record import Record
from scanrig.tuning.response import Dynamics, Kind, Moves

Baseline = Literal["steady", "settling", "drifting"]
"""What the output would have done had the input never moved."""

SEARCH_SAMPLES = 1200
_DAMPINGS = (0.02, 100.0)
_LARGEST_MOVES = 10


@dataclass(frozen=True)
class Fit:
    """A model, and how it matches a record."""

    dynamics: Dynamics
    gain: float
    level: float
    """The output at rest, at the input's first value."""
    drift: float
    """Of the output, per second."""
    residual: Vector
    """The record less the model."""

    @cached_property
    def rms(self) -> float:
        """The root of the mean squared residual."""
        return math.sqrt(np.mean(self.residual**2))

    @cached_property
    def independent_samples(self) -> float:
        """How many samples the residual is worth, since one that wanders repeats itself."""
        count = len(self.residual)
        likeness = _correlation(self.residual, self.residual)[:count]
        if not likeness[0]:
            return count
        until = int(np.argmax(likeness <= 0))
        return count / max(float(2 * likeness[:until].sum() / likeness[0] - 1), 1.0)


def project(record: Record, dynamics: Dynamics, baseline: Baseline) -> Fit:
    """The best gain and baseline for given dynamics."""
    columns = np.array(
        [dynamics.response(record.moves, record.time), *_free(record, dynamics, baseline)]
    )
    weights, residual = _regress(columns, record.output)
    drift = weights[2] if baseline == "drifting" else 0.0
    return Fit(dynamics, float(weights[0]), float(weights[1]), float(drift), residual)


def residual_without_input(record: Record, dynamics: Dynamics, baseline: Baseline) -> Vector:
    """What is left if the baseline and a trend alone have to explain the output."""
    columns = np.array([*_free(record, dynamics, baseline), record.time])
    return _regress(columns, record.output)[1]


def surprise(residual: Vector) -> float:
    """The variance of the part of a residual that its own past does not foretell."""
    pasts = np.lib.stride_tricks.sliding_window_view(residual, min(len(residual) // 20, 5) + 2)
    return float(np.mean(_regress(pasts[:, :-1].T, pasts[:, -1])[1] ** 2))


def search(record: Record, baseline: Baseline, delays: Vector) -> dict[Kind, Fit]:
    """The best fit of each kind. A grid comes first, since dead time has many local minima."""
    fits: dict[Kind, Fit] = {}
    for kind in ("first_order", "integrating"):
        starts = _best_of_grid(record, kind, baseline, delays)
        fits[kind] = _best(record, starts, baseline)
    first = fits["first_order"].dynamics
    lag, delay = first.lag, first.dead_time
    starts = [
        Dynamics("second_order", lag / 100, delay, 50.0),
        Dynamics("second_order", (lag + delay / 2) / 2.4, delay / 2, 1.2),
        Dynamics("second_order", max(lag, delay / 2), delay / 2, 0.4),
        *_best_of_grid(record, "second_order", baseline, delays)[:2],
    ]
    fits["second_order"] = _best(record, starts, baseline)
    return fits


def refine(record: Record, start: Dynamics, baseline: Baseline, most: int = 40) -> Fit:
    """The nearest minimum, within so many steps."""
    interval, spread = record.interval, float(record.output.std())
    unit = max(interval, min(start.lag, record.watched) / 10, start.dead_time / 10)
    count = 3 if start.kind == "second_order" else 2

    def dynamics(x: Vector) -> Dynamics:
        damping = math.exp(x[2]) if count == 3 else 1.0
        return Dynamics(start.kind, interval * math.exp(x[0]), float(x[1] - 1) * unit, damping)

    def errors(x: Vector) -> Vector:
        return project(record, dynamics(x), baseline).residual / spread

    # The dead time counts from 1, as the solver sizes its first step by the starting point.
    longest = record.watched * (1 if start.kind == "integrating" else 100)
    low = np.array([math.log(0.01), 1, math.log(_DAMPINGS[0])])
    high = np.array(
        [math.log(longest / interval), 1 + record.watched / unit, math.log(_DAMPINGS[1])]
    )
    first = [math.log(start.lag / interval), 1 + start.dead_time / unit, math.log(start.damping)]
    found = least_squares(
        errors,
        np.clip(first, low + 1e-3, high - 1e-3)[:count],
        bounds=(low[:count], high[:count]),
        ftol=1e-7,
        max_nfev=most,
    )
    return project(record, dynamics(found.x), baseline)


def likely_delays(record: Record) -> Vector:
    """Dead times to try: a wide spread, and those at which the output echoes the input."""
    count = min(math.ceil(record.time[-1] / record.interval) + 1, 2**18)
    even = np.linspace(0, record.time[-1], count)
    moved, measured = record.moves.level(even), np.interp(even, record.time, record.output)
    echoes = []
    for cause, effect in ((moved, measured), (np.diff(moved), np.diff(measured))):
        likeness = _correlation(cause - cause.mean(), effect - effect.mean())
        peak = int(np.abs(likeness[: len(cause)]).argmax())
        echoes += [even[max(peak - back, 0)] for back in (0, 1, 3)]
    wide = np.geomspace(record.interval / 2, 0.8 * record.watched, 32)
    return np.unique([0.0, *wide, *echoes])


def thinned(record: Record) -> Record:
    """A stand-in for a long record, that keeps its detail just after the largest moves."""
    time, moves = record.time, record.moves
    largest = np.argsort(-np.abs(moves.size), kind="stable")
    if len(time) > SEARCH_SAMPLES:
        starts = np.searchsorted(time, moves.time[largest[:_LARGEST_MOVES]])
        after = np.geomspace(1, len(time), SEARCH_SAMPLES // 2 // len(starts)).astype(int)
        even = np.linspace(0, len(time) - 1, SEARCH_SAMPLES // 2).astype(int)
        kept = np.union1d(even, np.minimum(np.add.outer(starts, after), len(time) - 1))
        record = replace(record, time=time[kept], output=record.output[kept])
    if len(moves.time) > 8 * SEARCH_SAMPLES:
        even = np.linspace(0, len(moves.time) - 1, 4 * SEARCH_SAMPLES).astype(int)
        edges = np.unique(moves.time[np.append(even, largest[: 4 * SEARCH_SAMPLES])])
        means = np.diff(moves.area(edges)) / np.diff(edges)
        sizes = np.diff(means, prepend=0.0, append=moves.size.sum())
        record = replace(record, moves=Moves(edges, sizes))
    return record


def _best(record: Record, starts: list[Dynamics], baseline: Baseline) -> Fit:
    rough = min((refine(record, start, baseline, 8) for start in starts), key=lambda fit: fit.rms)
    return refine(record, rough.dynamics, baseline)


def _best_of_grid(record: Record, kind: Kind, baseline: Baseline, delays: Vector) -> list[Dynamics]:
    """Three starting points, each with another lag."""
    is_second = kind == "second_order"
    longest = record.watched * (3 if kind == "first_order" else 0.2)
    count = {"first_order": 12, "integrating": 4, "second_order": 24}[kind]
    scored = []
    for lag in np.geomspace(record.interval / 2, longest, count):
        dynamics = Dynamics(kind, float(lag), 0.0, 0.25 if is_second else 1.0)
        free = np.linalg.qr(np.transpose(_free(record, dynamics, baseline)))[0]
        responses = dynamics.response(record.moves, record.time - delays[:, None])
        responses = responses - responses @ free @ free.T
        output = record.output - record.output @ free @ free.T
        explained = (responses @ output) ** 2 / ((responses**2).sum(axis=1) + 1e-300)
        best = replace(dynamics, dead_time=float(delays[explained.argmax()]))
        scored.append((output @ output - explained.max(), best))
    return [dynamics for _, dynamics in sorted(scored, key=lambda pair: pair[0])[:3]]


def _free(record: Record, dynamics: Dynamics, baseline: Baseline) -> list[Vector]:
    """The shapes that the baseline is made of."""
    shapes = [np.ones_like(record.time)]
    if baseline == "drifting":
        shapes.append(record.time)
    elif baseline == "settling":
        modes = [np.exp((record.time[0] - record.time) / lag) for lag in dynamics.lags]
        shapes += [modes[0].real, modes[0].imag] if dynamics.lags[0].imag else modes
    return shapes


def _regress(columns: Vector, output: Vector) -> tuple[Vector, Vector]:
    sizes = np.abs(columns).max(axis=1)
    sizes[sizes == 0] = 1.0
    weights = np.linalg.lstsq(columns.T / sizes, output, rcond=1e-10)[0] / sizes
    return weights, output - weights @ columns


def _correlation(cause: Vector, effect: Vector) -> Vector:
    """By the number of samples that the effect comes later."""
    length = next_fast_len(2 * len(cause), real=True)
    return np.asarray(irfft(rfft(cause, length).conj() * rfft(effect, length), length))

"""Choose the model that a record supports, say how far to trust it, and tune for it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from scanrig.core.durations import format_duration
from scanrig.core.errors import InputError
from scanrig.tuning import fitting
from scanrig.tuning.fitting import Baseline, Fit
from scanrig.tuning.imc import PACES, Setting, tune_for
from scanrig.tuning.record import Record
from scanrig.tuning.response import Kind

# The drop in the squared error, in variances of the residual, that chance is not credited with.
# It is far above the textbook's, as the search tries many dead times on the same noise.
_CONVINCING = 30.0
_OSCILLATES_BELOW = 0.7
_CLOSE_FIT, _POOR_FIT = 0.03, 0.15


@dataclass(frozen=True)
class Analysis:
    """All that `tune` finds."""

    record: Record
    fits: Mapping[Kind, Fit]
    best: Fit
    settings: Mapping[str, Setting]
    """By pace, and "derivative" where a second lag makes that worth offering."""
    warnings: list[str]

    @property
    def input_at_rest(self) -> float:
        """The first input, or the one that holds an integrating process level."""
        integrates = self.best.dynamics.kind == "integrating"
        return self.record.first_input - (self.best.drift / self.best.gain if integrates else 0.0)


def analyse(record: Record) -> Analysis:
    """Fit and tune, or raise `InputError` if the output does not follow the input."""
    baseline, fits = _fit(record)
    best = _choose(record, fits)
    if not _responds(record, best, fits["first_order"], baseline):
        raise InputError(
            f"{record.path}: the output, {record.output_name}, shows no response to the input, "
            f"{record.input_name}, that stands out from its noise and drift; check the columns, "
            "or make larger moves, both up and down, after a longer rest"
        )
    first, dynamics, period = fits["first_order"], best.dynamics, record.interval
    is_second = dynamics.kind == "second_order"
    if dynamics.kind == "integrating":
        # It has no time of its own, so take how long the test's moves took to cover its range.
        moved = np.ptp(np.append(0.0, np.cumsum(record.moves.size)))
        basis, own_time = best, float(np.ptp(record.output) / (abs(best.gain) * moved))
    elif is_second and (dynamics.damping < _OSCILLATES_BELOW or first.gain * best.gain <= 0):
        basis, own_time = best, 4 * dynamics.lag
    else:
        basis, own_time = first, first.dynamics.lag
    settings = {pace: tune_for(basis, best, period, own_time, pace) for pace in PACES}
    if is_second and basis is first:
        settings["derivative"] = tune_for(best, best, period, 4 * dynamics.lag, "normal")
    return Analysis(record, fits, best, settings, list(_doubts(record, best, baseline)))


def _fit(record: Record) -> tuple[Baseline, dict[Kind, Fit]]:
    """A test is taken to start from rest, unless the record speaks clearly against that."""
    sketch, delays = fitting.thinned(record), fitting.likely_delays(record)
    baseline: Baseline = "steady"
    fits = fitting.search(sketch, baseline, delays)
    for other in ("settling", "drifting"):
        so_far = _choose(sketch, fits)
        if so_far.independent_samples > 0.7 * len(sketch.time):
            break  # Only noise is left.
        tried = fitting.search(sketch, other, delays)
        rival = _choose(sketch, tried)
        # A baseline that only soaks up part of a disturbance would bend the model to the rest.
        if _beats(sketch, rival, so_far.rms, 0.8) and _misfit(sketch, rival) < _CLOSE_FIT:
            baseline, fits = other, tried
    if sketch is not record:
        fits = {k: fitting.refine(record, fit.dynamics, baseline, 10) for k, fit in fits.items()}
    return baseline, fits


def _choose(record: Record, fits: Mapping[Kind, Fit]) -> Fit:
    best, second, integrating = fits["first_order"], fits["second_order"], fits["integrating"]
    # One swing of a slow oscillation can imitate almost any disturbance.
    is_seen = not second.dynamics.lags[0].imag or record.watched > 4 * np.pi * second.dynamics.lag
    if _beats(record, second, best.rms, 0.95) and (is_seen or _misfit(record, second) < _CLOSE_FIT):
        best = second
    # A lag far longer than the test is an integrator, as far as the test can tell.
    is_endless = abs(best.dynamics.lags[0]) > 10 * record.watched
    return integrating if is_endless or not _beats(record, best, integrating.rms) else best


def _responds(record: Record, fit: Fit, first: Fit, baseline: Baseline) -> bool:
    """Whether the input explains the output better than its baseline and a trend do."""
    rivals = (fitting.residual_without_input(record, it.dynamics, baseline) for it in (fit, first))
    without = min(rivals, key=lambda residual: float(residual.std()))
    if _beats(record, fit, float(without.std()), 0.25):
        return True
    # An output that wanders by itself often looks like a response, but not from sample to sample.
    enough = 1 + _CONVINCING / (len(without) - 4)
    return fitting.surprise(without) > enough * fitting.surprise(fit.residual)


def _misfit(record: Record, fit: Fit) -> float:
    """The error that wanders, as a share of the response. Noise between samples averages out."""
    noise = np.mean(np.diff(fit.residual) ** 2) / 2
    wandering = max(fit.rms**2 - noise * (1 + 3 / len(record.time) ** 0.5), 0.0)
    return float(np.sqrt(wandering)) / _swing(record, fit)


def _swing(record: Record, fit: Fit) -> float:
    """The spread of the part of the output that the input causes."""
    caused = fit.gain * fit.dynamics.response(record.moves, record.time)
    # More than the output's own is a response and a baseline that cancel each other.
    return float(min(caused.std(), record.output.std())) + 1e-300


def _beats(record: Record, fit: Fit, rms: float, share: float = 1.0) -> bool:
    """Whether a fit leaves less than a share of this error, and by more than chance."""
    # Below this the errors are those of the solver and of the file's rounding.
    own = max(fit.rms, 1e-4 * float(record.output.std()))
    count = fit.independent_samples * (1 - 4 / len(record.time))
    return own < share * rms and ((rms / own) ** 2 - 1) * count > _CONVINCING


def _doubts(record: Record, best: Fit, baseline: Baseline) -> Iterator[str]:
    dynamics = best.dynamics
    slowest = dynamics.denominator[-2]
    if dynamics.kind == "integrating":
        yield (
            "The output does not level off, so it is tuned as an integrating process, and the "
            "gain and lag of the other fits mean little. If it does level off, record for longer."
        )
    elif record.watched < dynamics.dead_time + 2 * slowest:
        enough = format_duration(float(f"{dynamics.dead_time + 4 * slowest:.2g}"))
        yield f"The test ends early, so gain and lag are uncertain. Record {enough} after a move."
    elif max(slowest, dynamics.lag) < 2 * record.interval:
        yield "The lag is under two samples long, so it is uncertain. Log more often."
    if baseline == "settling":
        yield "The output was not at rest when the record began. The fits allow for that."
    elif baseline == "drifting" and dynamics.kind != "integrating":
        yield f"The output drifts by {best.drift * 3600:.3g} an hour. The fits allow for that."
    if (misfit := _misfit(record, best)) > _POOR_FIT:
        yield (
            f"The model misses {misfit:.0%} of the response, beyond noise. Something else moved "
            "the output, or the process is far from linear. Look at --plot before you use this."
        )
    if best.rms > _swing(record, best):
        yield "The noise is larger than the response, so the fit is rough. Make larger moves."

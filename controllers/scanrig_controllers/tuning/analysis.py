"""Choose the model that a record supports, say how far to trust it, and tune for it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from scanrig import InputError
from scanrig.core.durations import format_duration
from scanrig_controllers.tuning import fitting
from scanrig_controllers.tuning.fitting import Baseline, Fit
from scanrig_controllers.tuning.imc import PACES, Setting, tune_for
from scanrig_controllers.tuning.record import Record
from scanrig_controllers.tuning.response import Kind

# The drop in the squared error, in variances of the residual, that chance is not credited with.
# It is far above the textbook's, as the search tries many dead times on the same noise.
_CONVINCING = 30.0
_OSCILLATES_BELOW = 0.7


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
    unexplained = fitting.rms_without_input(record, best.dynamics, baseline)
    if not _beats(record, best, unexplained):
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
        settings["derivative"] = tune_for(best, best, period, own_time, "normal")
    return Analysis(record, fits, best, settings, list(_doubts(record, best, baseline)))


def _fit(record: Record) -> tuple[Baseline, dict[Kind, Fit]]:
    """A test is taken to start from rest, unless the record speaks clearly against that."""
    sketch, delays = fitting.thinned(record), fitting.likely_delays(record)
    baseline: Baseline = "steady"
    fits = fitting.search(sketch, baseline, delays)
    for other in ("drifting", "settling"):
        so_far = min(fits.values(), key=lambda fit: fit.rms)
        if so_far.independent_samples > 0.7 * len(sketch.time):
            break  # Only noise is left.
        tried = fitting.search(sketch, other, delays)
        if _beats(sketch, min(tried.values(), key=lambda fit: fit.rms), so_far.rms, 0.8):
            baseline, fits = other, tried
    if sketch is not record:
        fits = {k: fitting.refine(record, fit.dynamics, baseline, 10) for k, fit in fits.items()}
    return baseline, fits


def _choose(record: Record, fits: Mapping[Kind, Fit]) -> Fit:
    best, second, integrating = fits["first_order"], fits["second_order"], fits["integrating"]
    if _beats(record, second, best.rms, 0.95):
        best = second
    # A lag far longer than the test is an integrator, as far as the test can tell.
    is_endless = abs(best.dynamics.lags[0]) > 10 * record.watched
    return integrating if is_endless or not _beats(record, best, integrating.rms) else best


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
    # Noise from one sample to the next averages out. What wanders does not.
    noise = np.mean(np.diff(best.residual) ** 2) / 2
    misfit = np.sqrt(max(best.rms**2 - noise, 0.0)) / np.std(record.output - best.residual)
    if misfit > 0.15:
        yield (
            f"The model misses {misfit:.0%} of the response, beyond noise. Something else moved "
            "the output, or the process is far from linear. Look at --plot before you use this."
        )
    if best.rms > np.std(record.output - best.residual):
        yield "The noise is larger than the response, so the fit is rough. Make larger moves."

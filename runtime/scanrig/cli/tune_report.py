"""An analysis as JSON, and as text with lines to paste into a project file."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from scanrig.cli.terminal import aligned
from scanrig.core.durations import format_duration
from scanrig.tuning.analysis import Analysis
from scanrig.tuning.fitting import Fit
from scanrig.tuning.imc import Setting

_PACES = {"faster": "Faster", "calmer": "Calmer", "derivative": "With derivative action"}


def figures(analysis: Analysis) -> dict[str, Any]:
    """Times are in seconds. The first-order fit is at the top level."""
    fits, record = analysis.fits, analysis.record
    second = fits["second_order"]
    return {
        **_figures_of(fits["first_order"]),
        "second_order": _figures_of(second) | {"damping": second.dynamics.damping},
        "integrating": _figures_of(fits["integrating"]),
        "model": analysis.best.dynamics.kind,
        "samples": len(record.time),
        "interval": record.interval,
        "settings": {
            pace: {"closed_loop_time": it.closed_loop_time, "params": _pid(analysis, it)}
            for pace, it in analysis.settings.items()
        },
        "plant": _plant(analysis),
        "notes": list(record.notes),
        "warnings": analysis.warnings,
    }


def lines(analysis: Analysis) -> Iterator[str]:
    """The fits, the doubts, and then the lines for the project file."""
    record, best = analysis.record, analysis.best
    yield (
        f"{record.path.name}: from {record.input_name} to {record.output_name}, "
        f"{len(record.time):,} samples over {format_duration(_rounded(record.time[-1]))}"
    )
    yield ""
    rows = [["Model", "Gain", "Lag", "Dead time", "RMS error", ""]]
    for fit in shown_fits(analysis):
        dynamics = fit.dynamics
        gain = f"{fit.gain:.4g}" + ("/s" if dynamics.kind == "integrating" else "")
        if dynamics.lags[0].imag:
            lags = f"{_time(analysis, dynamics.lag)}, damping {dynamics.damping:.2f}"
        else:
            lags = " and ".join(_time(analysis, lag.real) for lag in dynamics.lags)
        dead_time, mark = _time(analysis, dynamics.dead_time), "chosen" if fit is best else ""
        rows.append([title(fit), gain, lags, dead_time, f"{fit.rms:.3g}", mark])
    yield from aligned(rows)
    yield ""
    remarks = [f"Note: {note}" for note in record.notes]
    remarks += [f"Warning: {warning}" for warning in analysis.warnings]
    for remark in remarks:
        yield from textwrap.wrap(remark, 100, subsequent_indent="  ")
    if remarks:
        yield ""
    for pace, setting in analysis.settings.items():
        aim = f"closed-loop time {_time(analysis, setting.closed_loop_time)}"
        if pace == "normal":
            period = format_duration(_rounded(record.interval, 2))
            yield f'# For a block of type "pid" that scans every {period} or faster. IMC, {aim}:'
            yield _params(_pid(analysis, setting))
        else:
            yield f"# {_PACES[pace]}, {aim}:"
            yield f"# {_params(_pid(analysis, setting))}"
    yield ""
    yield '# For a plant of type "transfer_function":'
    yield _params(_plant(analysis))


def shown_fits(analysis: Analysis) -> list[Fit]:
    """The first and second order, and the integrator if it was chosen."""
    fits = [analysis.fits["first_order"], analysis.fits["second_order"]]
    return [*fits, analysis.best] if analysis.best.dynamics.kind == "integrating" else fits


def title(fit: Fit) -> str:
    """The name of a fit's kind."""
    return fit.dynamics.kind.replace("_", " ").capitalize()


def _figures_of(fit: Fit) -> dict[str, float]:
    lag, dead_time = fit.dynamics.lag, fit.dynamics.dead_time
    return {"gain": fit.gain, "time_constant": lag, "dead_time": dead_time, "rms": fit.rms}


def _pid(analysis: Analysis, setting: Setting) -> dict[str, Any]:
    params: dict[str, Any] = {"kp": _rounded(setting.kp), "ti": _duration(setting.ti)}
    if setting.td:
        params["td"] = _duration(setting.td)
    if setting.setpoint_weight != 1:
        params["setpoint_weight"] = setting.setpoint_weight
    params["action"] = "reverse" if analysis.best.gain > 0 else "direct"
    if analysis.input_at_rest:
        params["bias"] = _rounded(analysis.input_at_rest, 6)
    return params


def _plant(analysis: Analysis) -> dict[str, Any]:
    best, dynamics = analysis.best, analysis.best.dynamics
    params: dict[str, Any] = {"gain": _rounded(best.gain, 4)}
    if dynamics.kind == "integrating" or dynamics.lags[0].imag:
        params["denominator"] = [_rounded(it, 4) for it in dynamics.denominator]
    else:
        params["lags"] = [_duration(lag.real) for lag in dynamics.lags]
    params["dead_time"] = _time(analysis, dynamics.dead_time)
    if analysis.input_at_rest:
        params["input_at_rest"] = _rounded(analysis.input_at_rest, 6)
    return params | {"output_at_rest": _rounded(best.level, 6)}


def _params(params: Mapping[str, Any]) -> str:
    # Numbers, plain text and lists of them are spelt alike in JSON and TOML.
    pairs = ", ".join(f"{key} = {json.dumps(value)}" for key, value in params.items())
    return f"params = {{ {pairs} }}"


def _time(analysis: Analysis, seconds: float) -> str:
    """A time far below the sampling is the solver's way of saying zero."""
    return _duration(seconds if seconds > analysis.record.interval / 200 else 0.0)


def _duration(seconds: float) -> str:
    return f"{_rounded(seconds):g}s"


def _rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")

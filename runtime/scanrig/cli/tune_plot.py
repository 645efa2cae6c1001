"""A record with its fits, what they miss, and the input."""

import numpy as np
from matplotlib.figure import Figure

from scanrig.cli.terminal import printable
from scanrig.cli.tune_report import shown_fits, title
from scanrig.files.figures import new_figure
from scanrig.tuning.analysis import Analysis

_MOST_POINTS = 20_000


def draw(analysis: Analysis) -> Figure:
    """Three panels over one time axis."""
    record = analysis.record
    figure, axes = new_figure(3)
    output, missed, moved = axes.flat
    some = slice(None, None, len(record.time) // _MOST_POINTS + 1)
    time = record.time[some]
    output.plot(time, record.output[some], ".", color="0.6", markersize=3, label="Recorded")
    for fit in shown_fits(analysis):
        label = f"{title(fit)}, RMS error {fit.rms:.3g}"
        output.plot(time, (record.output - fit.residual)[some], label=label)
        missed.plot(time, fit.residual[some], linewidth=0.7)
    edges = record.moves.time[:: len(record.moves.time) // _MOST_POINTS + 1]
    edges = np.sort([0.0, *edges, record.time[-1]])
    moved.step(edges, record.first_input + record.moves.level(edges), "k", where="post")
    output.set(title=printable(record.path.name), ylabel=printable(record.output_name.strip('"')))
    output.legend()
    missed.set(ylabel="Recorded − model")
    moved.set(xlabel="Time, s", ylabel=printable(record.input_name.strip('"')))
    for panel in (output, missed):
        panel.sharex(moved)
    return figure

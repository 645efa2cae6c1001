"""The look that all plots share, and saving them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from scanrig.core.errors import InputError

SUFFIXES = (".png", ".svg", ".pdf")
_MOST_NAMED_TICKS = 10

# A $ in a user's name or unit must not start a formula.
matplotlib.rcParams.update({"text.parse_math": False, "font.size": 9, "lines.linewidth": 1.1})


def check_suffix(path: Path) -> None:
    """Refuse a kind of file that cannot be drawn. Call it before the work, not after."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a plot's name ends in {', '.join(SUFFIXES)}")


def new_figure(rows: int = 1, columns: int = 1) -> tuple[Figure, Any]:
    """A figure, and its axes as an array of rows and columns."""
    height = 0.6 + (2.1 if columns == 1 and rows > 1 else 3.8) * rows
    figure = Figure(figsize=(max(10, 4.4 * columns), height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.grid(alpha=0.3)
    return figure, axes


def name_the_ticks(axes: Any, states: Sequence[str]) -> None:
    """Mark a panel's vertical axis with the names of states. Of many, only some are marked."""
    stride = -(-len(states) // _MOST_NAMED_TICKS)
    axes.set_yticks(range(0, len(states), stride), states[::stride])
    axes.set_ylim(-0.5, len(states) - 0.5)


def save(figure: Figure, path: Path) -> None:
    """Write a figure as the kind of file that its name says."""
    check_suffix(path)
    try:
        figure.savefig(path, dpi=100)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None

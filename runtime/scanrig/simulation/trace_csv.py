"""A trace as CSV: one row for each scan."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from scanrig.core.errors import InputError
from scanrig.core.names import plant_port, split
from scanrig.core.schema.project import ProjectSpec
from scanrig.simulation.trace import Trace

_ROWS_AT_ONCE = 2000


def write_csv(trace: Trace, project: ProjectSpec, path: Path) -> None:
    """`time`, every tag, the sequences' signals, and the plant's true values.

    Bools are 0 or 1, and bad values `nan`.
    """
    more = (name for name in trace if plant_port(name) or split(name)[0] in project.sequences)
    names = [*project.tags, *more]
    header = ["time"]
    for name in names:
        shape = trace[name].shape
        header += [f"{name}[{index}]" for index in range(shape[1])] if shape[1:] else [name]
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            file.write(",".join(header) + "\n")
            file.writelines(_lines(trace, names))
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def _lines(trace: Trace, names: list[str]) -> Iterator[str]:
    columns = [trace.time, *(trace[name] for name in names)]
    for first in range(0, len(trace.time), _ROWS_AT_ONCE):
        rows = np.column_stack([column[first : first + _ROWS_AT_ONCE] for column in columns])
        for row in rows.tolist():
            yield (",".join(map(repr, row)) + ",").replace(".0,", ",")[:-1] + "\n"

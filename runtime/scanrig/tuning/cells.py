"""A column of logged values, with NaN wherever the logger had none."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from scanrig.core.values import Vector
from scanrig.files.sheets.numbers import GAPS
from scanrig.files.sheets.reading import Row, Sheet

DIGIT = re.compile(r"\d")

_STATES = dict.fromkeys(("on", "true", "open", "yes", "wahr", "ein"), 1.0)
_STATES |= dict.fromkeys(("off", "false", "closed", "no", "falsch", "aus"), 0.0)
_WITH_UNIT = re.compile(r"(.*\d)\s*((?![eE]$)(?:[%°]|[^\W\d])[^\d]{0,9})")
_NO_VALUE_CODES = [999, 999.9, 999.99, 9999, 9999.9, 99999, 3276.7, 3276.8, 32767, 32768, 65535]
_NO_VALUE_CODES += [2**31 - 1, 2**31]
# Instruments write 9.9e37 or the largest float for an overload.
_OVERLOAD = 1e30


def read_values(sheet: Sheet, rows: Sequence[Row], column: int, notes: list[str]) -> Vector:
    """Numbers, with or without a unit, and on or off. A word such as "Bad" is a gap."""
    values, words, unit = np.full(len(rows), math.nan), [], None
    for at, row in enumerate(rows):
        cell = row.cell(column)
        if cell[-1:].isdigit():
            values[at] = sheet.number(row, column)
        elif cell.lower() in _STATES:
            values[at] = _STATES[cell.lower()]
        elif len(cell) < 60 and not cell.startswith("#") and (found := _WITH_UNIT.fullmatch(cell)):
            if found[2] != (unit := unit or found[2]):
                raise sheet.error(row, column, f'"{cell}" is not in {unit}, as the others are')
            values[at] = sheet.number(row, column, found[1])
        elif DIGIT.search(cell) and not cell.startswith("#"):
            values[at] = sheet.number(row, column)
        elif cell.lower() not in GAPS:
            words.append(row)
    if np.isnan(values).all():
        raise sheet.error((words or rows)[0], column, "there is no number in this column")
    if words:
        note_left_out(notes, f'text such as "{words[0].cell(column):.20}"', words)
    if (coded := _are_codes(values)).any():
        what = f"a code for no value, such as {values[coded][0]:g}"
        note_left_out(notes, what, [rows[at] for at in np.flatnonzero(coded).tolist()])
        values[coded] = math.nan
    return values


def find_spikes(values: Vector) -> NDArray[np.intp]:
    """Where up to three samples in a row leap by more than all that the others cover."""
    smooth = median_filter(values, 7, mode="mirror")
    away = np.abs(values - smooth)
    return np.flatnonzero(away > max(np.ptp(smooth), 10 * np.quantile(away, 0.9)))


def note_left_out(notes: list[str], what: str, rows: Sequence[Row]) -> None:
    """Tell the user of rows that the fit does not see."""
    more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
    notes.append(f"Left out: {what}, on line {min(row.line for row in rows)}{more}.")


def _are_codes(values: Vector) -> NDArray[np.bool]:
    size = np.abs(values)
    suspect = np.isin(size, _NO_VALUE_CODES)
    others = values[~suspect & (size < _OVERLOAD)]
    # Among few other values, 32767 is more likely a raw output at full scale.
    if len(np.unique(others)) > 5:
        suspect &= np.abs(values - np.median(others)) > 3 * np.ptp(others)
    else:
        suspect &= values < 0
    return suspect | (size >= _OVERLOAD)

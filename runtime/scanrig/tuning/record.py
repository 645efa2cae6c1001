"""A recorded test: the moves of the input and the samples of the output, in order of time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from scanrig.core.durations import LONGEST, format_duration
from scanrig.core.errors import InputError, unknown
from scanrig.core.values import Vector
from scanrig.files.sheets.reading import Row, Sheet, read_sheet
from scanrig.tuning.cells import DIGIT, find_spikes, note_left_out, read_values
from scanrig.tuning.response import Moves
from scanrig.tuning.stamps import FORMATS, HOUR, TimeColumn

MIN_SAMPLES = 10
MAX_ROWS = 1_000_000
SHORTEST_INTERVAL = 1e-6


@dataclass(frozen=True)
class Record:
    """Times are seconds from the first row."""

    path: Path
    input_name: str
    output_name: str
    first_input: float
    moves: Moves
    time: Vector
    output: Vector
    notes: tuple[str, ...] = ()
    """What was assumed or left out in reading."""

    @property
    def interval(self) -> float:
        """The usual time between samples."""
        return float(np.median(np.diff(np.unique(self.time))))

    @property
    def watched(self) -> float:
        """How long the record goes on after the first move."""
        return float(self.time[-1] - self.moves.time[0])


def read_record(
    path: Path,
    time: str | float,
    moved: str,
    measured: str,
    time_format: str | None = None,
    part: str | None = None,
) -> Record:
    """Read a test from a file, or raise `InputError`. A column is given by its name or number.

    Args:
        path: A CSV file or a workbook.
        time: The column of times; for a file that has none, the seconds from row to row.
        moved: The input's column.
        measured: The output's column.
        time_format: One of `FORMATS`, where the file leaves it open.
        part: The sheet or section. By default, the one that has these columns.
    """
    if time_format is not None and time_format not in FORMATS:
        raise InputError(f"--time-format: {unknown('format', time_format, FORMATS)}")

    def find_columns(sheet: Sheet) -> tuple[list[int], list[int]]:
        clock = _time_columns(sheet, time) if isinstance(time, str) else []
        return clock, [sheet.column(moved), sheet.column(measured)]

    sheet = read_sheet(
        path, part=part, suits=lambda it: len(it.rows) >= MIN_SAMPLES and any(find_columns(it))
    )
    if len(sheet.rows) > MAX_ROWS:
        raise InputError(f"{path}: over the limit of {MAX_ROWS:,} rows; cut it down to the test")
    clock, columns = find_columns(sheet)
    if len({*clock, *columns}) < len(clock) + 2:
        raise InputError(f"{path}: --time, --input and --output must be different columns")
    notes: list[str] = []
    rows: list[Row] = []
    untimed: list[Row] = []
    for row in sheet.rows:
        (rows if all(DIGIT.search(row.cell(at)) for at in clock) else untimed).append(row)
    if len(rows) < MIN_SAMPLES:
        have = f"have a time in {_name(sheet, clock[0])}" if clock else "are there"
        raise InputError(f"{path}: {len(rows)} rows {have}, and a fit needs {MIN_SAMPLES}")
    if untimed:
        note_left_out(notes, "a row without a time", untimed)
    times = TimeColumn(sheet, clock, rows, time_format, notes)
    stamps = times.seconds() if isinstance(time, str) else _evenly(rows, time, notes)
    table = np.column_stack([stamps, *(read_values(sheet, rows, at, notes) for at in columns)])
    order = _in_order(table, times)
    seconds, inputs, outputs = table[order].T
    seconds = _spread(seconds - seconds[0], outputs, notes)

    input_name, output_name = (_name(sheet, at) for at in columns)
    given = np.isfinite(inputs)
    sizes = np.diff(inputs[given])
    moves = Moves(seconds[given][1:][sizes != 0], sizes[sizes != 0])
    if not sizes.any():
        raise InputError(
            f"{path}: the input never moves: {input_name} is always {inputs[given][0]:g}; "
            "check the column, or record a test that begins before the step"
        )
    known = np.flatnonzero(np.isfinite(outputs))
    if len(spikes := find_spikes(outputs[known])):
        note_left_out(notes, "a spike of the output", [rows[at] for at in order[known[spikes]]])
        known = np.delete(known, spikes)
    _note_gaps(seconds[given], inputs[given], seconds[known], notes)
    first = float(inputs[given][0])
    record = Record(
        path, input_name, output_name, first, moves, seconds[known], outputs[known], tuple(notes)
    )
    _check(record)
    return record


def _evenly(rows: list[Row], interval: float, notes: list[str]) -> Vector:
    if np.ptp(steps := np.diff([row.line for row in rows])):
        line = rows[int(np.argmax(steps > steps.min()))].line + 1
        notes.append(f"Lines without values, as at line {line}, count as no time.")
    return np.arange(len(rows), dtype=np.float64) * interval


def _time_columns(sheet: Sheet, wanted: str) -> list[int]:
    try:
        return [sheet.column(wanted)]
    except InputError:
        if wanted.count("+") != 1:
            raise
    return [sheet.column(part.strip()) for part in wanted.split("+")]


def _name(sheet: Sheet, column: int) -> str:
    name = sheet.header[column] if column < len(sheet.header) else ""
    return f'"{name:.60}"' if name else f"column {column + 1}"


def _in_order(table: Vector, times: TimeColumn) -> NDArray[np.intp]:
    """The rows by time. Rows out of place are sorted; a clock that was set back is refused."""
    seconds, order = table[:, 0], np.arange(len(table))
    steps = np.diff(seconds)
    if np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0):
        order, steps = order[::-1], -steps[::-1]
    backs = np.flatnonzero(steps < 0) + 1
    if not len(backs):
        return order
    # Exports that overlap repeat their rows exactly.
    _, firsts = np.unique(np.nan_to_num(table[order], nan=np.inf), axis=0, return_index=True)
    is_new = np.isin(np.arange(len(order)), firsts)
    usual = np.median(np.abs(steps))
    for at in backs if len(backs) <= max(3, len(order) / 50) else ():
        before = seconds[order[:at]]
        after = seconds[order[at : at + MIN_SAMPLES][is_new[at : at + MIN_SAMPLES]]]
        if len(after) < MIN_SAMPLES / 2:
            continue
        overlaps = np.count_nonzero((before >= after[0]) & (before <= after[-1])) > len(after) / 3
        is_winter = times.is_clock and abs(steps[at - 1] + HOUR) <= 2 * usual
        if is_winter or (overlaps and (after <= before[-1]).all()):
            fix = (
                "if summer time ended here, export the times in UTC"
                if is_winter
                else "the clock was set or the logger restarted; keep one test in the file"
            )
            message = f"the time goes back by {format_duration(-steps[at - 1])}; {fix}"
            raise times.sheet.error(times.rows[order[at]], times.columns[0], message)
    times.notes.append("Some rows were out of order, and are sorted by time.")
    order = order[is_new]
    return order[np.argsort(seconds[order], kind="stable")]


def _spread(seconds: Vector, outputs: Vector, notes: list[str]) -> Vector:
    """Where the stamps are coarser than the sampling, space the rows of each stamp evenly."""
    stamps, firsts, counts = np.unique(seconds, return_index=True, return_counts=True)
    differ = (np.diff(seconds) == 0) & (np.abs(np.diff(outputs)) > 0)
    if len(stamps) < 3 or np.median(counts) < 2 or differ.sum() < len(stamps) / 5:
        return seconds
    tick = np.median(np.diff(stamps))
    notes.append(f"Rows that share a time are spread evenly over {format_duration(tick)}.")
    room = counts.copy()
    room[[0, -1]] = np.maximum(counts[[0, -1]], np.median(counts))
    # The record began part of the way through its first stamp.
    firsts[0] -= room[0] - counts[0]
    shares = (np.arange(len(seconds)) - np.repeat(firsts, counts)) / np.repeat(room, counts)
    spread: Vector = seconds + shares * np.repeat(
        np.minimum(np.diff(stamps, append=np.inf), tick), counts
    )
    return spread - float(spread[0])


def _note_gaps(given: Vector, inputs: Vector, sampled: Vector, notes: list[str]) -> None:
    pauses = np.diff(sampled)
    if not pauses.any():
        return
    long = 10 * np.median(pauses[pauses > 0])
    if pauses.max() > long:
        at = int(pauses.argmax())
        length, start = format_duration(pauses[at]), format_duration(sampled[at])
        notes.append(f"The longest gap lasts {length}, from {start}.")
    # An input that is logged only when it changes has long pauses, and exact times.
    waits, is_move = np.diff(given), np.diff(inputs) != 0
    if np.median(waits) < long and (hidden := given[1:][is_move & (waits > long)]).size:
        notes.append(
            f"The input moved during a gap. The move is put at {format_duration(hidden[0])}, "
            "the gap's end, so the dead time may come out too short."
        )


def _check(record: Record) -> None:
    after = len(np.unique(record.time[record.time > record.moves.time[0]]))
    if after < MIN_SAMPLES - 2:
        problem = (
            f"only {after} samples of the output, at different times, follow the input's first "
            "move; record for longer, or more often"
        )
    elif not np.ptp(record.output):
        problem = (
            f"the output does not respond: {record.output_name} is always {record.output[0]:g}; "
            "check the column, or make a larger move"
        )
    elif record.time[-1] > LONGEST or record.interval < SHORTEST_INTERVAL:
        problem = (
            f"samples {record.interval:.3g} s apart over {record.time[-1]:.3g} s are beyond the "
            f"limits of {SHORTEST_INTERVAL:g} s and {LONGEST:g} s; give the unit with --time-format"
        )
    elif min(np.ptp(record.output), np.abs(record.moves.size).max()) < 1e-30:
        problem = "the values change by less than 1e-30; log them in a smaller unit"
    else:
        return
    raise InputError(f"{record.path}: {problem}")

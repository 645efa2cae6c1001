"""Work out how a file is laid out: what parts its cells, and where its table begins."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from scanrig.files.sheets.numbers import GAPS, is_number

SAMPLE_ROWS = 400
SPACES = " "
"""The separator of a file whose columns are lined up with blanks."""

# A number, a date or a time begins like this.
_NUMERIC = re.compile(r"[+−-]?[.,]?\d")
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/³].*|[KCFVAWsh]|m[AVs]|sec|min|deg ?[CF]|m?bar|k?Pa|rpm|kW|kg|hh:mm.*|-|"
)


def split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """The number of the line on which each row starts, and its cells. Raises `csv.Error`."""
    if separator == SPACES:
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    for cells in reader:
        yield line, [cell.strip() for cell in cells]
        line = reader.line_num + 1


def find_separator(lines: Sequence[str]) -> str:
    """The separator that gives the most rows of one width."""
    sample = [line for line in lines[:SAMPLE_ROWS] if line.strip()]
    scores = {}
    for separator in ("\t", ";", "|", ",", SPACES):
        rows = []
        with suppress(csv.Error):
            rows = [cells for _, cells in split(sample, separator) if len(cells) > 1]
        alike = max(Counter(map(len, rows)).values(), default=0)
        if separator == SPACES:
            # Text is full of blanks, so they count only between numbers or for want of all else.
            numeric = sum(all(map(is_number, cells)) for cells in rows)
            scores[separator] = alike if 2 * numeric > len(sample) else min(alike, 0.5)
        else:
            # Commas also stand in numbers, so they have to earn every point; ties go to the rest.
            scores[separator] = alike - 0.25 if separator == "," else (alike + len(rows)) / 2
    best = max(scores, key=scores.__getitem__)
    if best != SPACES and scores[best] < len(sample) / 4 and scores[SPACES]:
        return SPACES
    return best


def find_table(rows: Sequence[Sequence[str]]) -> tuple[int | None, int]:
    """Which row is the header, if any, and which is the first of the data."""
    rows = rows[:SAMPLE_ROWS]
    body = rows[len(rows) // 2 :]
    counts = Counter(at for row in body for at, cell in enumerate(row) if _NUMERIC.match(cell))
    columns = [at for at, count in counts.items() if 2 * count > len(body)] or list(counts)
    if not columns:
        filled = [sum(map(bool, row)) for row in rows]
        header = next(at for at, count in enumerate(filled) if 2 * count > max(filled))
        return header, header + 1

    def tally(row: Sequence[str]) -> tuple[int, int]:
        cells = [row[at] for at in columns if at < len(row) and row[at].lower() not in GAPS]
        numbers = sum(bool(_NUMERIC.match(cell)) for cell in cells)
        return numbers, len(cells) - numbers

    tallies = [tally(row) for row in rows]
    data = [numbers > words for numbers, words in tallies]
    # A date or a setting among the title rows may look like data, but two in a row seldom do.
    first = next((at for at in range(len(rows)) if all(data[at : at + 2])), len(rows))
    while first and tallies[first - 1] == (0, 0) and not _is_units(rows[first - 1]):
        first -= 1
    header = first - 1
    # In a table of two columns, one bad cell makes the first row of data half words.
    if header > 0 and tallies[header] == (1, 1) and tallies[header - 1] == (0, 2):
        header, first = header - 1, header
    if header > 0 and _is_units(rows[header]) and _names(tallies[header - 1], columns):
        header -= 1
    return (header if header >= 0 and _names(tallies[header], columns) else None), first


def _names(tally: tuple[int, int], columns: Sequence[int]) -> bool:
    # A title fills one cell. A header fills all, but perhaps for that of a column of row numbers.
    return sum(tally) >= max(len(columns) - 1, min(len(columns), 2))


def _is_units(row: Sequence[str]) -> bool:
    return all(cell.lower() != "n/a" and _UNIT.fullmatch(cell) for cell in row)

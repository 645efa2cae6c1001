"""A column of times, as seconds: counts in any unit, clock times, or dates with times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scanrig.core.errors import InputError
from scanrig.core.values import Vector
from scanrig.files.sheets.reading import Row, Sheet
from scanrig.tuning.dates import ORDERS, day_number, readings

HOUR, DAY = 3600.0, 86400.0
UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": HOUR, "d": DAY}
FORMATS = (*UNITS, *ORDERS, "hh:mm", "mm:ss")

_UNIT_WORDS = {
    "ns": "ns|nanos(?:econds?)?",
    "us": "[uµμ]s(?:ec)?|micros(?:econds?)?",
    "ms": "ms(?:ecs?)?|millis(?:e[ck]\\w*)?",
    "s": "s|secs?|seconds?|secondes|sek|sekunden|segundos",
    "min": "mins?|minut(?:es?|en|os)",
    "h": "h|hrs?|hours?|std|stunden|heures|horas",
    "d": "d|days?|tage|jours",
}
_CLOCK = re.compile(
    r"(?<![0-9])(\d{1,5}):([0-5]?\d)(?::([0-5]?\d|60))?(?:[.,:](\d{1,9}))?(?![0-9:])"
    r"(?: ?([ap])\.? ?m\b\.?)?(?: ?(?:Z|UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?(?![0-9]))?",
    re.IGNORECASE,
)
_PACKED = re.compile(r"((?:19|20)\d{6})[T_ -]?([0-2]\d)([0-5]\d)([0-5]\d)(\.\d+)?Z?")
_DOTTED = re.compile(r"(?<= )(\d\d?)[.-](\d\d)[.-](\d\d)$")
_LONGEST_CELL = 80


@dataclass
class TimeColumn:
    """Reads the times of some rows, from one column or from a date's and a time's."""

    sheet: Sheet
    columns: Sequence[int]
    rows: Sequence[Row]
    told: str | None
    """One of the `FORMATS`, if the user gave one."""
    notes: list[str]
    is_clock: bool = False

    def seconds(self) -> Vector:
        """Each row's time, from any origin. Raises `InputError` where the file leaves it open."""
        cells = [" ".join(row.cell(at) for at in self.columns).strip() for row in self.rows]
        middle = cells[len(cells) // 2]
        self.is_clock = any(_CLOCK.search(_with_colons(cell)) for cell in (cells[0], middle))
        if not self.is_clock and (
            len(self.columns) > 1
            or (not middle.isdecimal() and any(day_number(middle, order) for order in ORDERS))
        ):
            raise self._error(
                len(cells) // 2,
                f'"{middle:.40}" has no time of day; join two columns with --time DATE+TIME',
            )
        if self.told and (self.told in UNITS) == self.is_clock:
            raise self._error(0, f'--time-format {self.told} does not fit "{cells[0]:.40}"')
        return self._stamps(cells) if self.is_clock else self._counts()

    def _counts(self) -> Vector:
        counts: Vector = np.array([self.sheet.number(row, self.columns[0]) for row in self.rows])
        if np.abs(counts).max() > 1e20:
            raise self._error(int(np.abs(counts).argmax()), "this is too large for a time")
        if self.told or (named := self._named_unit()):
            return (counts - float(counts[0])) * UNITS[self.told or named or "s"]
        usual, step = np.median(counts), np.median(np.abs(np.diff(counts)))
        for unit in ("s", "ms", "us", "ns"):
            if 1e9 < usual * UNITS[unit] < 4e9:
                self.notes.append(f"The times are read as Unix time in {unit}.")
                return (counts - float(counts[0])) * UNITS[unit]
        if 30_000 < usual < 70_000 and step < 0.05:
            raise self._error(
                0, "this may be a spreadsheet's count of days; give --time-format d, or s"
            )
        # No count of seconds skips 60 to 99 in every hundred.
        if np.ptp(counts) > 200 and 0 < step < 40 and (counts % 100 < 60).all():
            self.notes.append("The times are read as hhmmss.")
            clock: Vector = counts // 10_000 * HOUR + counts // 100 % 100 * 60 + counts % 100
            return np.unwrap(clock, period=DAY)
        self.notes.append("The times have no unit, and are read as seconds; see --time-format.")
        return counts

    def _title(self) -> str:
        at = self.columns[-1]
        rows = (self.sheet.header, self.sheet.units)
        return " ".join(row[at] for row in rows if at < len(row))

    def _named_unit(self) -> str | None:
        # The last unit named, so that "Time of day (s)" counts seconds.
        title = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", self._title()).lower()
        for word in reversed(re.findall(r"[^\W\d_]+", title.replace("of day", ""))):
            for unit, words in _UNIT_WORDS.items():
                if re.fullmatch(words, word):
                    return unit
        return None

    def _stamps(self, cells: Sequence[str]) -> Vector:
        clock, dates, is_short = np.empty(len(cells)), [], True
        for at, cell in enumerate(cells):
            text = _with_colons(cell)
            if len(cell) > _LONGEST_CELL or not (found := _CLOCK.search(text)):
                # Spreadsheets and databases leave out the time at midnight.
                if not any(day_number(cell, order) for order in ORDERS):
                    raise self._error(at, f'"{cell:.40}" is not a time like the others')
                clock[at] = 0.0
                dates.append(cell)
                continue
            clock[at] = _seconds_of(found)
            is_short = is_short and not (found[3] or found[4] or found[5])
            dates.append(f"{text[: found.start()]} {text[found.end() :]}".strip())
        if any(map(str.isdigit, "".join(set(dates)))):
            return clock + DAY * self._days(dates, clock)
        if is_short and self._counts_minutes(clock, cells[0]):
            clock /= 60
        # A clock that starts again shows its period by the size of the jump.
        jump = np.abs(np.diff(clock)).max()
        for period in (HOUR, DAY / 2, DAY):
            is_full = clock.max() < period + (HOUR if period == DAY / 2 else 0)
            if is_full and (0.5 if period == DAY else 0.95) * period < jump < period:
                if period == HOUR and cells[0].count(":") > 1:
                    continue
                self.notes.append(f"The clock starts again after {period / HOUR:g} h.")
                return np.unwrap(clock, period=period)
        return clock

    def _counts_minutes(self, as_hours: Vector, first: str) -> bool:
        """Whether times like 12:30 are minutes and seconds."""
        said = self.told or self._title().lower()
        if ("hh:mm" in said) != ("mm:ss" in said):
            return "mm:ss" in said
        jump = np.abs(np.diff(as_hours)).max() / HOUR
        if 23.5 < jump < 24 or 59 < jump < 60:
            return bool(jump > 24)
        raise self._error(
            0, f'"{first:.40}" may count hours or minutes; give --time-format hh:mm or mm:ss'
        )

    def _days(self, dates: Sequence[str], clock: Vector) -> Vector:
        different = dict.fromkeys(dates)
        orders = [self.told] if self.told in ORDERS else ORDERS
        found = readings(different, orders)
        if not found:
            unread = ([text for text in different if not day_number(text, o)] for o in orders)
            odd = min(unread, key=len)[0]
            raise self._error(dates.index(odd), f'"{odd:.40}" is not a date like the others')
        days = {order: np.array([day[text] for text in dates]) for order, day in found.items()}
        if len(days) == 1:
            return days.popitem()[1].astype(float)
        # A record that runs through midnight without a pause settles the order.
        steps = {order: np.diff(np.unique(clock + DAY * day)) for order, day in days.items()}
        unbroken = [
            order
            for order, step in steps.items()
            if step.max() <= min(max(10 * np.median(step), HOUR), DAY)
        ]
        if len(unbroken) == 1:
            self.notes.append(f"The dates are read as {unbroken[0]}: only so do they run on.")
            return days[unbroken[0]].astype(float)
        odd = list(different)[1]
        raise self._error(
            dates.index(odd),
            f'"{odd:.40}" does not show which is the day and which the month; '
            f"give --time-format {' or '.join(days)}",
        )

    def _error(self, at: int, message: str) -> InputError:
        return self.sheet.error(self.rows[at], self.columns[0], message)


def _with_colons(cell: str) -> str:
    if ":" in cell:
        return cell
    if packed := _PACKED.fullmatch(cell):
        return packed.expand(r"\1 \2:\3:\4\5")
    return _DOTTED.sub(r"\1:\2:\3", cell)


def _seconds_of(clock: re.Match[str]) -> float:
    first, second, third, fraction, half, sign, zone_hours, zone_minutes = clock.groups()
    part = float(f"0.{fraction}") if fraction else 0.0
    if fraction and not third:
        # Excel shows a time with a fraction of a second as mm:ss.0.
        return int(first) * 60 + int(second) + part
    hours = int(first) % 12 + 12 * (half in "pP") if half else int(first)
    zone = int(sign + "1") * (int(zone_hours) * 60 + int(zone_minutes or 0)) if sign else 0
    return hours * HOUR + (int(second) - zone) * 60 + int(third or 0) + part

"""Calendar dates as loggers write them, whatever the order of day, month and year."""

import re
from collections.abc import Collection
from datetime import date

ORDERS = ("dmy", "mdy", "ymd")

# English, German, French and Spanish, by the letters that tell a month from all others.
_MONTHS = (
    "jan|jän|ene", "f[eé][bv]", "m[aä]r|mrz", "a[pvb]r", "ma[yi]", "jun|juin",
    "jul|juil", "aug|ao[uû]|ago", "sep", "o[ck]t", "nov", "d[eéi][cz]",
)  # fmt: skip
_MONTH = re.compile("|".join(rf"(?<![^\W\d])({names})" for names in _MONTHS), re.IGNORECASE)


def day_number(text: str, order: str) -> int | None:
    """The day that a date stands for in one of the `ORDERS`. None if it is no date that way."""
    numbers = re.findall(r"[0-9]+", text)
    if len(numbers) == 1 and len(whole := numbers[0]) == 8:
        cuts = (4, 6) if order == "ymd" else (2, 4)
        numbers = [whole[: cuts[0]], whole[cuts[0] : cuts[1]], whole[cuts[1] :]]
    if len(numbers) == 2 and (named := list(_MONTH.finditer(text))):
        # The last one, since Tuesday is "mar" in French and Spanish.
        numbers.insert(order.index("m"), str(named[-1].lastindex))
    if len(numbers) != 3:
        return None
    year, month, day = (numbers[order.index(part)] for part in "ymd")
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    try:
        return date(int(year) + 2000 * (len(year) == 2), int(month), int(day)).toordinal()
    except ValueError:
        return None


def readings(dates: Collection[str], orders: Collection[str]) -> dict[str, dict[str, int]]:
    """For each order that fits all dates, their days from the first. Equal readings count once."""
    found: dict[str, dict[str, int]] = {}
    for order in orders:
        days = {text: day for text in dates if (day := day_number(text, order))}
        if len(days) == len(dates):
            first = min(days.values())
            counted = {text: day - first for text, day in days.items()}
            if counted not in found.values():
                found[order] = counted
    return found

"""The scale of a listed value, from its factor and its unit, checked against its range.

Vendors write "10" both for tenths and for tens, so nothing here rests on a likelihood.
"""

import math
import re
from contextlib import suppress
from typing import Any

from scanrig.core.errors import InputError
from scanrig.drivers.wire_types import LIMITS
from scanrig.files.sheets.reading import Row
from scanrig.project.tag_lists.columns import Listing, option
from scanrig.project.tag_lists.registers import Doubt
from scanrig.project.tag_lists.vocabulary import type_named

MULTIPLIES, DIVIDES = "multiplies", "divides"

_NUMBER = r"[+−-]?\d+(?:[.,]\d+)*"
_RANGE = re.compile(rf"\[?({_NUMBER})\s*(?:to|\.\.+|[-–~…])\s*({_NUMBER})\]?")
_STEP_IN_UNIT = re.compile(
    r"[x×*]?\s*(?:1/(10{1,9})|(0[.,]\d{1,9}|10{0,9}))\s*[x×*]?\s*((?:[%°]|[^\W\d]).*|)"
)
_FACTOR_AFTER_UNIT = re.compile(r".*[x×*/(]\s*(?:10+|0[.,]\d+)\)?")
_FACTORS = ("scale", "multiplier", "divisor", "decimals")
_MOST_DECIMALS = 9


class Scaling:
    """Works out each row's scale. `told` is what `--factor` says of the column `scale`."""

    def __init__(self, listing: Listing, told: str | None) -> None:
        self._listing = listing
        if told and "scale" not in listing.columns:
            raise InputError(
                f"{listing.sheet.path}: --factor is for a column that leaves it open, and there "
                "is none; name it with --column scale=TITLE, or drop --factor"
            )
        self._way = told or self._way_shown()

    def range_of(self, row: Row) -> list[float] | None:
        """The ends in a cell like "0 to 100". A cell that holds other words gives none."""
        found = _RANGE.fullmatch(self._listing.cell(row, "range"))
        return [self._listing.number(row, "range", it) for it in found.groups()] if found else None

    def apply(self, row: Row, keys: dict[str, Any]) -> list[str]:
        """Put `scale` into a tag's keys, and return notes. Raises ValueError, or `Doubt`."""
        listing = self._listing
        is_bare_bool = keys.get("type") == "bool" and not any(
            listing.written(row, meaning) for meaning in _FACTORS
        )
        scale = 1.0 if is_bare_bool else self._from_columns(row)
        if keys.get("type") == "bool" and scale != 1:
            raise ValueError("a bool has no scale; check the address and the type")
        if listing.is_exported(row) or keys.get("type") == "bool":
            keys["scale"] = scale
            return []
        unit, notes = keys.get("unit", ""), []
        if found := _STEP_IN_UNIT.fullmatch(unit):
            step = 1 / int(found[1]) if found[1] else float(found[2].replace(",", "."))
            if 1 not in (scale, step) and not math.isclose(scale, step):
                raise ValueError(
                    f'the unit "{unit}" and the scale {scale:g} differ; '
                    f"to go by the scale, add {option('translate', f'{unit}={found[3]}')}"
                )
            scale, keys["unit"] = scale if step == 1 else step, found[3]
        elif scale == 1 and _FACTOR_AFTER_UNIT.fullmatch(unit):
            raise ValueError(
                f'the unit "{unit:.40}" holds a factor that may multiply or divide; give the '
                f"worth of one count, in the form {option('translate', f'{unit}=STEP UNIT')}"
            )
        keys["scale"] = int(scale) if float(scale).is_integer() and abs(scale) < 2**53 else scale
        for meaning in _FACTORS:
            written = listing.written(row, meaning)
            if written and not listing.cell(row, meaning) and scale == 1:
                notes.append(f'the factor is "{written}", so the value is not scaled')
        return notes + self._check_range(keys)

    def _from_columns(self, row: Row) -> float:
        listing, scale = self._listing, 1.0
        for meaning in _FACTORS:
            if not listing.cell(row, meaning):
                continue
            number = listing.number(row, meaning)
            if meaning == "decimals":
                if number not in range(_MOST_DECIMALS + 1):
                    raise ValueError(f"decimals: {number:g} is no count of 0 to {_MOST_DECIMALS}")
                scale /= 10**number
            elif not number:
                raise ValueError(f"the {meaning} must not be 0")
            elif meaning == "divisor" or (meaning == "scale" and self._divides(row, number)):
                scale /= number
            else:
                scale *= number
        return scale

    def _divides(self, row: Row, factor: float) -> bool:
        listing = self._listing
        if self._way is None and abs(factor) > 1 and listing.written(row, "scale"):
            if listing.is_exported(row):
                return False
            raise Doubt(
                f"with a factor of {factor:g}, one count may be {factor:g} or {1 / factor:g}; "
                f"say which, with --factor {MULTIPLIES} or --factor {DIVIDES}"
            )
        return self._way == DIVIDES and bool(listing.written(row, "scale"))

    def _way_shown(self) -> str | None:
        """Which way the factors act, if the list itself shows it."""
        listing, shown, has_fraction = self._listing, set(), False
        for row in listing.sheet.rows:
            with suppress(ValueError, InputError):
                if (factor := listing.number(row, "scale")) in (0, 1):
                    continue
                has_fraction |= abs(factor) < 1
                top = (self.range_of(row) or [listing.number(row, "max")])[-1]
                step = _step_at_full_span(type_named(listing.cell(row, "type"))[0], top)
                for way, scale in ((MULTIPLIES, factor), (DIVIDES, 1 / factor)):
                    if step and math.isclose(step, scale):
                        shown.add(way)
        if len(shown) == 1:
            way = shown.pop()
            listing.notes.append(f"the factor {way}, as the ranges show")
            return way
        # Nobody divides by 0.1 to say tens.
        return MULTIPLIES if has_fraction and not shown else None

    def _check_range(self, keys: dict[str, Any]) -> list[str]:
        kind, scale = keys.get("type", ""), keys["scale"]
        if "range" not in keys or "int" not in kind or {"raw_range", "scale_register"} & set(keys):
            return []
        low, high = keys["range"]
        shown = f"the range {low:g} to {high:g}"
        step = None if keys.get("offset") else _step_at_full_span(kind, high)
        if step == 1 and scale != 1:
            del keys["range"]
            return [f"{shown} is in counts, and is left out"]
        if step and not math.isclose(step, scale):
            listing = self._listing
            title = listing.title(listing.columns.get("range", listing.columns.get("max", 0)))
            other = MULTIPLIES if self._way == DIVIDES else DIVIDES
            is_inverse = "scale" in listing.columns and math.isclose(step * scale, 1)
            fix = f"--factor {other}" if is_inverse else "--column multiplier=TITLE"
            raise Doubt(
                f"{shown} is all of {kind} in steps of {step:g}, but the scale is {scale:g}; "
                f"mend the scale with {fix}, or trust it with {option('ignore', title)}"
            )
        counts = [(end - keys.get("offset", 0)) / scale for end in (low, high)]
        if min(counts) < LIMITS[kind][0] - 1 or max(counts) > LIMITS[kind][1] + 1:
            return [f"{kind} at a scale of {scale:g} cannot reach {shown}; check all three"]
        if any(not math.isclose(it, round(it), abs_tol=0.01) for it in counts if abs(it) < 1e4):
            return [f"{shown} is finer than the scale of {scale:g}; check the scale"]
        return []


def _step_at_full_span(kind: str, top: float) -> float | None:
    """The power of ten that makes `top` an integer type's largest count: 0.1 for 6553.5."""
    if "int" not in kind or top <= 0:
        return None
    largest = LIMITS[kind][1]
    step = 10.0 ** round(math.log10(top / largest))
    # The very last counts often stand for "no value".
    spare = 3 if largest > 255 else 0
    return step if abs(top / step - largest) <= spare + 1e-6 else None

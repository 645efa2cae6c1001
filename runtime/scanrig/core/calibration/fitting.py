"""The line through a calibration's points, and the limits that it must keep.

A probe reads `pivot + offset + slope × (true − pivot)`, and a pump gives the same of its command.
The pivot is pH 7 for pH, and otherwise the low end of the tag's range.
"""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple, TypedDict

from scanrig.core.schema.calibration import CalibrationSpec
from scanrig.core.schema.tags import TagSpec

NERNST_SLOPE = -59.16
"""An ideal electrode's mV for each pH, at 25 °C."""
NEUTRAL = 7.0
_KELVIN = 273.15


class _Usual(NamedTuple):
    slope: tuple[float, float]
    most_points: int
    stable_share: float


_USUAL = {
    "ph": _Usual((85, 105), 3, 0.0),
    "oxygen": _Usual((50, 200), 2, 0.02),
    "linear": _Usual((80, 120), 6, 0.005),
    "pump": _Usual((70, 130), 6, 0.0),
}
_PH_OFFSET, _PH_MISFIT, _PH_STABLE, _PH_APART = 30.0, 0.1, 0.03, 1.0
# Shares of the range, for the other kinds.
_OFFSET, _MISFIT, _APART = 0.05, 0.02, 0.1


class Check(TypedDict):
    """One figure of a result, against its limits."""

    name: str
    value: float
    unit: str
    low: float
    high: float
    ok: bool


class FittedLine(TypedDict):
    """A line, and how it stands against the limits."""

    slope: float
    """1 is ideal."""
    offset: float
    """In the tag's unit."""
    checks: list[Check]


def nernst_factor(celsius: float) -> float:
    """An electrode's slope at this temperature, as a share of that at 25 °C."""
    return (celsius + _KELVIN) / (25 + _KELVIN)


def pivot_of(tag: TagSpec) -> float:
    """The value at which a tag's offset is told, and which its slope leaves in place."""
    if tag.calibration and tag.calibration.kind == "ph":
        return NEUTRAL
    return tag.range[0] if tag.range else 0.0


class CalibrationLimits:
    """A tag's `calibration` table, with the defaults of its kind filled in."""

    def __init__(self, tag: TagSpec, spec: CalibrationSpec) -> None:
        usual, is_ph = _USUAL[spec.kind], spec.kind == "ph"
        # A tag with no range is taken for one in percent.
        low, high = tag.range or (0.0, 100.0)
        span = high - low
        self.pivot = pivot_of(tag)
        self.most_points = usual.most_points
        self.apart = _PH_APART if is_ph else _APART * span if tag.range else 0.0
        """The points must be further apart than this."""
        self.stable_within = spec.stable_within or (
            _PH_STABLE if is_ph else usual.stable_share * span
        )
        self._slope = spec.slope or usual.slope
        self._offset = spec.offset or (_PH_OFFSET if is_ph else _OFFSET * span)
        self._misfit = spec.misfit or (_PH_MISFIT if is_ph else _MISFIT * span)
        self._unit = "pH" if is_ph else tag.unit
        self._offset_unit, self._offset_scale = ("mV", NERNST_SLOPE) if is_ph else (tag.unit, 1.0)

    def fit(self, points: Sequence[Sequence[float]], factor: float = 1.0) -> FittedLine:
        """The least-squares line through pairs of a reference and a reading, which differ.

        `factor` is the ideal slope, which for an electrode depends on its temperature.
        """
        xs = [factor * (reference - self.pivot) for reference, _ in points]
        ys = [reading - self.pivot for _, reading in points]
        pairs, mean_x, mean_y = list(zip(xs, ys, strict=True)), fmean(xs), fmean(ys)
        spread = sum((x - mean_x) ** 2 for x in xs)
        slope = sum((x - mean_x) * (y - mean_y) for x, y in pairs) / spread
        fit = self.judge(slope, mean_y - slope * mean_x)
        if len(points) > 2:
            worst = max(abs(y - fit["offset"] - slope * x) for x, y in pairs)
            fit["checks"].append(_check("misfit", worst, self._unit, 0.0, self._misfit))
        return fit

    def judge(self, slope: float, offset: float) -> FittedLine:
        """Hold a line against the limits."""
        shown, limit = offset * self._offset_scale, self._offset
        checks = [
            _check("slope", 100 * slope, "%", *self._slope),
            _check("offset", shown, self._offset_unit, -limit, limit),
        ]
        return FittedLine(slope=slope, offset=offset, checks=checks)


def figure(check: Check) -> str:
    """A check's name and value, such as "slope 98.5 %"."""
    return f"{check['name']} {check['value']:.4g} {check['unit']}".rstrip()


def objection(fit: FittedLine) -> str:
    """Why a result cannot be accepted. Empty if it can."""
    return "; ".join(
        f"{figure(it)} is outside {it['low']:g} to {it['high']:g}"
        for it in fit["checks"]
        if not it["ok"]
    )


def _check(name: str, value: float, unit: str, low: float, high: float) -> Check:
    # Rounding keeps a result that is exactly at a limit inside it, and a zero from reading 1e-15.
    value = round(value, 9) + 0.0
    return Check(name=name, value=value, unit=unit, low=low, high=high, ok=low <= value <= high)

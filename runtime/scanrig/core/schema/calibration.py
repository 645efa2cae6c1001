"""A tag's `calibration` key, and what an accepted calibration holds."""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BeforeValidator, Field, model_validator
from typing_extensions import TypedDict

from scanrig.core.schema.scope import Reference
from scanrig.core.schema.table import PositiveDuration, Table

CalibrationKind: TypeAlias = Literal["ph", "oxygen", "linear", "pump"]

_SECONDS_IN = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


class CalibrationSpec(Table):
    """How a probe or a pump is calibrated. `calibration = "ph"` is short for `{ kind = "ph" }`."""

    kind: CalibrationKind
    """The procedure."""
    slope: tuple[float, float] | None = None
    """The lowest and highest slope that is accepted, in percent of the ideal one. Default: 85 to
    105 for pH, 50 to 200 for oxygen, 80 to 120 for a linear sensor, and 70 to 130 for a pump."""
    offset: float | None = Field(None, gt=0)
    """The largest offset that is accepted, to either side. For pH it is in mV at pH 7, and 30 by
    default. Otherwise it is in the tag's unit, and 5 % of its range by default."""
    misfit: float | None = Field(None, gt=0)
    """How far a point may lie off the fitted line, in the tag's unit. Default: 0.1 for pH, and
    otherwise 2 % of the range."""
    stable_for: PositiveDuration = 20.0
    """How long a reading must stay within `stable_within` to be taken."""
    stable_within: float | None = Field(None, gt=0)
    """From its lowest to its highest, in the tag's unit. Default: 0.03 for pH, 2 % of the range for
    oxygen, and 0.5 % of it for a linear sensor."""
    outputs: Literal["hold", "safe"] = "hold"
    """While a probe is out, the outputs that depend on it hold their values, or do as on any bad
    data: go safe after their own `hold` time."""
    abandon_after: PositiveDuration = 900.0
    """A procedure in which nobody has done anything for this long is abandoned."""
    due: PositiveDuration | None = None
    """Before the first calibration, and this long after one, `TAG.calibration_due` is raised."""
    temperature: Reference | None = None
    """For a pH reading that no transmitter has compensated: the tag with its temperature, in °C."""
    density: float = Field(1.0, gt=0)
    """What a pump's weighed amounts are divided by, such as g/mL for a pump in mL/h."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.slope and not 0 < self.slope[0] <= 100 <= self.slope[1]:
            raise ValueError('"slope" is in percent, from low to high around 100, like [85, 105]')
        if self.temperature and self.kind != "ph":
            raise ValueError('"temperature" is for the kind "ph"; remove it')
        if self.density != 1 and self.kind != "pump":
            raise ValueError('"density" is for the kind "pump"; remove it')
        if self.kind == "pump" and (self.stable_within or self.outputs != "hold"):
            raise ValueError('a pump has no "stable_within" and no "outputs"; remove it')
        return self


class Calibration(TypedDict):
    """An accepted calibration, or a correction of one."""

    slope: float
    offset: float
    points: list[list[float]]
    is_correction: bool
    text: str
    """Its figures, in a line."""
    by: str
    time: float | None
    """The Unix time at which it was accepted. A simulation in virtual time has none."""
    since: float | None
    """The same of the full calibration that it rests on. It falls due from then."""
    basis: list[Any]
    """The tag's keys on which its numbers depend."""


def _spell_out(written: Any) -> Any:
    return {"kind": written} if isinstance(written, str) else written


WrittenCalibration = Annotated[
    CalibrationSpec | None, BeforeValidator(_spell_out, CalibrationKind | CalibrationSpec | None)
]


def flow_unit(unit: str) -> tuple[str, float] | None:
    """Take a unit such as mL/h apart, into its amount and its seconds. None if it is no flow."""
    amount, _, time = (part.strip() for part in unit.rpartition("/"))
    return (amount, _SECONDS_IN[time]) if amount and time in _SECONDS_IN else None

"""An entry of the `[tags]` table."""

import math
import re
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, StrictBool, StrictFloat, field_validator, model_validator

from scanrig.core.durations import Duration
from scanrig.core.errors import unknown
from scanrig.core.schema.calibration import WrittenCalibration, flow_unit
from scanrig.core.schema.scope import Reference
from scanrig.core.schema.signals import SignalKeys
from scanrig.core.schema.table import MAX_NAME_LENGTH, Table
from scanrig.core.values import Value, plain

MAX_LENGTH = 10_000
MAX_STATES = 1000
_STATE_NAME = re.compile(r"[^\W\d_]\w*([ -]\w+)*")
_SOON_FULL = ("int8", "uint8", "int16", "uint16", "bcd16")

Written: TypeAlias = StrictFloat | StrictBool | list[StrictFloat] | str
Kind: TypeAlias = Literal["number", "bool", "vector"]
WireType: TypeAlias = Literal[
    "bool",
    "int16",
    "uint16",
    "int32",
    "uint32",
    "int64",
    "uint64",
    "float32",
    "float64",
    "int8",
    "uint8",
    "bcd16",
    "bcd32",
]


class BandSpec(Table):
    """A normal range that moves with a setpoint."""

    around: Reference
    """The tag in its middle."""
    within: float = Field(gt=0)
    """How far it reaches to either side."""


class TagSpec(SignalKeys):
    """A named value: an input, an output, or internal to the controller."""

    input: Reference | None = None
    """The device that it is read from."""
    output: Reference | None = None
    """The device that it is written to."""
    inside: Reference | None = None
    """A device with `plant_connects`, whose PLC holds this internal tag: a setpoint if it is
    `writable`, or else a value to read, such as an alarm word. scanrig's own logic ignores it."""
    type: WireType | None = None
    """Its type on the device. Inside the controller every number is a float64."""
    length: int | None = Field(None, ge=1, le=MAX_LENGTH)
    """Makes it a vector of this many numbers."""
    integer: bool = False
    """It holds whole numbers only. A block's result is rounded; any other fraction is refused. A
    device's fraction is bad quality, unless it is within a millionth of a whole number."""
    states: tuple[str, ...] = Field((), max_length=MAX_STATES)
    """It holds one of these names. On the wire and in history it is the name's index, from 0."""
    momentary: bool = False
    """A push button: a writable bool that is true for one scan each time that it is set. A press is
    refused while control is stopped or the tag is forced. History can miss the one scan in a task
    faster than 5 ms; the audit trail has every press."""
    unit: str = ""
    """The engineering unit, for display."""
    description: str = ""
    """What it is, for display."""
    range: tuple[float, float] | None = None
    """Lowest and highest value. Results are clamped to it; an input outside it is uncertain."""
    normal: tuple[float, float] | None = None
    """The normal operating range, for display."""
    normal_band: BandSpec | None = None
    """A normal range that follows a setpoint. Bars show it in place of `normal`."""
    labels: tuple[str, ...] | None = None
    """What the pages call a bool's false and true. Default: Shut and Open if the word "valve" is in
    its name or description, else Off and On. For a vector, what they call each element, or one
    word that they number from 1."""
    initial: Written | None = None
    """Its value until something writes it."""
    safe: Written | None = None
    """An output's value on bad data and on every stop. Every output needs one."""
    hold: Duration = 0.0
    """How long an output keeps its last value on bad data before it goes safe."""
    resume: Literal["safe", "last"] | None = None
    """Where an output's controller goes on from, after bad data has taken the output safe: from
    `"safe"`, which is the default, or from its `"last"` good output. That is forgotten after
    `runtime.resume_within`."""
    rate: float | None = Field(None, gt=0)
    """An output's largest change per second. Interlocks and `safe` act at once."""
    manual: bool = False
    """An output has a manual mode of its own, `TAG.mode`, and the action `TAG.run_for`. A timed run
    lasts 10 s by default and a day at most. It goes on through a reload, and behind an interlock
    that trips meanwhile."""
    writable: bool = False
    """Operators may set it."""
    retain: bool = False
    """A value that an operator has set outlasts a restart. Otherwise it goes back to `initial`."""
    audit: bool = True
    """With false, only one of each user's writes in an hour goes on the audit trail. It is for a
    writable tag that a script feeds."""
    sample: bool = False
    """It holds the latest laboratory result, and is bad until the first unless it has `initial`."""
    calibration: WrittenCalibration = None
    """It can be calibrated: an input as "ph", "oxygen" or "linear", and an output as "pump". A
    table in its place gives the `kind` with its limits."""
    clock: Literal["frozen", "speed", "time"] | None = None
    """A simulated plant serves its own clock on this input, so that a PLC can keep in step: whether
    it is frozen, its seconds per real second, or its time in seconds."""

    @property
    def device(self) -> str | None:
        """The device that it is on, if any."""
        return self.input or self.output

    @property
    def resumes_last(self) -> bool:
        """Whether its controller goes on from the last good output after bad data."""
        return self.resume == "last"

    @property
    def driver_keys(self) -> dict[str, Any]:
        """The keys that were given and are a driver's, such as the tag's address."""
        return self._written(but=TagSpec.key_names())

    @property
    def kind(self) -> Kind:
        """What blocks and expressions see."""
        if self.length:
            return "vector"
        if self.type is None and (self.momentary or bool in (type(self.initial), type(self.safe))):
            return "bool"
        return "bool" if self.type == "bool" else "number"

    @property
    def whole(self) -> bool:
        """Whether it holds whole numbers only: it is an integer, or the index of a state."""
        return self.integer or bool(self.states)

    def shown(self, value: Value) -> float | bool | list[float] | str:
        """A value as people are told it, and as JSON holds it: a state by its name."""
        if self.states and value in range(len(self.states)):
            return self.states[int(value)]
        return plain(value)

    def first_value(self) -> Value:
        """Its value before the first scan."""
        for written in (self.initial, self.safe):
            if written is not None:
                return self.accept(written)
        return np.zeros(self.length) if self.length else (False if self.kind == "bool" else 0.0)

    def safe_value(self) -> Value:
        """An output's safe value."""
        return self.accept(self.safe)

    def accept(self, written: Any) -> Value:
        """Turn what a person wrote into a value of this tag, or raise ValueError with why not."""
        if self.kind == "bool":
            if isinstance(written, int | float) and written in (0, 1):
                return bool(written)
            raise ValueError(f"expected true or false, not {written!r:.40}")
        if self.states:
            return self._accept_state(written)
        if not self.length:
            return self._accept_number(written)
        if not isinstance(written, list | tuple | np.ndarray):
            return np.full(self.length, self._accept_number(written))
        if len(written) != self.length:
            raise ValueError(f"expected {self.length} numbers, not {len(written)}")
        return np.array([self._accept_number(item) for item in written])

    def _accept_number(self, written: Any) -> float:
        if isinstance(written, bool) or not isinstance(written, int | float):
            raise ValueError(f"expected a number, not {written!r:.40}")
        if abs(written) > 1e308 or math.isnan(written):
            raise ValueError("expected a finite number")
        if self.range and not self.range[0] <= written <= self.range[1]:
            low, high = self.range
            raise ValueError(f"{written:g} is outside the range {low:g} to {high:g}")
        if self.integer and written % 1:
            raise ValueError(f"expected a whole number, not {written!r}")
        return float(written)

    def _accept_state(self, written: Any) -> float:
        if isinstance(written, str) and written in self.states:
            return float(self.states.index(written))
        is_number = isinstance(written, int | float) and not isinstance(written, bool)
        if is_number and written in range(len(self.states)):
            return float(written)
        word = f"{written:g}" if isinstance(written, float) else str(written)
        raise ValueError(unknown("state", word, self.states))

    @field_validator("states")
    @classmethod
    def _check_states(cls, states: tuple[str, ...]) -> tuple[str, ...]:
        for name in states:
            if not _STATE_NAME.fullmatch(name) or len(name) > MAX_NAME_LENGTH:
                raise ValueError(
                    f"{name!r:.80} cannot name a state: start with a letter, and use letters, "
                    f"digits, _, - and single spaces, at most {MAX_NAME_LENGTH} of them"
                )
            if name.lower() in ("true", "false"):
                raise ValueError(f'"{name}" cannot name a state; make the tag a bool')
            if states.count(name) > 1:
                raise ValueError(f'"{name}" is listed twice; each state has a name of its own')
        return states

    def _check_whole(self) -> None:
        key = "states" if self.states else "integer"
        if self.kind != "number":
            raise ValueError(f'a {self.kind} cannot have "{key}"; remove one or the other')
        if self.rate:
            raise ValueError(f'"rate" would give fractions, so it cannot go with "{key}"')
        if self.states:
            for other in ("range", "normal", "raw_range", "scale", "offset", "deadband"):
                if getattr(self, other) != type(self).model_fields[other].default:
                    raise ValueError(f'a tag with "states" is their index; remove "{other}"')
        elif self.range and any(end % 1 for end in self.range):
            raise ValueError('the "range" of an integer has whole ends, like [1, 6]')

    def _check_momentary(self) -> None:
        if self.device:
            raise ValueError(
                'a device could miss one scan, so its tags cannot be "momentary"; '
                'wire an internal tag to it through a timer of kind "pulse"'
            )
        if self.kind != "bool" or self.initial not in (None, False):
            raise ValueError('a "momentary" tag is a bool that rests at false')
        if not self.writable:
            raise ValueError('nobody could set this "momentary" tag; add writable = true')
        if self.retain:
            raise ValueError('a "momentary" tag never outlasts a restart; remove "retain"')

    def _check_operating(self) -> None:
        if not self.audit and not self.writable:
            raise ValueError('"audit" is for a tag that a script sets; add writable = true')
        if self.writable and self.max_age and (self.momentary or self.manual):
            key = "momentary" if self.momentary else "manual"
            raise ValueError(f'"{key}" is for a tag that people set; remove it, or "max_age"')
        if self.manual and not self.output:
            raise ValueError('"manual" acts on outputs only; make an internal tag "writable"')
        if self.normal_band and (self.kind != "number" or self.states):
            raise ValueError('only a single number can have a "normal_band"; remove it')
        if self.labels is not None:
            self._check_labels(self.labels)

    def _check_labels(self, labels: tuple[str, ...]) -> None:
        if self.kind == "number":
            raise ValueError('"labels" are for a bool or a vector; a number has "states"')
        count = 1 if self.length and len(labels) == 1 else self.length or 2
        if len(labels) != count or len({label.strip() for label in labels} - {""}) != count:
            which = "one for each element" if self.length else 'like ["Shut", "Open"]'
            raise ValueError(f'"labels" are {count} different words, {which}')

    def _check_laboratory(self) -> None:
        key = "sample" if self.sample else "calibration"
        if self.kind != "number" or self.states or (self.integer and self.calibration):
            raise ValueError(f'"{key}" is for a tag that holds one number; remove it')
        if self.sample and (self.device or self.writable):
            raise ValueError('only samples write this tag; remove "input", "output" and "writable"')
        if not self.calibration:
            return
        if self.calibration.kind != "pump":
            if not self.input:
                raise ValueError('only an input is calibrated so; an output has the kind "pump"')
        elif not self.output or self.safe != 0 or not self.range or self.range[0] != 0:
            raise ValueError('a pump to calibrate is an output with safe = 0 and a "range" from 0')
        elif not flow_unit(self.unit):
            raise ValueError('a pump to calibrate needs a flow as its "unit", like mL/h or g/min')

    def _check_clock(self) -> None:
        if not self.input:
            raise ValueError('a "clock" is read from the plant; add input = "DEVICE"')
        if self.clock == "frozen":
            if self.kind == "vector":
                raise ValueError('"frozen" is a bool, or a number that is 0 or 1; remove "length"')
        elif self.kind != "number" or self.states:
            raise ValueError(f'the {self.clock} is one number; give it type = "float32"')
        elif self.clock == "time" and self.type in _SOON_FULL:
            raise ValueError(f'the time would overflow {self.type}; give it type = "uint32"')

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.input and self.output:
            raise ValueError("is both an input and an output; make it two tags")
        if self.inside and self.device:
            raise ValueError('"inside" is for a tag that is no input or output; remove one key')
        if self.output and self.safe is None:
            off = "false" if self.kind == "bool" else "0"
            off = f'"{self.states[0]}"' if self.states else off
            raise ValueError(f'an output needs a "safe" value; add one, such as safe = {off}')
        if self.input and self.writable:
            raise ValueError('an input cannot be "writable"; force it, or make it an output')
        if self.length and self.type == "bool":
            raise ValueError("a vector holds numbers; make each bool a tag of its own")
        if not self.output and (self.hold or self.rate):
            raise ValueError('"hold" and "rate" act on outputs only; add output = "DEVICE"')
        if not self.output and self.resume:
            raise ValueError('"resume" acts on outputs only; put it on the tag that a device gets')
        if self.kind == "bool" and (self.range or self.rate):
            raise ValueError('a bool has no "range" or "rate"; remove it')
        self._check_operating()
        if self.sample or self.calibration:
            self._check_laboratory()
        if self.clock:
            self._check_clock()
        if self.whole:
            self._check_whole()
        if self.momentary:
            self._check_momentary()
        for key, ends in (("range", self.range), ("normal", self.normal)):
            if ends and ends[0] >= ends[1]:
                raise ValueError(f'"{key}" goes from low to high, like [0, 100]')
        for key, written in (("initial", self.initial), ("safe", self.safe)):
            try:
                if written is not None:
                    self.accept(written)
            except ValueError as error:
                raise ValueError(f'"{key}": {error}') from None
        return self

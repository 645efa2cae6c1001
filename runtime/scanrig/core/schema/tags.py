"""An entry of the `[tags]` table."""

import math
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, StrictBool, StrictFloat, model_validator

from scanrig.core.durations import Duration
from scanrig.core.schema.modbus import ModbusTagKeys
from scanrig.core.schema.opcua import OpcUaTagKeys
from scanrig.core.schema.signals import SignalKeys
from scanrig.core.values import Value

MAX_LENGTH = 10_000

Written: TypeAlias = StrictFloat | StrictBool | list[StrictFloat]
Kind: TypeAlias = Literal["number", "bool", "vector"]
WireType: TypeAlias = Literal[
    "bool", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
]


class TagSpec(ModbusTagKeys, OpcUaTagKeys, SignalKeys):
    """A named value: an input, an output, or internal to the controller."""

    input: str | None = None
    """The device that it is read from."""
    output: str | None = None
    """The device that it is written to."""
    type: WireType | None = None
    """Its type on the device. Inside the controller every number is a float64."""
    length: int | None = Field(None, ge=1, le=MAX_LENGTH)
    """Makes it a vector of this many numbers."""
    unit: str = ""
    """The engineering unit, for display."""
    description: str = ""
    """What it is, for display."""
    range: tuple[float, float] | None = None
    """Lowest and highest value. Results are clamped to it; an input outside it is uncertain."""
    normal: tuple[float, float] | None = None
    """The normal operating range, for display."""
    initial: Written | None = None
    """Its value until something writes it."""
    safe: Written | None = None
    """An output's value on bad data and on every stop. Every output needs one."""
    hold: Duration = 0.0
    """How long an output keeps its last value on bad data before it goes safe."""
    rate: float | None = Field(None, gt=0)
    """An output's largest change per second. Interlocks and `safe` act at once."""
    writable: bool = False
    """Operators may set it."""
    retain: bool = False
    """A value that an operator has set outlasts a restart. Otherwise it goes back to `initial`."""

    @property
    def device(self) -> str | None:
        """The device that it is on, if any."""
        return self.input or self.output

    @property
    def kind(self) -> Kind:
        """What blocks and expressions see."""
        if self.length:
            return "vector"
        if self.type is None and bool in (type(self.initial), type(self.safe)):
            return "bool"
        return "bool" if self.type == "bool" else "number"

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
        return float(written)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.input and self.output:
            raise ValueError("is both an input and an output; make it two tags")
        if self.output and self.safe is None:
            off = "false" if self.kind == "bool" else "0"
            raise ValueError(f'an output needs a "safe" value; add one, such as safe = {off}')
        if self.input and self.writable:
            raise ValueError('an input cannot be "writable"; force it, or make it an output')
        if self.length and self.type == "bool":
            raise ValueError("a vector holds numbers; make each bool a tag of its own")
        if not self.output and (self.hold or self.rate):
            raise ValueError('"hold" and "rate" act on outputs only; add output = "DEVICE"')
        if self.kind == "bool" and (self.range or self.rate):
            raise ValueError('a bool has no "range" or "rate"; remove it')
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

"""The keys that only Modbus devices and their tags use."""

from typing import Annotated, Literal, TypeAlias

from pydantic import BeforeValidator, Field, WithJsonSchema

from scanrig.drivers import DeviceSpec, Duration, TagSpec

Order: TypeAlias = Literal["ABCD", "CDAB", "BADC", "DCBA"]

Reference = Annotated[
    str,
    BeforeValidator(lambda written: str(written) if type(written) is int else written),
    WithJsonSchema({"type": ["string", "integer"]}),
]


class ModbusDevice(DeviceSpec):
    """Keys of a Modbus device."""

    unit_id: int = Field(1, ge=0, le=255)
    """The unit's address on its line or behind its gateway."""
    request_gap: Duration = 0.0
    """The pause that the device needs before each request."""
    max_registers: int = Field(125, ge=1, le=125)
    """The most registers that the device takes in one request."""
    max_skip: int = Field(16, ge=0, le=125)
    """How many unlisted addresses a read may span to join two tags. 0 reads only listed ones."""
    write_functions: Literal["auto", "single", "multiple"] = "auto"
    """Write with functions 5 and 6 ("single"), 15 and 16 ("multiple"), or whichever fits."""


class ModbusTag(TagSpec):
    """Keys of a tag on a Modbus device."""

    reference: Reference | None = Field(None, alias="register")
    """Where the value lies: "40001", "400001", "holding:0", or "40001.3" for a bit."""
    order: Order = "ABCD"
    """Byte order on the wire; A is the most significant byte."""

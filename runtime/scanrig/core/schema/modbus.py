"""The keys that only Modbus devices and their tags use."""

from typing import Literal

from pydantic import Field

from scanrig.core.schema.table import Table


class ModbusDeviceKeys(Table):
    """Keys of a Modbus device."""

    unit_id: int = Field(1, ge=0, le=255)
    """The unit's address on its line or behind its gateway."""


class ModbusTagKeys(Table):
    """Keys of a tag on a Modbus device."""

    reference: str | None = Field(None, alias="register")
    """Where the value lies, such as "40001"."""
    order: Literal["ABCD", "CDAB", "BADC", "DCBA"] = "ABCD"
    """Byte order on the wire; A is the most significant byte."""

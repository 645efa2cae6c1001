"""The keys that turn a device's raw number into a trusted engineering value, and back."""

from typing import Literal, TypeAlias

from pydantic import Field

from scanrig.core.schema.table import OpenTable, PositiveDuration

WritePolicy: TypeAlias = Literal["always", "on_change"]


class SignalKeys(OpenTable):
    """Signal conditioning of a tag on a device."""

    scale: float = 1.0
    """Engineering value = raw × scale + offset."""
    offset: float = 0.0
    """Added after `scale`."""
    raw_range: tuple[float, float] | None = None
    """The raw values at the two ends of `range`. Takes the place of `scale` and `offset`."""
    invalid: tuple[float, ...] = ()
    """Raw values by which the device says "no value". They are bad quality."""
    ne43: bool = False
    """`raw_range` stands for 4 to 20 mA. At or beyond 3.7 and 20.75 mA the input is bad."""
    max_age: PositiveDuration | None = None
    """An input is bad once its last sample is older than this. Default: the device's. A writable
    tag is bad until it is set, and once it has not been set for this long."""
    stuck_after: PositiveDuration | None = None
    """An input is bad once it has not moved for this long."""
    stuck_band: float = Field(0.0, ge=0)
    """The change, in engineering units, that an input must exceed to have moved."""
    write: WritePolicy | None = None
    """Write an output in every scan, or only when it changes. Default: the device's."""
    deadband: float = Field(0.0, ge=0)
    """The change, in engineering units, that "on_change" waits for. `safe` is never held back."""

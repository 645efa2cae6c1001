"""The keys that turn a device's raw number into a trusted engineering value."""

from scanrig.core.schema.table import Table


class SignalKeys(Table):
    """Signal conditioning of a tag on a device."""

    scale: float = 1.0
    """Engineering value = raw × scale + offset."""
    offset: float = 0.0
    """Added after `scale`."""
    invalid: tuple[float, ...] = ()
    """Raw values by which the device says "no value". They are bad quality."""

"""The `[devices.NAME]` table."""

from scanrig.core.schema.modbus import ModbusDeviceKeys
from scanrig.core.schema.opcua import OpcUaDeviceKeys
from scanrig.core.schema.signals import WritePolicy
from scanrig.core.schema.table import PositiveDuration

HEALTH_TAGS: dict[str, tuple[bool | float, str]] = {
    "online": (False, "The device answers"),
    "write_failed": (False, "The last write of an output failed"),
    "errors": (0.0, "Failed connections, polls and writes since the start"),
}
"""Each device has a tag `device.NAME.KEY` for each of these: its first value and description."""


class DeviceSpec(ModbusDeviceKeys, OpcUaDeviceKeys):
    """A device on a fieldbus."""

    url: str
    """Where the device is. The scheme picks the driver."""
    timeout: PositiveDuration = 1.0
    """How long to wait for an answer."""
    poll: PositiveDuration | None = None
    """The time from one read of the inputs to the next. Default: once for every scan."""
    max_age: PositiveDuration | None = None
    """How long inputs stay usable with no new sample. Default: until a request fails."""
    write: WritePolicy = "always"
    """Write the outputs in every scan, or only when they change."""
    heartbeat: str | None = None
    """An output tag that changes with every scan, to feed the device's own watchdog."""
    watchdog: PositiveDuration | None = None
    """How long the device waits for a heartbeat, or else a write. The plant server emulates it."""

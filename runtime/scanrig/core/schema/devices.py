"""The `[devices.NAME]` table."""

from scanrig.core.schema.modbus import ModbusDeviceKeys
from scanrig.core.schema.opcua import OpcUaDeviceKeys
from scanrig.core.schema.table import PositiveDuration

HEALTH_TAGS: dict[str, tuple[bool | float, str]] = {
    "online": (False, "The device answers"),
    "write_failed": (False, "The last write of an output failed"),
    "errors": (0.0, "Failed requests since the start"),
}
"""Each device has a tag `device.NAME.KEY` for each of these: its first value and description."""


class DeviceSpec(ModbusDeviceKeys, OpcUaDeviceKeys):
    """A device on a fieldbus."""

    url: str
    """Where the device is. The scheme picks the driver."""
    timeout: PositiveDuration = 1.0
    """How long to wait for an answer."""

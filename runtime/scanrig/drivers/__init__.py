"""Field devices. What this file exports is the public API for the author of a driver.

`modbus` and `opcua` are the shipped drivers, and import nothing else of scanrig. The other modules
are the runtime's side of the door: the registry, and the links that keep devices connected.
"""

from scanrig.core.durations import Duration
from scanrig.core.errors import InputError, NotPermitted, Problem, RunError, unknown
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.table import PositiveDuration
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD, Quality, Value, bad, uncertain
from scanrig.drivers.conditioning import from_raw, scaling, to_raw
from scanrig.drivers.driver import Alternative, Driver, LinkError
from scanrig.drivers.quiet_log import QuietLog
from scanrig.drivers.server import Client, ServedDevice, TagServer
from scanrig.drivers.wire_types import CLAMPED, as_stored, fit, is_finite
from scanrig.files.text import read_text

__all__ = [
    "CLAMPED",
    "GOOD",
    "Alternative",
    "Client",
    "DeviceSpec",
    "Driver",
    "Duration",
    "InputError",
    "LinkError",
    "NotPermitted",
    "PositiveDuration",
    "Problem",
    "Quality",
    "QuietLog",
    "RunError",
    "ServedDevice",
    "TagServer",
    "TagSpec",
    "Value",
    "as_stored",
    "bad",
    "fit",
    "from_raw",
    "is_finite",
    "read_text",
    "scaling",
    "to_raw",
    "uncertain",
    "unknown",
]

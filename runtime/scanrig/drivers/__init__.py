"""Field devices. What this file exports is the public API for the author of a driver.

The sub-packages are the shipped drivers, and import nothing else of scanrig. The other modules
are the runtime's side of the door: the registry, and the links that keep devices connected.
"""

from scanrig.core.durations import Duration
from scanrig.core.errors import InputError, NotPermitted, Problem, RunError, unknown
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.table import PositiveDuration, Table
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD, Quality, Value, bad, uncertain
from scanrig.drivers.conditioning import from_raw, scaling, to_raw
from scanrig.drivers.driver import UNCONFIRMED, Alternative, Driver, LinkError
from scanrig.drivers.profile import ProfiledDevice, ProfiledTag
from scanrig.drivers.quiet_log import QuietLog
from scanrig.drivers.serial_port import SerialPort, cause_of
from scanrig.drivers.server import Client, ServedDevice, TagServer
from scanrig.drivers.traffic import Traffic
from scanrig.drivers.wire_types import CLAMPED, as_stored, fit, is_finite
from scanrig.files.text import read_text

__all__ = [
    "CLAMPED",
    "GOOD",
    "UNCONFIRMED",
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
    "ProfiledDevice",
    "ProfiledTag",
    "Quality",
    "QuietLog",
    "RunError",
    "SerialPort",
    "ServedDevice",
    "Table",
    "TagServer",
    "TagSpec",
    "Traffic",
    "Value",
    "as_stored",
    "bad",
    "cause_of",
    "fit",
    "from_raw",
    "is_finite",
    "read_text",
    "scaling",
    "to_raw",
    "uncertain",
    "unknown",
]

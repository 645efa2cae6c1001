"""The `[devices.NAME]` table."""

from typing import Any

from pydantic import Field

from scanrig.core.durations import Duration
from scanrig.core.schema.scope import Reference, Scope, TypeName
from scanrig.core.schema.signals import WritePolicy
from scanrig.core.schema.table import OpenTable, PositiveDuration

HEALTH_TAGS: dict[str, tuple[bool | float, str]] = {
    "online": (False, "The device answers"),
    "write_failed": (False, "The last write of an output failed"),
    "errors": (0.0, "Failed connections, polls and writes since the start"),
}
"""Each device has a tag `device.NAME.KEY` for each of these: its first value and description."""


class DeviceSpec(OpenTable):
    """A device on a fieldbus. Its driver adds keys of its own."""

    url: str
    """Where the device is. The scheme picks the driver."""
    driver: TypeName | None = None
    """A driver of your own, as "module:Class" from a file beside the project."""
    plant_connects: bool = False
    """The device is a PLC that serves its own I/O. Under `serve`, `test --external` and
    `demo --external` the plant connects to it, writes the sensors and reads the outputs."""
    timeout: PositiveDuration = 1.0
    """How long to wait for an answer."""
    poll: PositiveDuration | None = None
    """The time from one read of the inputs to the next. Default: once for every scan."""
    max_age: PositiveDuration | None = None
    """How long inputs stay usable with no new sample. Default: until a request fails."""
    write: WritePolicy = "always"
    """Write the outputs in every scan, or only when they change."""
    heartbeat: Reference | None = None
    """An output tag that changes with every scan, to feed the device's own watchdog."""
    watchdog: PositiveDuration | None = None
    """How long the device waits for a heartbeat, or else a write. The plant server emulates it."""
    fail_safe: bool = False
    """In a simulation, a `wire_break` shows as on an input card: a bit reads 0, and a number goes
    to its first `invalid` code or under its range. The other inputs go on answering."""
    clamp_percent: float = Field(0.0, ge=0, le=100)
    """The served plant clamps a written output that is outside its range by up to this percentage
    of the range, and makes a note. Beyond that it refuses the write."""
    max_silence: Duration | None = None
    """How many real seconds an external controller may show no sign of life at this device, before
    `device.NAME.online` goes false and a test fails. 0 is for a device that it does not use.
    Default: 5 s, or three periods or polls if that is longer."""
    folder: str = ""
    """Where the files that its driver's keys name lie, from the project's folder."""

    @staticmethod
    def for_unit(table: dict[str, Any], scope: Scope) -> None:
        """Its driver's keys stay as they are, and their files are still found."""
        scope.place(table)

    @property
    def driver_keys(self) -> dict[str, Any]:
        """The keys that were given and are a driver's, such as the device's address on a line."""
        return self._written(but=DeviceSpec.key_names())

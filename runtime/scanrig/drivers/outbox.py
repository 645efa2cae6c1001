"""The newest values of one device's outputs, and which of them need writing."""

from collections.abc import Iterable, Mapping

import numpy as np

from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Value
from scanrig.drivers.conditioning import distance, scaling, to_raw
from scanrig.drivers.wire_types import CLAMPED, is_finite

# The heartbeat counts from 1 to here and starts again, so that it fits every type.
_LAST_BEAT = 32767


class Outbox:
    """Holds one value for each output, so there is never a backlog."""

    def __init__(self, device: DeviceSpec, tags: Mapping[str, TagSpec]) -> None:
        self.tags = {name: tag for name, tag in tags.items() if tag.output}
        self.wanted: dict[str, Value] = {}
        self.refused: dict[str, str] = {}
        """Why each output whose last write failed did so."""
        self._heartbeat = device.heartbeat
        self._beats = 0
        self._scaled = {name for name, tag in self.tags.items() if scaling(tag) != (1, 0)}
        self._on_change = {
            name for name, tag in self.tags.items() if (tag.write or device.write) == "on_change"
        }
        self._written: dict[str, Value] = {}

    def put(self, outputs: Mapping[str, Value]) -> None:
        """Replace whatever is still waiting."""
        self.wanted = {
            name: value.copy() if isinstance(value := outputs[name], np.ndarray) else value
            for name in self.tags
            if name in outputs
        }

    def due(self) -> dict[str, Value]:
        """What to write after a scan, with the next beat of the heartbeat."""
        values = dict(self.wanted)
        for name in self._on_change & values.keys():
            if self.rests(name):
                del values[name]
        if self._heartbeat:
            self._beats += 1
            toggles = self.tags[self._heartbeat].kind == "bool"
            count = (self._beats - 1) % _LAST_BEAT + 1.0
            values[self._heartbeat] = self._beats % 2 == 1 if toggles else count
        return values

    def rests(self, name: str) -> bool:
        """Whether an output is written on change, and has not changed enough."""
        return name in self._written and not self._has_changed(name, self.wanted[name])

    def raw(self, values: Mapping[str, Value]) -> tuple[dict[str, Value], dict[str, str]]:
        """Values as the device counts them. One that is not finite goes safe, with a reason."""
        raw, faults = {}, {}
        for name, value in values.items():
            if not is_finite(value):
                value, faults[name] = self.tags[name].safe_value(), "not a finite number"
            raw[name] = to_raw(self.tags[name], value) if name in self._scaled else value
        return raw, faults

    def confirm(self, values: Mapping[str, Value], refused: Mapping[str, str]) -> None:
        """The device has answered a write."""
        if self.refused or refused:
            standing = {name: why for name, why in self.refused.items() if name not in values}
            self.refused = {**standing, **refused}
        for name in self._on_change & values.keys():
            if CLAMPED in refused.get(name, CLAMPED):
                self._written[name] = values[name]
            else:
                self._written.pop(name, None)

    def forget(self, names: Iterable[str]) -> None:
        """Make these outputs due again, changed or not."""
        for name in names:
            self._written.pop(name, None)

    def _has_changed(self, name: str, value: Value) -> bool:
        tag, change = self.tags[name], distance(value, self._written[name])
        if change == 0:
            return False
        if not change <= tag.deadband:
            return True
        # A deadband must not leave a valve cracked open that was told to shut.
        return any(distance(value, end) == 0 for end in (tag.safe_value(), *(tag.range or ())))

"""What lies between a simulated controller and its plant: here, nothing but memory."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from scanrig.core.names import device_signal
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.values import GOOD, Reading, Value, bad
from scanrig.drivers.conditioning import Conditioner, to_raw
from scanrig.simulation.rig import Rig

_LOST = bad("the link is lost")
_new = tuple.__new__


class Field(Protocol):
    """A plant that moves only when it is told to."""

    def sample(self, now: float, events: Sequence[EventSpec]) -> tuple[list[Reading], list[Any]]:
        """Advance to `now`, perform the events, and give the inputs and the true values."""

    def actuate(self, outputs: Mapping[str, Value]) -> None:
        """Write the outputs."""

    def perform(self, event: EventSpec) -> None:
        """Do an event's part in the plant, between two scans, or raise `InputError`."""

    def step_times(self) -> dict[str, float]:
        """As `Rig.step_times`."""

    def snapshot(self) -> dict[str, Any]:
        """All of its state. The key "rig" holds the rig's."""

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot."""

    def close(self) -> None:
        """Leave the outputs safe, and free whatever it holds."""


class MemoryField:
    """Hands values over directly, through the same signal conditioning as a real link."""

    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        self._tags = rig.project.tags
        conditioners = {name: Conditioner(tag) for name, tag in self._tags.items() if tag.input}
        self._conditioners = {name: each for name, each in conditioners.items() if each.active}
        self._offline: set[str] | None = None
        self._errors = dict.fromkeys(rig.project.linked_devices(), 0.0)

    def sample(self, now: float, events: Sequence[EventSpec]) -> tuple[list[Reading], list[Any]]:
        """Advance to `now`, perform the events, and give the inputs and the true values."""
        rig, readings = self.rig, []
        rig.advance(now)
        for event in events:
            rig.perform(event)
        for name, (value, quality) in rig.sense().items():
            if rig.offline and self._tags[name].input in rig.offline:
                quality = _LOST
            elif name in self._conditioners:
                # Scaled there and back, a sentinel might miss itself by a rounding error.
                quality = rig.verdicts.get(name, quality)
                raw = to_raw(self._tags[name], value)
                value, quality = self._conditioners[name].accept(raw, quality, now)
            readings.append(_new(Reading, (name, value, quality, now)))
        if rig.offline or rig.offline != self._offline:
            readings += self._health(now)
        return readings, rig.truth

    def actuate(self, outputs: Mapping[str, Value]) -> None:
        """Write the outputs of every device that is online."""
        rig = self.rig
        if rig.offline:
            outputs = {n: v for n, v in outputs.items() if self._tags[n].output not in rig.offline}
        rig.commanded.update(outputs)
        for device in rig.watchdogs:
            if device not in rig.offline:
                rig.feed(device)

    def perform(self, event: EventSpec) -> None:
        """Do an event's part in the plant."""
        self.rig.perform(event)

    def step_times(self) -> dict[str, float]:
        """What the faults of separate tasks do."""
        return self.rig.step_times()

    def snapshot(self) -> dict[str, Any]:
        """The rig, and what the conditioning remembers."""
        return {
            "rig": self.rig.snapshot(),
            "conditioners": {name: each.snapshot() for name, each in self._conditioners.items()},
            "errors": dict(self._errors),
            "all_reported_online": self._offline == set(),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot."""
        self.rig.restore(snapshot["rig"])
        for name, saved in snapshot.get("conditioners", {}).items():
            self._conditioners[name].restore(saved)
        self._errors |= snapshot.get("errors", {})
        self._offline = set() if snapshot.get("all_reported_online") else None

    def close(self) -> None:
        """Nothing is held."""

    def _health(self, now: float) -> list[Reading]:
        self._offline, readings = self.rig.offline, []
        for device in self._errors:
            lost = device in self._offline
            self._errors[device] += lost
            driven = any(tag.output == device for tag in self._tags.values())
            health: dict[str, Value] = {"online": not lost, "write_failed": lost and driven}
            health["errors"] = self._errors[device]
            readings += [Reading(device_signal(device, k), v, GOOD, now) for k, v in health.items()]
        return readings

"""The demo's field: a real bus, with a way round it for speeds that no socket can carry."""

from collections.abc import Mapping, Sequence
from time import monotonic
from typing import Any

import numpy as np

from scanrig.core.errors import InputError
from scanrig.core.names import signal, split
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Reading, Value
from scanrig.drivers.conditioning import Conditioner, from_raw, scaling, to_raw
from scanrig.drivers.wire_types import as_stored
from scanrig.project.loading import Project
from scanrig.simulation.faults import Fault
from scanrig.simulation.rig import Rig
from scanrig.simulation.served.bus_field import BusField

# What a controller sees of these faults depends on the bus, so they always go over it.
_OF_THE_BUS = ("wire_break", "link_loss")
_SCANS_BETWEEN_TRIES = 20
_SHOW_INTERVAL = 0.5
_new = tuple.__new__


class DemoField(BusField):
    """While `hurried`, the plant moves into this process, and values skip the sockets.

    They are rounded as the wire would round them, so the run is the same bit for bit.
    """

    def __init__(self, project: Project, seed: int | None, via: str) -> None:
        self.hurried = False
        self.bypassed = False
        """Whether the plant is in this process just now."""
        self.rig = Rig(project.spec, project.catalog, seed)
        """It holds the plant only while `bypassed`."""
        super().__init__(project, seed, via)
        spec = self._project.spec
        self._wires = {
            name: _Wire(tag) for name, tag in spec.tags.items() if tag.input or tag.output
        }
        conditioners = {name: Conditioner(tag) for name, tag in spec.tags.items() if tag.input}
        self._conditioners = {name: each for name, each in conditioners.items() if each.active}
        self.one_way = ""
        """Why the plant cannot take up a snapshot, if it cannot."""
        try:
            self.rig.restore(self.rig.snapshot())
        except InputError as error:
            self.one_way = str(error)
        # An output with a deadband depends on what its link wrote last.
        has_deadband = any(tag.output and tag.deadband for tag in spec.tags.values())
        self._can_bypass = not (self.one_way or has_deadband)
        self._errors: dict[str, int] = {}
        self._healthy: dict[str, bool] = {}
        self._next_try = 0
        self._shown = (0.0, 0.0)

    def sample(self, now: float, events: Sequence[EventSpec]) -> tuple[list[Reading], list[Any]]:
        """Advance to `now`, perform the events, and give the inputs and the true values."""
        if self.bypassed and (not self.hurried or any(map(_needs_the_bus, events))):
            self.restore(self.snapshot())
        if not self.bypassed:
            readings, truth = super().sample(now, events)
            for name, value, _, _ in readings:
                if signal(name).kind == "device" and (key := split(name)[1]) != "errors":
                    self._healthy[name] = value == (key == "online")
            return readings, truth
        rig, readings = self.rig, []
        rig.advance(now)
        for event in events:
            rig.perform(event)
        for name, (value, quality) in rig.sense().items():
            value = self._wires[name].raw(value)
            if name in self._conditioners:
                value, quality = self._conditioners[name].accept(value, quality, now)
            readings.append(_new(Reading, (name, value, quality, now)))
        return readings, rig.truth

    def actuate(self, outputs: Mapping[str, Value]) -> None:
        """Write the outputs."""
        if self.bypassed:
            for name, value in outputs.items():
                self.rig.commanded[name] = self._wires[name].written(value)
            for device in self.rig.watchdogs:
                self.rig.feed(device)
            return
        super().actuate(outputs)
        if self.hurried and self._can_bypass and all(self._healthy.values()):
            self._next_try -= 1
            if self._next_try < 0:
                self._try_to_bypass()

    def perform(self, event: EventSpec) -> None:
        """Do an event's part in the plant."""
        if self.bypassed and _needs_the_bus(event):
            self.restore(self.snapshot())
        if self.bypassed:
            self.rig.perform(event)
        else:
            super().perform(event)

    def snapshot(self) -> dict[str, Any]:
        """The same, whichever way the values go."""
        if not self.bypassed:
            return super().snapshot()
        conditioners = {name: each.snapshot() for name, each in self._conditioners.items()}
        return {"rig": self.rig.snapshot(), "conditioners": conditioners, "errors": self._errors}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot. The next scan goes over the bus, which reports its health anew."""
        self.bypassed, self._next_try = False, 0
        super().restore(snapshot)

    def faults(self) -> dict[str, Fault]:
        """The faults that are under way."""
        if self.bypassed:
            return dict(self.rig.faults)
        return {name: Fault(*it) for name, it in self.snapshot()["rig"]["faults"].items()}

    def show(self) -> None:
        """Let the plant's server catch up, for whoever else reads it."""
        real, simulated = self._shown
        if self.bypassed and simulated != self.rig.time and monotonic() - real > _SHOW_INTERVAL:
            self._shown = monotonic(), self.rig.time
            self._run(self._ask("restore", self.rig.snapshot()))
            self._run(self._ask("sample", self.rig.time, ()))

    def _try_to_bypass(self) -> None:
        self._next_try, snapshot = _SCANS_BETWEEN_TRIES, self.snapshot()
        if any(Fault(*it).kind in _OF_THE_BUS for it in snapshot["rig"]["faults"].values()):
            return
        self.rig.restore(snapshot["rig"])
        for name, each in self._conditioners.items():
            each.restore(snapshot["conditioners"][name])
        self.bypassed, self._errors = True, snapshot["errors"]


class _Wire:
    """What becomes of one tag's value in a register or a node."""

    def __init__(self, tag: TagSpec) -> None:
        self._tag, self._type = tag, tag.type or "float64"
        self._scaled, self._is_bool = scaling(tag) != (1, 0), tag.kind == "bool"

    def raw(self, value: Value) -> Value:
        """As the device holds it."""
        if self._is_bool:
            return value
        raw = to_raw(self._tag, value) if self._scaled else value
        if isinstance(raw, np.ndarray):
            return np.array([as_stored(self._type, number) for number in raw.tolist()])
        return as_stored(self._type, raw)

    def written(self, value: Value) -> Value:
        """As the plant gets it."""
        value = self.raw(value)
        if self._scaled:
            value = from_raw(self._tag, value)
        if self._is_bool or not self._tag.range:
            return value
        low, high = self._tag.range
        if isinstance(value, np.ndarray):
            return np.clip(value, low, high)
        return min(max(value, low), high)


def _needs_the_bus(event: EventSpec) -> bool:
    return event.fault is not None and event.fault.kind in _OF_THE_BUS

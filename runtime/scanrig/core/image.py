"""The process image: the value, quality and time of every tag, in lists indexed by slot."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from scanrig.core.block import Limit
from scanrig.core.errors import InputError, unknown
from scanrig.core.expressions import Symbol
from scanrig.core.schema.tags import TagSpec
from scanrig.core.state import SHALLOW, decode, encode
from scanrig.core.values import GOOD, Quality, Value, quality_of


class ActiveForce(NamedTuple):
    """A value that stands in for a tag's own."""

    value: Value
    until: float | None


class Hold(NamedTuple):
    """Why a tag is not what its block asked for."""

    limit: Limit
    cause: str
    blind: bool = False
    """Nothing but bad data is behind it."""
    resume_from: Value | None = None
    """The value that the block is to go on from, if that is not the one that was applied."""


class Event(NamedTuple):
    """Something that the record of a run should show."""

    time: float
    kind: str
    """"alarm", "interlock", "force", "manual", "block", "sequence", "step", "prompt" or
    "calibration"."""
    name: str
    state: str
    text: str = ""


MANUAL = Hold(Limit.HELD, "manual")
FORCED = Hold(Limit.HELD, "force")
CALIBRATING = Hold(Limit.HELD, "calibration")


class Image:
    """`source` is what a tag's device, block or operator says. `values` is what counts: the same
    under any force, and for an output what was applied.
    """

    def __init__(self) -> None:
        self.tags: dict[str, TagSpec] = {}
        self.symbols: dict[str, Symbol] = {}
        self.names: list[str] = []
        self.values: list[Any] = []
        self.quality: list[Quality] = []
        self.source: list[Any] = []
        self.source_quality: list[Quality] = []
        self.times: list[float] = []
        self.forces: dict[int, ActiveForce] = {}
        self.manual: set[int] = set()
        self.own_manual: set[int] = set()
        """Those of `manual` that are there by their own mode, whatever their block's is."""
        self.withheld: set[int] = set()
        """The probes that are being calibrated. Only interlocks see their `source`."""
        self.holds: dict[int, Hold] = {}
        self.events: list[Event] = []

    def add(self, name: str, tag: TagSpec, quality: Quality = GOOD) -> int:
        """Make room for a tag, and return its slot."""
        slot, value = len(self.names), tag.first_value()
        self.tags[name] = tag
        self.symbols[name] = Symbol(slot, tag.length, tag.states, tag.kind != "bool")
        self.names.append(name)
        self.values.append(value)
        self.source.append(value)
        self.quality.append(quality)
        self.source_quality.append(quality)
        self.times.append(0.0)
        return slot

    def slot(self, name: str) -> int:
        """A tag's place in the lists."""
        if name not in self.symbols:
            raise InputError(unknown("tag", name, self.symbols))
        return self.symbols[name].slot

    def put(self, slot: int, value: Value, quality: Quality) -> None:
        """Take a value from the tag's source."""
        self.source[slot] = value
        self.source_quality[slot] = quality
        if slot not in self.forces:
            self.values[slot] = value
            self.quality[slot] = quality

    def force(self, slot: int, force: ActiveForce) -> None:
        """Override a tag's source."""
        self.forces[slot] = force
        self.values[slot] = force.value
        self.quality[slot] = GOOD

    def unforce(self, slot: int) -> None:
        """Give a tag back to its source."""
        del self.forces[slot]
        self.put(slot, self.source[slot], self.source_quality[slot])

    def begin_scan(self, now: float) -> None:
        """Let forces expire, and forget the last scan's holds."""
        self.holds.clear()
        for slot in self.manual:
            self.holds[slot] = MANUAL
        for slot, force in list(self.forces.items()) if self.forces else ():
            if force.until is not None and now >= force.until:
                self.unforce(slot)
                self.events.append(Event(now, "force", self.names[slot], "expired"))
            else:
                self.holds[slot] = FORCED

    def snapshot(self) -> dict[str, Any]:
        """Every tag's source and force, by name."""
        rows = zip(self.names, self.source, self.source_quality, self.times, strict=True)
        return {
            "tags": {
                name: [v if type(v) in SHALLOW else encode(v), q.level, q.reason, time]
                for name, v, q, time in rows
            },
            "forces": {
                self.names[slot]: [encode(force.value), force.until]
                for slot, force in self.forces.items()
            },
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up the tags that a snapshot names, and exactly its forces."""
        for slot in list(self.forces):
            self.unforce(slot)
        for name, (value, level, reason, time) in snapshot["tags"].items():
            self.put(self.slot(name), decode(value), quality_of(level, reason))
            self.times[self.slot(name)] = time
        for name, (value, until) in snapshot["forces"].items():
            self.force(self.slot(name), ActiveForce(decode(value), until))

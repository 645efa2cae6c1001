"""The value and quality of each item, as a SCADA is to see them."""

from collections.abc import Mapping
from typing import TypeAlias

from scanrig.core.values import GOOD, Quality, Value, bad
from scanrig.messaging.mirror import Mirror
from scanrig.project.scada import Item

Readings: TypeAlias = dict[str, tuple[Value, Quality]]

# The reasons are the names of OPC UA's status codes, which its server passes on.
FORCED = Quality("good", "GoodLocalOverride")
LOST = bad("BadNoCommunication")


def awaits_scan(mirror: Mirror) -> bool:
    """Whether the mirror holds only defaults, as between a reload and the next scan."""
    return mirror.status.control != "down" and len(mirror.sample.suspect) == len(mirror.names)


def read_all(mirror: Mirror, items: Mapping[str, Item], *, current: bool = True) -> Readings:
    """Only the state of control is good while control is down, silent, or not `current`."""
    if not current or mirror.silent or awaits_scan(mirror) or mirror.status.control == "down":
        return {name: (0.0, GOOD if it.source == "control" else LOST) for name, it in items.items()}
    return {name: _read(mirror, item) for name, item in items.items()}


def _read(mirror: Mirror, item: Item) -> tuple[Value, Quality]:
    status = mirror.status
    state: str
    match item.source:
        case "tag":
            return _read_tag(mirror, item.key)
        case "mode":
            state = status.blocks.get(item.key, {}).get("mode") or status.own_mode(item.key)
        case "alarm":
            alarm = status.alarms.get(item.key)
            state = alarm["state"] if alarm else "normal"
        case "control":
            state = status.control_of(item.key)
    return (float(item.states.index(state)), GOOD) if state in item.states else (0.0, LOST)


def _read_tag(mirror: Mirror, name: str) -> tuple[Value, Quality]:
    value, quality = mirror.read(name)
    return value, FORCED if quality is GOOD and name in mirror.status.forces else quality

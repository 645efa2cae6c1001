"""The one place that reads and builds dotted names. It works on plain text alone.

| Name | Is |
|---|---|
| `temp`, `R1.temp` | a tag, block, device, interlock or alarm; the second is the unit R1's |
| `loop.kp`, `R1.loop.kp` | a member of a block: its mode, a parameter, a setting, an action |
| `alarm.too_warm`, `R1.alarm.too_warm` | a built-in signal: the unit, the kind, and the rest |
"""

from collections.abc import Collection, Container, Iterable, Mapping
from typing import Literal, NamedTuple, TypeAlias, cast, get_args

SignalKind: TypeAlias = Literal["alarm", "device", "interlock", "plant", "previous"]

KINDS: tuple[str, ...] = get_args(SignalKind)
RESERVED = ("alarm", "device", "interlock", "plant", "system")
"""The words that mark a built-in name, so that no block or unit may be called by one."""

_MAX_PARTS = 16
"""No owner's name has more parts. It bounds the work on a name that is nothing but dots."""


class SignalName(NamedTuple):
    """A signal's name, taken apart."""

    unit: str
    """Empty outside a unit."""
    kind: SignalKind | None
    """None for a tag of the project."""
    rest: str

    @property
    def subject(self) -> str:
        """What it tells of, by that thing's own name: `R1.hot` for `R1.interlock.hot`."""
        return join(self.unit, self.rest)


def join(*parts: str) -> str:
    """Make one name of these parts. Empty ones, such as no unit, are left out."""
    return ".".join(filter(None, parts))


def split(name: str) -> tuple[str, str]:
    """Part a name into its owner, if any, and its last word: `R1.loop` and `kp`."""
    owner, _, last = name.rpartition(".")
    return owner, last


def member_of(name: str, owners: Container[str]) -> tuple[str, str] | None:
    """Find the longest of `owners` that a name begins with, and give it and the rest.

    With the blocks as owners, `R1.loop.kp` gives `R1.loop` and `kp`, and a tag gives None.
    """
    parts = name.split(".", _MAX_PARTS)
    for count in range(len(parts) - 1, 0, -1):
        if (owner := ".".join(parts[:count])) in owners:
            return owner, ".".join(parts[count:])
    return None


def name_in(unit: str, name: str, bound: Mapping[str, str]) -> str:
    """The full name of what a unit's template calls `name`.

    `bound` has the full names of the tags and devices that stand in for some of the template's.
    """
    if name in bound:
        return bound[name]
    if not name or name.startswith(("system.", "alarm.system.")):
        return name
    kind, _, rest = name.partition(".")
    subject, _, last = rest.partition(".")
    if last and subject in bound and kind in ("alarm", "device"):
        owner, own = split(bound[subject])
        return join(owner, kind, own, last)
    return join(unit, name)


def is_in(name: str, unit: str) -> bool:
    """Whether a name is a unit's, or that of a unit within it. With no unit, every name is."""
    return not unit or name.startswith(f"{unit}.")


def overlap(unit: str, other: str) -> bool:
    """Whether two units are the same, or one is within the other. "" is the whole project."""
    return unit == other or is_in(unit, other) or is_in(other, unit)


def signal(name: str) -> SignalName:
    """Take a signal's name apart. A tag may itself be called `alarm` or `plant`."""
    parts = name.split(".")
    for at, part in enumerate(parts[:-1]):
        if part in KINDS:
            return SignalName(
                ".".join(parts[:at]), cast(SignalKind, part), ".".join(parts[at + 1 :])
            )
    unit, last = split(name)
    return SignalName(unit, None, last)


def is_flag(name: str) -> bool:
    """Whether a signal is the bool of an alarm, an interlock or a device's health."""
    kind = signal(name).kind
    return kind in ("alarm", "interlock") or (kind == "device" and not name.endswith(".errors"))


def is_hidden(name: str) -> bool:
    """Whether a signal is the scan's own copy for a delayed input, which nobody is shown."""
    return name.startswith("previous.")


def is_mode(name: str) -> bool:
    """Whether a name is `BLOCK.mode`. A unit's tag called `mode` looks the same."""
    return name.endswith(".mode")


def plant_port(name: str) -> str | None:
    """The output of the plant whose true value a signal is, or None for any other signal."""
    found = signal(name)
    return found.subject if found.kind == "plant" else None


def units_in(names: Iterable[str]) -> frozenset[str]:
    """The units that these tags, blocks, devices, interlocks or declared alarms belong to."""
    return frozenset(split(name)[0] for name in names if "." in name)


def alarm_signal(alarm: str, units: Collection[str]) -> str:
    """The signal that shows an alarm's condition.

    Only `units` tells the unit's `R1.too_warm` from the block's `loop.failed`.
    """
    unit, rest = (member_of(alarm, units) if units else None) or ("", alarm)
    return join(unit, "alarm", rest)


def interlock_signal(interlock: str) -> str:
    """The signal that is true while an interlock is tripped."""
    unit, own = split(interlock)
    return join(unit, "interlock", own)


def device_signal(device: str, key: str) -> str:
    """One of the signals of a device's health, such as `online`."""
    unit, own = split(device)
    return join(unit, "device", own, key)


def plant_signal(port: str, units: Collection[str] = ()) -> str:
    """The true value of a plant's output. The port `R1.level` of a unit is `R1.plant.level`."""
    unit, rest = member_of(port, units) or ("", port)
    return join(unit, "plant", rest)


def previous_signal(task: str, tag: str) -> str:
    """The copy of a tag as it was at the end of a task's last scan."""
    return join("previous", task, tag)

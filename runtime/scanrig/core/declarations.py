"""How a block or plant declares its ports, state and alarms, each once, as class attributes."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

from scanrig.core.schema.logic import Priority
from scanrig.core.schema.tags import Kind

_REQUIRED: Any = object()

LoopPart: TypeAlias = Literal["pv", "sp"]


@dataclass(frozen=True)
class Member:
    """One declared attribute. Its annotation gives its kind: `float`, `bool` or `Vector`."""

    role: Literal["input", "output", "state", "alarm", "malfunction"]
    description: str
    unit: str = ""
    default: Any = None
    kind: Kind | None = "number"
    required: bool = False
    feedback: bool = False
    manipulated: bool = False
    settable: bool = False
    like: str | None = None
    priority: Priority = "high"
    typical: float = 1.0
    share: bool = False
    shown_as: LoopPart | None = None
    smooths: str | None = None
    zeroed_by: str | None = None
    doubted_by: str | None = None


def input_port(
    description: str,
    *,
    unit: str = "",
    default: Any = _REQUIRED,
    feedback: bool = False,
    shown_as: LoopPart | None = None,
) -> Any:
    """Declare an input. With a `default` it need not be wired.

    `feedback` says that the block tells the source of this input, with `pass_up`, when it cannot
    follow it. `shown_as` makes it the measurement or the setpoint on the station, if it is not
    called `pv` or `sp`.
    """
    member = Member("input", description, unit, feedback=feedback, shown_as=shown_as)
    if default is _REQUIRED:
        return replace(member, required=True)
    return replace(member, default=default)


def output_port(
    description: str,
    *,
    unit: str = "",
    manipulated: bool = False,
    shown_as: LoopPart | None = None,
    smooths: str | None = None,
    zeroed_by: str | None = None,
    doubted_by: str | None = None,
) -> Any:
    """Declare an output. In manual mode the operator sets the `manipulated` ones.

    `shown_as` makes it the measurement or the setpoint on the station, for a block that works out
    its own. `smooths` names the input of which it is a filtered or ramped copy: the station then
    gives it that tag's scale, and looks behind it for the sensor or the operator's setpoint.

    `zeroed_by` makes it a total, and names the action that starts it again from zero. `doubted_by`
    names the bool output, state or alarm that is true while that total is incomplete.
    """
    member = Member("output", description, unit, manipulated=manipulated, shown_as=shown_as)
    return replace(member, smooths=smooths, zeroed_by=zeroed_by, doubted_by=doubted_by)


def state(
    default: Any,
    description: str,
    *,
    unit: str = "",
    settable: bool = False,
    like: str | None = None,
) -> Any:
    """Declare something remembered between steps: a number, bool, text, None or array, or a list,
    deque or dict of these. Each instance gets its own copy of `default`.

    An operator may set a `settable` one, as `BLOCK.NAME`, within the range of the tag on the port
    `like`.
    """
    return Member("state", description, unit, default, settable=settable, like=like)


def alarm(description: str, *, priority: Priority = "high") -> Any:
    """Declare a bool that raises the alarm `BLOCK.NAME` while it is true."""
    return Member("alarm", description, default=False, priority=priority)


def malfunction(
    description: str, *, unit: str = "", typical: float = 1.0, share: bool = False
) -> Any:
    """Declare a kind of fault of a plant: a number that is 0 until a scenario starts the fault.

    It is then `typical`, unless the scenario gives a value. A `share` lies from 0 to 1, and any
    other value is flagged.
    """
    return Member("malfunction", description, unit, 0.0, typical=typical, share=share)

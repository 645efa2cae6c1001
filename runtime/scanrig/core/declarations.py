"""How a block or plant declares its ports, state and alarms, each once, as class attributes."""

from dataclasses import dataclass
from typing import Any, Literal

from scanrig.core.schema.logic import Priority
from scanrig.core.schema.tags import Kind

_REQUIRED: Any = object()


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


def input_port(
    description: str, *, unit: str = "", default: Any = _REQUIRED, feedback: bool = False
) -> Any:
    """Declare an input. With a `default` it need not be wired.

    `feedback` says that the block tells the source of this input, with `pass_up`, when it cannot
    follow it.
    """
    if default is _REQUIRED:
        return Member("input", description, unit, required=True, feedback=feedback)
    return Member("input", description, unit, default, feedback=feedback)


def output_port(description: str, *, unit: str = "", manipulated: bool = False) -> Any:
    """Declare an output. In manual mode the operator sets the `manipulated` ones."""
    return Member("output", description, unit, manipulated=manipulated)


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


def malfunction(description: str, *, unit: str = "", typical: float = 1.0) -> Any:
    """Declare a kind of fault of a plant: a number that is 0 until a scenario starts the fault.

    It is then `typical`, unless the scenario gives a value.
    """
    return Member("malfunction", description, unit, 0.0, typical=typical)

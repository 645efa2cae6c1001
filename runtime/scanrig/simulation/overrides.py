"""The values that a scenario puts on inputs at the plant's side, as a hand on a switch does."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from scanrig.core.commands import Command, Force, Set, Unforce
from scanrig.core.durations import TOLERANCE
from scanrig.core.errors import InputError
from scanrig.core.names import is_in
from scanrig.core.operating import accept_value
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.state import decode, encode
from scanrig.core.values import GOOD, Quality, Value
from scanrig.simulation.script import commands_of


class Overrides:
    """The inputs that are set or forced. A sensor's faults act on a set value, not on a forced."""

    def __init__(self, tags: Mapping[str, TagSpec], driven: Collection[str]) -> None:
        """`driven` names the inputs that a plant drives."""
        self._inputs = {name: tag for name, tag in tags.items() if tag.input}
        self._driven = driven
        self.given: dict[str, tuple[Value, Quality]] = {}
        """The inputs that are set."""
        self.forces: dict[str, tuple[Value, float]] = {}
        """The inputs that were forced, each with its value and the time at which that ends."""

    def perform(self, event: EventSpec) -> None:
        """Set the inputs that an event sets, and give those that it unforces back to the plant."""
        for name in event.pulse:
            if name in self._driven:
                raise InputError(f"{name} is no button, for the plant drives it; use force")
        for command in commands_of(event):
            if isinstance(command, Set) and (tag := self._inputs.get(command.name)):
                self.given[command.name] = accept_value(command.name, tag, command.value), GOOD
            elif isinstance(command, Unforce) and command.name in self._driven:
                self.given.pop(command.name or "", None)

    def stand_in(self, command: Command, now: float) -> bool:
        """Force or unforce an input for an outside controller. False for any other command."""
        if isinstance(command, Force) and (tag := self._inputs.get(command.name)):
            value = accept_value(command.name, tag, command.value)
            self.forces[command.name] = value, now + (command.duration or math.inf)
        elif isinstance(command, Unforce) and command.name in self._inputs:
            self.forces.pop(command.name or "", None)
        elif isinstance(command, Unforce) and not command.name:
            unit = command.unit or ""
            self.forces = {n: it for n, it in self.forces.items() if not is_in(n, unit)}
        else:
            return False
        return True

    def at_rest(self) -> dict[str, Value]:
        """The inputs that no plant drives, as they are before anything sets them."""
        return {k: tag.first_value() for k, tag in self._inputs.items() if k not in self._driven}

    def forced(self, now: float) -> dict[str, tuple[Value, Quality]]:
        """The inputs that are forced at this time."""
        forces = self.forces.items()
        return {name: (value, GOOD) for name, (value, end) in forces if now < end - TOLERANCE}

    def snapshot(self) -> dict[str, Any]:
        """Its keys in the rig's snapshot: none while nothing is overridden."""
        given = {name: encode(value) for name, (value, _) in self.given.items()}
        forces = {name: encode(list(force)) for name, force in self.forces.items()}
        return {key: it for key, it in (("set", given), ("forced", forces)) if it}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up the rig's snapshot."""
        self.given = {name: (decode(it), GOOD) for name, it in snapshot.get("set", {}).items()}
        self.forces = {name: tuple(decode(it)) for name, it in snapshot.get("forced", {}).items()}

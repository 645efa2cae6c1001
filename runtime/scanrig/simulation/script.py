"""When each event of a scenario happens, and what it tells the controller."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from scanrig.core.commands import Acknowledge, Act, Command, Force, Reset, Set, Unforce
from scanrig.core.durations import TOLERANCE
from scanrig.core.errors import InputError, unknown
from scanrig.core.expressions import Expression, Symbol
from scanrig.core.guards import condition_at
from scanrig.core.names import is_mode
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Quality


class Script:
    """The events that have not happened yet."""

    def __init__(
        self,
        events: Sequence[EventSpec],
        symbols: Mapping[str, Symbol],
        tags: Mapping[str, TagSpec],
    ) -> None:
        self.origin: float | None = 0.0
        """The plant's time at which the scenario's clock started. None during a test's set-up."""
        self._symbols, self._tags = symbols, tags
        self._inputs = {name for name, tag in tags.items() if tag.input}
        self._set: set[str] = set()
        self._forced: set[str] = set()
        self.waiting: list[tuple[float, EventSpec, Expression | None]] = []
        for index, event in enumerate(events):
            self.add(event, f"scenario.events[{index}].when")

    def add(self, event: EventSpec, key: str = "when") -> None:
        """Take one more. Events of the same time happen in the order that they were given."""
        when = None if event.when is None else condition_at(key, event.when, self._symbols)
        for command in commands_of(event):
            if isinstance(command, Set | Force) and command.name in self._inputs:
                (self._set if isinstance(command, Set) else self._forced).add(command.name)
        self.waiting.append(((event.at or 0.0) - TOLERANCE, event, when))
        self.waiting.sort(key=lambda entry: entry[0])

    def take_due(
        self, now: float, row: Sequence[Any], quality: Sequence[Quality]
    ) -> list[EventSpec]:
        """The events whose time has come, and whose condition held in the last scan's row.

        A pulse adds an event that presses the button now, and one that will let it go.
        """
        due = []
        for entry in self.waiting:
            if entry[0] > now:
                break
            if entry[2] is None or entry[2].test(row, quality):
                due.append(entry)
        events = []
        for entry in due:
            self.waiting.remove(entry)
            events.append(event := entry[1])
            for name, lasts in event.pulse.items():
                pressed = pressed_value(name, self._tags)
                events.append(EventSpec(at=now, set={name: pressed}))
                self.add(EventSpec(at=round(now + lasts, 9), set={name: not pressed}))
        return events

    def commands(self, event: EventSpec) -> Iterator[Command]:
        """What an event tells the controller. An input is set, and given back, at the plant."""
        for command in commands_of(event):
            sets_input = isinstance(command, Set) and command.name in self._inputs
            gives_back = isinstance(command, Unforce) and command.name in self._set - self._forced
            if not (sets_input or gives_back):
                yield command

    def plant_part(self, event: EventSpec) -> str:
        """What an event does at the plant, in a few words, or "" if it does nothing there."""
        parts = [summary(event)] if acts_on_plant(event) else []
        for command in commands_of(event):
            names = self._inputs if isinstance(command, Set) else self._set
            if isinstance(command, Set | Unforce) and command.name in names:
                parts.append(in_words(command))
        return ", ".join(parts)

    def leave_alone(self, name: str) -> int:
        """Take a name out of the `set` of every waiting event. Gives how many had it."""
        count, kept = 0, []
        for at, event, when in self.waiting:
            if name in event.set:
                count += 1
                rest = {key: value for key, value in event.set.items() if key != name}
                event = event.model_copy(update={"set": rest})
                if not (acts_on_plant(event) or event.pulse or any(commands_of(event))):
                    continue
            kept.append((at, event, when))
        self.waiting = kept
        return count

    def snapshot(self) -> list[dict[str, Any]]:
        """The waiting events, as a project file would give them."""
        return [e.model_dump(mode="json", exclude_unset=True) for _, e, _ in self.waiting]

    def restore(self, snapshot: Sequence[Mapping[str, Any]]) -> None:
        """Wait for exactly these."""
        self.waiting = []
        for event in snapshot:
            self.add(EventSpec.model_validate(event))


def commands_of(event: EventSpec) -> Iterator[Command]:
    """What an operator does in an event. Modes go first, since manual opens an output to `set`."""
    for name in sorted(event.set, key=lambda name: not is_mode(name)):
        yield Set(name=name, value=event.set[name])
    yield from (Force(name=name, value=value) for name, value in event.force.items())
    yield from (Unforce(name=name) for name in event.unforce)
    yield from (Reset(name=name) for name in event.reset)
    yield from (Acknowledge(name=name) for name in event.acknowledge)
    if event.act is not None:
        yield Act(name=event.act, args=event.args)
    yield from event.commands


def pressed_value(name: str, tags: Mapping[str, TagSpec]) -> bool:
    """What a button reads while it is pressed: not its `initial`. `InputError` if it is none."""
    if name not in tags or tags[name].kind != "bool":
        buttons = [key for key, it in tags.items() if it.kind == "bool" and not it.output]
        raise InputError(f"pulse: {unknown('bool tag', name, buttons)}")
    return not tags[name].first_value()


def in_words(command: Command) -> str:
    """A command in a few words, such as "set level = 40"."""
    words = " ".join(filter(None, [command.do, getattr(command, "name", None)]))
    asked = command.asked()
    return words if asked is None else f"{words} = {json.dumps(asked, default=str)}"


def acts_on_plant(event: EventSpec) -> bool:
    """Whether an event disturbs the plant, or starts or ends a fault."""
    return bool(event.disturb or event.fault or event.end_fault)


def summary(event: EventSpec) -> str:
    """What an event does to the plant, in a few words."""
    parts = [f"{key} = {value}" for key, value in event.disturb.items()]
    parts += [f"end of fault {event.end_fault}"] if event.end_fault else []
    parts += [f"fault {event.fault.label}"] if event.fault else []
    return ", ".join(parts)

"""When each event of a scenario happens, and what it tells the controller."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from scanrig.core.commands import Acknowledge, Act, Command, Force, Reset, Set, Unforce
from scanrig.core.durations import TOLERANCE
from scanrig.core.expressions import Expression, Symbol
from scanrig.core.guards import condition_at
from scanrig.core.names import is_mode
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.values import Quality


class Script:
    """The events that have not happened yet."""

    def __init__(self, events: Sequence[EventSpec], symbols: Mapping[str, Symbol]) -> None:
        self._symbols = symbols
        self.waiting: list[tuple[float, EventSpec, Expression | None]] = []
        for index, event in enumerate(events):
            self.add(event, f"scenario.events[{index}].when")

    def add(self, event: EventSpec, key: str = "when") -> None:
        """Take one more. Events of the same time happen in the order that they were given."""
        when = None if event.when is None else condition_at(key, event.when, self._symbols)
        self.waiting.append(((event.at or 0.0) - TOLERANCE, event, when))
        self.waiting.sort(key=lambda entry: entry[0])

    def take_due(
        self, now: float, row: Sequence[Any], quality: Sequence[Quality]
    ) -> list[EventSpec]:
        """The events whose time has come, and whose condition held in the last scan's row."""
        due = []
        for entry in self.waiting:
            if entry[0] > now:
                break
            if entry[2] is None or entry[2].test(row, quality):
                due.append(entry)
        for entry in due:
            self.waiting.remove(entry)
        return [event for _, event, _ in due]

    def leave_alone(self, name: str) -> int:
        """Take a name out of the `set` of every waiting event. Gives how many had it."""
        count, kept = 0, []
        for at, event, when in self.waiting:
            if name in event.set:
                count += 1
                rest = {key: value for key, value in event.set.items() if key != name}
                event = event.model_copy(update={"set": rest})
                if not acts_on_plant(event) and not any(commands_of(event)):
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


def acts_on_plant(event: EventSpec) -> bool:
    """Whether an event disturbs the plant, or starts or ends a fault."""
    return bool(event.disturb or event.fault or event.end_fault)


def summary(event: EventSpec) -> str:
    """What an event does to the plant, in a few words."""
    parts = [f"{key} = {value}" for key, value in event.disturb.items()]
    parts += [f"end of fault {event.end_fault}"] if event.end_fault else []
    parts += [f"fault {event.fault.label}"] if event.fault else []
    return ", ".join(parts)

"""Alarms and their ISA-18.2 states."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, TypeAlias

from scanrig.core.durations import TOLERANCE
from scanrig.core.errors import InputError, unknown
from scanrig.core.expressions import Expression
from scanrig.core.image import Event, Image
from scanrig.core.names import alarm_signal
from scanrig.core.schema.logic import AlarmSpec, Priority
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD

AlarmState: TypeAlias = Literal[
    "normal",
    "unacknowledged",
    "acknowledged",
    "returned",
    "shelved",
    "suppressed",
    "out_of_service",
]

_FLAG = TagSpec(type="bool", description="The alarm's condition holds")
_DECLARED = ("_eventful", "_image", "_slot", "description", "name", "priority", "wording")
_REMEMBERED = (
    "active",
    "acknowledged",
    "shelved_until",
    "suppressed",
    "in_service",
    "pending_since",
    "raised_at",
    "detail",
)


class Alarm:
    """One alarm. The tag `alarm.NAME` shows `active`, whatever the state."""

    __slots__ = (*_DECLARED, *_REMEMBERED)

    def __init__(
        self,
        name: str,
        signal: str,
        description: str,
        priority: Priority,
        image: Image,
        eventful: "dict[str, Alarm]",
    ) -> None:
        self.name = name
        self.description = description
        self.priority = priority
        self.active = False
        self.acknowledged = True
        self.shelved_until: float | None = None
        self.suppressed = False
        self.in_service = True
        self.pending_since: float | None = None
        self.raised_at: float | None = None
        self.detail = ""
        self.wording: Callable[[], str] | None = None
        """Gives the message, for an owner that knows better than the description and the detail."""
        self._eventful = eventful
        self._image = image
        self._slot = image.add(signal, _FLAG)

    @property
    def signal(self) -> str:
        """The name by which an expression reads `active`."""
        return self._image.names[self._slot]

    @property
    def state(self) -> AlarmState:
        """The ISA-18.2 state. "returned" is back to normal, but not yet acknowledged."""
        if not self.in_service:
            return "out_of_service"
        if self.suppressed:
            return "suppressed"
        if self.shelved_until is not None:
            return "shelved"
        if self.active:
            return "acknowledged" if self.acknowledged else "unacknowledged"
        return "normal" if self.acknowledged else "returned"

    @property
    def message(self) -> str:
        """What the operator reads."""
        if self.wording:
            return self.wording()
        return f"{self.description}: {self.detail}" if self.detail else self.description

    def set(self, now: float, active: bool, detail: str = "") -> None:
        """Say whether the condition holds."""
        if active == self.active:
            return
        if active:
            self.change(now, active=True, acknowledged=False, raised_at=now, detail=detail)
        else:
            self.change(now, active=False)

    def change(self, now: float, **changes: Any) -> None:
        """Set attributes, and record the change of state, if there is one."""
        before, was_hidden = self.state, self._hidden()
        self._eventful[self.name] = self
        for name, value in changes.items():
            setattr(self, name, value)
        if was_hidden and not self._hidden():
            # Nobody was looking, so one that is active now must be announced anew.
            self.acknowledged = not self.active
        self._image.put(self._slot, self.active, GOOD)
        if self.state != before:
            self._image.times[self._slot] = now
            self._image.events.append(Event(now, "alarm", self.name, self.state, self.message))

    def _hidden(self) -> bool:
        return not self.in_service or self.suppressed or self.shelved_until is not None


class Alarms:
    """All alarms of a project. Those with a condition are polled; the others are set."""

    def __init__(self, image: Image, units: Collection[str] = ()) -> None:
        self._units = units
        self.by_name: dict[str, Alarm] = {}
        self.eventful: dict[str, Alarm] = {}
        """Those that have a condition or have ever changed. The rest are normal."""
        self.quieted: set[str] = set()
        """Those that a calibration suppresses. Change them with `quiet`."""
        self._image = image
        self._watched: list[tuple[Alarm, AlarmSpec, Expression, Expression | None]] = []
        self._shelf: list[Alarm] = []

    def __getitem__(self, name: str) -> Alarm:
        if name not in self.by_name:
            raise InputError(unknown("alarm", name, self.by_name))
        return self.by_name[name]

    def add(self, name: str, description: str, priority: Priority) -> Alarm:
        """A new alarm."""
        signal = alarm_signal(name, self._units)
        self.by_name[name] = Alarm(name, signal, description, priority, self._image, self.eventful)
        return self.by_name[name]

    def watch(
        self, alarm: Alarm, spec: AlarmSpec, when: Expression, suppress_when: Expression | None
    ) -> None:
        """Let a condition drive an alarm."""
        self.eventful[alarm.name] = alarm
        self._watched.append((alarm, spec, when, suppress_when))

    def reading(self, tag: str) -> list[str]:
        """The alarms whose condition reads this tag."""
        return [alarm.name for alarm, _, when, _ in self._watched if tag in when.reads]

    def quiet(self, now: float, names: set[str]) -> None:
        """Have exactly these suppressed, besides those whose `suppress_when` holds."""
        by_condition = {alarm.name for alarm, _, _, condition in self._watched if condition}
        for name in sorted((names ^ self.quieted) - by_condition):
            self[name].change(now, suppressed=name in names)
        self.quieted = names

    def shelve(self, now: float, alarm: Alarm, until: float | None) -> None:
        """Hide an alarm until a time, or with None bring it back."""
        alarm.change(now, shelved_until=until)
        self._list_shelf()

    def evaluate(self, now: float) -> None:
        """Step 6 of the scan."""
        values, quality = self._image.values, self._image.quality
        for alarm in self._shelf:
            if now >= (alarm.shelved_until or 0.0) - TOLERANCE:
                self.shelve(now, alarm, None)
        for alarm, spec, when, suppress_when in self._watched:
            if suppress_when:
                suppressed = (
                    alarm.name in self.quieted or suppress_when.test(values, quality) is True
                )
                if suppressed != alarm.suppressed:
                    alarm.change(now, suppressed=suppressed)
            holds = when.test(values, quality, spec.deadband if alarm.active else 0.0)
            if holds is None or holds == alarm.active:
                alarm.pending_since = None
                continue
            if alarm.pending_since is None:
                alarm.pending_since = now
            if now - alarm.pending_since >= (spec.delay if holds else spec.off_delay) - TOLERANCE:
                alarm.pending_since = None
                alarm.set(now, holds)

    def snapshot(self) -> dict[str, Any]:
        """The alarms that have a past, by name."""
        return {
            name: {key: getattr(alarm, key) for key in _REMEMBERED}
            for name, alarm in self.eventful.items()
            if alarm.raised_at is not None
            or alarm.pending_since is not None
            or alarm.state != "normal"
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot, on alarms that have no past yet."""
        for name, remembered in snapshot.items():
            self.eventful[name] = self[name]
            for key, value in remembered.items():
                setattr(self[name], key, value)
        self._list_shelf()

    def _list_shelf(self) -> None:
        self._shelf = [a for a in self.eventful.values() if a.shelved_until is not None]

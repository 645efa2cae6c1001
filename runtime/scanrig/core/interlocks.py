"""Interlocks: conditions that have the last word on an output."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

from scanrig.core.alarms import Alarm
from scanrig.core.block import Limit
from scanrig.core.durations import TOLERANCE
from scanrig.core.errors import InputError
from scanrig.core.expressions import Expression
from scanrig.core.image import Event, Hold, Image
from scanrig.core.names import interlock_signal
from scanrig.core.schema.logic import InterlockSpec
from scanrig.core.values import GOOD, Quality, Value

View: TypeAlias = tuple[Sequence[Any], Sequence[Quality]]

_REMEMBERED = ("tripped", "latched", "cause_stands", "pending_since", "tripped_at", "reason")


@dataclass
class FirstOut:
    """Which interlock of a group tripped first. Forgotten once all of them are clear."""

    members: list["Interlock"] = field(default_factory=list)
    first: str | None = None


class Interlock:
    """One interlock. The tag `interlock.NAME` is true while it is tripped."""

    def __init__(
        self,
        name: str,
        spec: InterlockSpec,
        image: Image,
        when: Expression,
        reset_when: Expression | None,
        forces: Mapping[int, Value],
        group: FirstOut,
        alarm: Alarm | None,
    ) -> None:
        self.name = name
        self.spec = spec
        self.forces = forces
        self.reads = when.reads | (reset_when.reads if reset_when else {})
        self.tripped = False
        self.latched = False
        self.cause_stands = False
        self.pending_since: float | None = None
        self.tripped_at: float | None = None
        self.reason = ""
        self._image = image
        self._when = when
        self._reset_when = reset_when
        self._group = group
        self._alarm = alarm
        self._slot = image.slot(interlock_signal(name))
        self._hold = Hold(Limit.HELD, f"interlock {name}")
        self._blind_hold = self._hold._replace(blind=True)
        group.members.append(self)
        if alarm:
            alarm.wording = partial(self._message, alarm)

    @property
    def first_out(self) -> bool:
        """Whether it was the first of its group to trip."""
        return self._group.first == self.name

    def enforce(self, now: float) -> None:
        """Judge the condition and, while tripped, set the outputs."""
        image = self._image
        is_at_rest = not (self.tripped or self.latched or image.forces or image.withheld)
        if is_at_rest and self._when.test(image.values, image.quality) is False:
            self.pending_since, self.cause_stands = None, False
            return
        views = self._views()
        answers = [self._when.test(*view) for view in views]
        if True not in answers:
            self.pending_since = None
        elif self.pending_since is None:
            self.pending_since = now
        since = self.pending_since
        confirmed = since is not None and now - since >= self.spec.delay - TOLERANCE
        # Bad data trips but does not latch: a moment without the link must not end a batch.
        self.latched |= confirmed and self.spec.latch
        if self.tripped:
            self.cause_stands = any(answer is not False for answer in answers) or not all(
                self._reset_when.test(*view) for view in views if self._reset_when
            )
        else:
            self.cause_stands = confirmed or None in answers
        if self.cause_stands and (confirmed or None in answers):
            self.reason = self.spec.when if confirmed else self._blame(views)
        if (self.cause_stands or self.latched) != self.tripped:
            self._flip(now)
        if self.tripped:
            # A trip gives its condition as the reason only if good data showed it.
            blind = not self.latched and self.reason != self.spec.when
            for slot, value in self.forces.items():
                self._image.values[slot] = value
                other = self._image.holds.get(slot)
                held_anyway = other and other.limit is Limit.HELD and not other.blind
                only_blind = blind and not held_anyway
                self._image.holds[slot] = self._blind_hold if only_blind else self._hold

    def trip_again(self, time: float, reason: str, latched: bool) -> None:
        """Take up a trip that came after the snapshot from which it was restored."""
        self.latched |= latched
        if not self.tripped:
            self.reason, self.cause_stands = reason, True
            self._flip(time)

    def reset(self) -> None:
        """Release the latch, or refuse while the cause is still there."""
        if self.cause_stands:
            until = self.spec.reset_when or f"not ({self.spec.when})"
            raise InputError(f"{self.name} cannot be reset until {until}, on good data")
        self.latched = False

    def snapshot(self) -> dict[str, Any]:
        """Its state, as JSON holds it."""
        return {key: getattr(self, key) for key in _REMEMBERED} | {"first_out": self.first_out}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot."""
        for key in _REMEMBERED:
            setattr(self, key, snapshot[key])
        if snapshot["first_out"]:
            self._group.first = self.name

    def _message(self, alarm: Alarm) -> str:
        """A trip on bad data leads with that, or it would read as the hazard itself."""
        reason = self.spec.when if self.latched else self.reason or alarm.detail
        if reason in ("", self.spec.when):
            return f"{alarm.description}: {reason}" if reason else alarm.description
        name, is_bad, why = reason.partition(" is bad: ")
        if is_bad and name in self._image.tags:
            reason = f"Bad signal from {self._image.tags[name].description or name} ({why})"
        return f"{reason}. As a precaution: {alarm.description}"

    def _views(self) -> list[View]:
        """The image as it stands and, if it reads a forced tag, as it would be unforced.

        Either can trip it, so forcing a sensor tests an interlock but never defeats one. Nor does
        a calibration: it sees what a probe reads, also in a buffer.
        """
        image = self._image
        views: list[View] = [(image.values, image.quality)]
        if image.withheld:
            views = [self._with_sources(views[0], image.withheld)]
        if image.forces:
            views.append(self._with_sources(views[0], image.forces))
        return views

    def _with_sources(self, view: View, slots: Container[int]) -> View:
        image, values, quality = self._image, list(view[0]), list(view[1])
        for name, slot in self.reads.items():
            if slot in slots and not image.tags[name].output:
                values[slot], quality[slot] = image.source[slot], image.source_quality[slot]
        return values, quality

    def _blame(self, views: Sequence[View]) -> str:
        for _, quality in views:
            for name, slot in self._when.reads.items():
                if quality[slot].level == "bad":
                    return f"{name} is {quality[slot]}"
        return f"{self.spec.when} cannot be computed"

    def _flip(self, now: float) -> None:
        self.tripped = not self.tripped
        self.tripped_at = now if self.tripped else None
        if self.tripped:
            self._group.first = self._group.first or self.name
        else:
            self.reason = ""
            if not any(member.tripped for member in self._group.members):
                self._group.first = None
        self._image.put(self._slot, self.tripped, GOOD)
        self._image.times[self._slot] = now
        state = "tripped" if self.tripped else "clear"
        self._image.events.append(Event(now, "interlock", self.name, state, self.reason))
        if self._alarm:
            self._alarm.set(now, self.tripped, self.reason)

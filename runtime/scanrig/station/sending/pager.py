"""Decides who is told what, and when. It reads no clock and sends nothing.

There is no queue of messages. What is due follows from the concerns that are open and from when
each recipient was last told of them, so a retry says what is true by then.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from scanrig.core.errors import InputError, other_format
from scanrig.core.names import overlap, split
from scanrig.core.schema.sending import NotifySpec
from scanrig.station.sending.concerns import PRIORITIES, Concern
from scanrig.station.sending.service import retry_pause

FORMAT = 1
GATHER = 2.0
"""Seconds that a message waits for whatever else the same upset brings."""
BURST, SPACING = 3, 60.0
"""A recipient gets so many messages at once, and then one in so many seconds."""
CHATTER = 300.0
"""Seconds within which an alarm that clears and returns, unacknowledged, is no news."""
MOST_STORED = 2000


@dataclass
class OpenConcern:
    """An open concern. Times are on the caller's clock, in seconds."""

    occurrence: float | None
    since: float
    told: dict[str, tuple[float, float | None]] = field(default_factory=dict)
    """By recipient: when they were last told, and of which occurrence."""
    concern: Concern | None = None
    """None for a stored one, until control has said that it still stands."""
    first_values: str = ""


@dataclass
class SendingPace:
    """How sending to one recipient has gone."""

    failures: int = 0
    retry_at: float = float("-inf")
    due_since: float | None = None
    rested_at: float = float("-inf")
    """When a whole burst is allowed again."""


class Pager:
    """Call `follow` with each status, `take` to learn what to send, and then `sent` or `failed`."""

    def __init__(self) -> None:
        self.recipients: Mapping[str, NotifySpec] = {}
        self.cases: dict[str, OpenConcern] = {}
        self.paces: dict[str, SendingPace] = {}
        self.changes = 0
        """Counts the changes of what `stored` gives."""

    def follow(
        self, now: float, concerns: Iterable[Concern], *, all_known: bool
    ) -> list[OpenConcern]:
        """Take up the concerns, and give the new ones. With `all_known`, the rest have ended."""
        wanted = {
            it.key: it for it in concerns if any(self._wants(name, it) for name in self.recipients)
        }
        for key in [key for key in self.cases if all_known and key not in wanted]:
            self.close(key)
        arisen = []
        for key, concern in wanted.items():
            case = self.cases.get(key)
            has_returned = case is not None and case.occurrence != concern.occurrence
            # An alarm that returns has still not been acknowledged, so its escalation runs on.
            if case is None or (has_returned and not key.startswith("alarm ")):
                case = self.cases[key] = OpenConcern(concern.occurrence, now)
                self.changes += 1
                arisen.append(case)
            case.concern, case.occurrence = concern, concern.occurrence
        return arisen

    def close(self, key: str) -> None:
        """A concern has been answered."""
        self.changes += self.cases.pop(key, None) is not None

    def due(self, now: float, name: str) -> list[OpenConcern]:
        """The cases of which a recipient should be told by now."""
        spec, news, known, is_time = self.recipients[name], [], [], False
        for case in self.cases.values():
            concern = case.concern
            if not concern or not self._wants(name, concern) or now - case.since < spec.after:
                continue
            told, occurrence = case.told.get(name, (None, None))
            if told is None or (occurrence != case.occurrence and now - told >= CHATTER):
                news.append(case)
            elif spec.repeat and concern.repeats:
                known.append(case)
                is_time = is_time or now - told >= spec.repeat
        # One reminder covers all that is open, or each would keep a rhythm of its own.
        return news + known * is_time

    def take(self, now: float, name: str) -> list[OpenConcern]:
        """The cases for a message that may leave now, if any."""
        pace, due = self.paces.setdefault(name, SendingPace()), self.due(now, name)
        if not due:
            pace.due_since = None
            return []
        if pace.due_since is None:
            pace.due_since = now
        allowed = pace.rested_at - (BURST - 1) * SPACING
        return due if now >= max(pace.due_since + GATHER, pace.retry_at, allowed) else []

    def sent(
        self, now: float, name: str, cases: Iterable[tuple[OpenConcern, float | None]]
    ) -> None:
        """A message has been taken. It told of these cases, each at this occurrence."""
        for case, occurrence in cases:
            case.told[name] = now, occurrence
        before = self.paces.get(name, SendingPace())
        self.paces[name] = SendingPace(rested_at=max(before.rested_at, now) + SPACING)
        self.changes += 1

    def reached(self, name: str) -> None:
        """A recipient's server works again, so what is due need not wait for the next retry."""
        pace = self.paces.setdefault(name, SendingPace())
        pace.failures, pace.retry_at = 0, float("-inf")

    def failed(self, now: float, name: str) -> None:
        """A message has not been taken."""
        pace = self.paces.setdefault(name, SendingPace())
        pace.failures += 1
        pace.retry_at = now + retry_pause(pace.failures)

    def stored(self, epoch: float) -> dict[str, Any] | None:
        """What must outlast a restart, if anything. `epoch` added to a time gives Unix time."""
        cases = {
            key: {
                "occurrence": case.occurrence,
                "since": epoch + case.since,
                "told": {name: [epoch + at, what] for name, (at, what) in case.told.items()},
            }
            for key, case in list(self.cases.items())[:MOST_STORED]
        }
        return {"format": FORMAT, "open": cases} if cases else None

    def restore(self, now: float, epoch: float, stored: Any) -> None:
        """Take up what `stored` gave. Raises `InputError` for another format."""
        if stored["format"] != FORMAT:
            raise InputError(other_format(stored["format"], FORMAT))

        def past(wall: float) -> float:
            # A clock that has gone back must not put an escalation off.
            return min(now, max(float(wall), 0.0) - epoch)

        self.cases = {
            key: OpenConcern(
                it["occurrence"],
                past(it["since"]),
                {name: (past(at), what) for name, (at, what) in it["told"].items()},
            )
            for key, it in stored["open"].items()
        }

    def _wants(self, name: str, concern: Concern) -> bool:
        spec = self.recipients[name]
        is_urgent = PRIORITIES.index(concern.priority) >= PRIORITIES.index(spec.priority)
        return is_urgent and any(overlap(unit, concern.unit) for unit in units_of(name, spec))


def units_of(name: str, spec: NotifySpec) -> list[str]:
    """The units of which a recipient hears. "" is the whole project."""
    return spec.units or [split(name)[0]]

"""The news of one device's inputs, kept until the next scan takes it."""

from collections.abc import Mapping

from scanrig.core.durations import format_duration
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD, Quality, Reading, Value, bad, uncertain
from scanrig.drivers.conditioning import Conditioner

_new = tuple.__new__


class Inbox:
    """Holds one reading for each input at most, and turns readings bad as they age."""

    def __init__(self, device: DeviceSpec, tags: Mapping[str, TagSpec]) -> None:
        inputs = {name: tag for name, tag in tags.items() if tag.input}
        self.conditioners = {name: Conditioner(tag) for name, tag in inputs.items()}
        self._plain = {name for name, each in self.conditioners.items() if not each.active}
        self._plain -= {name for name, tag in inputs.items() if tag.length}
        self._linear = {name: each.linear for name, each in self.conditioners.items()}
        self._by_limit: dict[float | None, list[str]] = {}
        for name, tag in inputs.items():
            self._by_limit.setdefault(tag.max_age or device.max_age, []).append(name)
        unread = bad("not read yet")
        self._latest = {
            name: Reading(name, tag.first_value(), unread, 0.0) for name, tag in inputs.items()
        }
        self._news = dict(self._latest)
        self._usable: set[float | None] = set()
        self._failure = ""

    def deliver(self, sample: Mapping[str, tuple[Value, Quality]], now: float) -> None:
        """Condition the result of a poll."""
        plain, linear, conditioners, news = self._plain, self._linear, self.conditioners, {}
        # This loop is most of the cost of a large poll, hence the shortcuts.
        for name, (value, quality) in sample.items():
            if name not in plain or value - value != 0:
                rule = linear[name]
                if (
                    rule
                    and value not in rule[2]
                    and (scaled := value * rule[0] + rule[1]) - scaled == 0
                ):
                    value = scaled
                else:
                    value, quality = conditioners[name].accept(value, quality, now)
            news[name] = _new(Reading, (name, value, quality, now))
        self._latest.update(news)
        self._news.update(news)
        if len(news) < len(conditioners):
            self._mark([*conditioners.keys() - news.keys()], bad("the device sent no value"))
        self._usable = set(self._by_limit)
        self._failure = ""

    def fail(self, reason: str, *, ride_through: bool) -> None:
        """The device did not answer. Inputs with a `max_age` may ride through, as uncertain."""
        if reason == self._failure:
            return
        self._failure = reason
        for limit, names in self._by_limit.items():
            if limit and ride_through and limit in self._usable:
                good = [name for name in names if self._latest[name].quality is GOOD]
                self._mark(good, uncertain(f"last known value: {reason}"))
            else:
                self._usable.discard(limit)
                self._mark(names, bad(reason))

    def expire(self, age: float, default_limit: float) -> None:
        """Turn bad the inputs for which a sample of this age is too old."""
        for limit in [each for each in self._usable if age > (each or default_limit)]:
            self._usable.remove(limit)
            reason = f"no new value for {format_duration(limit or default_limit)}"
            self._mark(self._by_limit[limit], bad(self._failure or reason))

    def take(self) -> list[Reading]:
        """What is new since the last call."""
        news = list(self._news.values())
        self._news.clear()
        return news

    def _mark(self, names: list[str], quality: Quality) -> None:
        for name in names:
            reading = self._latest[name]._replace(quality=quality)
            self._latest[name] = self._news[name] = reading

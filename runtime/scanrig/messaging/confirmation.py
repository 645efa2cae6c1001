"""The third value of an output, after asked for and applied: confirmed by its device."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

from scanrig.core.image import Event
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Value, plain
from scanrig.drivers.driver import UNCONFIRMED
from scanrig.drivers.receipts import Delivery, Shortfall
from scanrig.messaging.messages import Update
from scanrig.messaging.status import Unconfirmed

_SAFETY_HOLDS = ("stopped", "interlock", "safe")
_MOST_NAMED = 5
_MOST_ELEMENTS = 4
# After so many seconds the time of day alone could be yesterday's.
_DATED_AFTER = 12 * 3600


class Confirmation:
    """Makes `Status.unconfirmed` for a run's host, and remembers across control's restarts."""

    def __init__(self) -> None:
        self._confirmed: dict[str, Value | None] = {}
        self._standing: dict[str, Unconfirmed] = {}
        self._epoch = 0.0

    def add_to(
        self, update: Update, tags: Mapping[str, TagSpec], delivery: Delivery, now: float
    ) -> Update:
        """The update with its unconfirmed outputs, and an event for each device that has changed.

        `now` is in seconds on the scan's clock.
        """
        self._confirmed.update(delivery.confirmed)
        before, self._standing = self._standing, {}
        # The scan's clock of a new control process need not go on from the one before.
        shift, self._epoch = self._epoch - update.epoch, update.epoch
        for name, (reason, since, pending) in delivery.shortfalls.items():
            if not (name in tags and (device := tags[name].output)):
                continue
            if earlier := before.get(name):
                since = min(since, earlier["since"] + shift)
                # Another try does not undo a failure. Only an answer does.
                if pending and not earlier["pending"]:
                    reason, pending = earlier["reason"], False
            last = self._confirmed.get(name)
            last_plain = None if last is None else plain(last)
            self._standing[name] = Unconfirmed(
                device=device, reason=reason, pending=pending, since=since, last=last_plain
            )
        if not (before or self._standing):
            return update
        were, are = failed_by_device(before), failed_by_device(self._standing)
        events = [
            Event(now, "output", device, "confirmed")
            for device, outputs in were.items()
            # A reload that drops the outputs has confirmed nothing.
            if device not in are and outputs.keys() <= tags.keys()
        ]
        for device, outputs in are.items():
            if outputs.keys() - were.get(device, {}).keys():
                text = summary(outputs, tags, update.epoch, now)
                events.append(Event(now, "output", device, "unconfirmed", text))
        status = replace(update.status, unconfirmed=self._standing)
        return update._replace(events=[*update.events, *events], status=status)


def held_for_safety(holds: Mapping[str, str]) -> list[str]:
    """The tags that a screen would call safe or interlocked, of those in `Status.holds`."""
    return [name for name, cause in holds.items() if cause.startswith(_SAFETY_HOLDS)]


def all_awaited(tags: Mapping[str, TagSpec], reason: str, now: float) -> Delivery:
    """The delivery of a time in which nothing is known of any output, and nothing has failed."""
    awaited = Shortfall(reason, now, pending=True)
    return Delivery(shortfalls={name: awaited for name, tag in tags.items() if tag.output})


def after_last_write(
    tags: Mapping[str, TagSpec], delivery: Delivery, unsafe: Mapping[str, str], now: float
) -> Delivery:
    """The delivery once the links have closed, so that no answer is still to come.

    `unsafe` has the reason for each device that did not take its safe outputs.
    """
    shortfalls = {
        name: Shortfall(unsafe[device] if it.pending else it.reason, now)
        for name, it in delivery.shortfalls.items()
        if name in tags
        and ((device := tags[name].output or "") in unsafe or it.reason == UNCONFIRMED)
    }
    return Delivery(delivery.confirmed, shortfalls)


def in_words(output: Unconfirmed, tag: TagSpec, epoch: float, now: float) -> str:
    """Such as "not confirmed since 10:42:07; last confirmed 100 %", in local time."""
    form = "%Y-%m-%d %H:%M:%S" if now - output["since"] > _DATED_AFTER else "%H:%M:%S"
    text = f"not confirmed since {datetime.fromtimestamp(epoch + output['since']):{form}}"
    if (last := output["last"]) is None:
        return text
    return f"{text}; last confirmed {_spelled(last, tag)}"


def summary(
    outputs: Mapping[str, Unconfirmed], tags: Mapping[str, TagSpec], epoch: float, now: float
) -> str:
    """One line on some outputs: why they are not confirmed, and how the first few stand."""
    reasons = list(dict.fromkeys(output["reason"] for output in outputs.values()))
    parts = ["; ".join(reasons[:_MOST_NAMED])]
    for name in list(outputs)[:_MOST_NAMED]:
        parts.append(f"{name}: {in_words(outputs[name], tags[name], epoch, now)}")
    if len(outputs) > _MOST_NAMED:
        parts.append(f"{len(outputs) - _MOST_NAMED} more outputs")
    return ". ".join(parts)


def failed_by_device(outputs: Mapping[str, Unconfirmed]) -> dict[str, dict[str, Unconfirmed]]:
    """The outputs that are more than pending, under the name of each one's device."""
    devices: dict[str, dict[str, Unconfirmed]] = {}
    for name, output in outputs.items():
        if not output["pending"]:
            devices.setdefault(output["device"], {})[name] = output
    return devices


def _spelled(value: float | bool | list[float], tag: TagSpec) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if tag.states and isinstance(value, float):
        return str(tag.shown(value))
    numbers = value if isinstance(value, list) else [value]
    text = ", ".join(f"{number:.6g}" for number in numbers[:_MOST_ELEMENTS])
    return f"{text}{', …' * (len(numbers) > _MOST_ELEMENTS)} {tag.unit}".rstrip()

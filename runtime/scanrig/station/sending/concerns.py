"""What needs a person just now, and the words in which they are told."""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple, get_args
from urllib.parse import quote

from scanrig.core.names import member_of, split
from scanrig.core.schema.logic import Priority
from scanrig.messaging.mirror import Mirror

PRIORITIES: tuple[Priority, ...] = get_args(Priority)
"""From the least urgent to the most."""
MOST_IN_DIGEST = 20
MOST_VALUES = 4
LONGEST_TEXT = 300

_UNANSWERED = ("unacknowledged", "returned")


class Concern(NamedTuple):
    """An alarm that nobody has acknowledged, a prompt, a held sequence, or control that is down."""

    key: str
    """Its kind and its name, like "alarm R1.too_warm"."""
    occurrence: float | None
    """Changes when it has ended and come again."""
    priority: Priority
    unit: str
    text: str
    tags: tuple[str, ...] = ()
    """Those whose values say most about it."""
    page: str = ""
    """The station's page on which to answer it."""
    repeats: bool = True


class Mention(NamedTuple):
    """A concern as one message tells it."""

    concern: Concern
    since: float
    """Unix time."""
    first_values: str
    """The values when it arose, if they are known."""
    is_reminder: bool


def concerns_in(mirror: Mirror) -> Iterator[Concern]:
    """The concerns that control reports. They are not known while it is down."""
    status, layout = mirror.status, mirror.layout

    def unit_of(name: str) -> str:
        return (member_of(name, layout.spec.units) or ("", ""))[0]

    for name, alarm in status.alarms.items():
        if alarm["state"] in _UNANSWERED and (declared := layout.alarms.get(name)):
            text = alarm["message"] + ("" if alarm["active"] else " (it has cleared since)")
            tags = declared.tags or _measurement_of(mirror, split(name)[0])
            key, raised = f"alarm {name}", alarm["raised_at"]
            yield Concern(key, raised, declared.priority, unit_of(name), text, tags, "#/alarms")
    for name, sequence in status.sequences.items():
        unit, visit = unit_of(name), sequence["visit"]
        page = f"#/overview?page={quote(unit)}" if unit else "#/overview"
        if prompt := sequence["prompt"]:
            yield Concern(f"prompt {name}", visit, "high", unit, f"{name} asks: {prompt}", (), page)
        # Any other hold has an alarm, or is that of the sequence that started this one.
        if sequence["state"] == "held" and not sequence["cause"]:
            text = f"Sequence {name} was held by a command, in step {sequence['step']}"
            # Nobody can acknowledge it, and it may be meant to last.
            yield Concern(f"held {name}", visit, "high", unit, text, (), page, repeats=False)


def control_down(reason: str) -> Concern:
    """The one concern that control cannot report."""
    return Concern(
        "control down", None, "critical", "", f"Control is down: {reason}", (), "#/system"
    )


def values_of(mirror: Mirror, concern: Concern) -> str:
    """The present values of a concern's tags, like "temp = 38.2 °C"."""
    names = [name for name in concern.tags if name in mirror.layout.tags][:MOST_VALUES]
    return ", ".join(f"{name} = {_value(mirror, name)}" for name in names)


def compose(mirror: Mirror, items: Sequence[Mention], link: str) -> tuple[str, str]:
    """The title and the body of one message, with the most urgent concern first."""
    items = sorted(items, key=lambda it: (-PRIORITIES.index(it.concern.priority), it.since))
    first = items[0].concern
    title = f"{first.key} ({first.priority})"
    if len(items) > 1:
        title = f"{len(items)} things need attention, first {title}"
    if all(it.is_reminder for it in items):
        title = f"reminder: {title}"
    parts = ["\n".join(_lines(mirror, it)) for it in items[:MOST_IN_DIGEST]]
    if len(items) > MOST_IN_DIGEST:
        parts.append(f"And {len(items) - MOST_IN_DIGEST} more.")
    if link:
        parts.append(f"{link}/{first.page}")
    return titled(mirror, title), "\n\n".join(parts)


def titled(mirror: Mirror, subject: str) -> str:
    """A title. Services escape a body but not always a title, so it has nothing to escape."""
    project = " ".join(re.sub(r"[^\w.,-]", " ", mirror.project.name).split())
    return f"{project}: {subject}"


def one_line(text: str) -> str:
    """A user's text, unable to pass for another line of the message."""
    text = " ".join("".join(it if it.isprintable() else " " for it in text).split())
    return text if len(text) <= LONGEST_TEXT else f"{text[:LONGEST_TEXT]}…"


def _lines(mirror: Mirror, item: Mention) -> Iterator[str]:
    concern, status = item.concern, mirror.status
    yield f"{concern.priority.capitalize()}: {one_line(concern.text)}"
    if concern.key.startswith("alarm "):
        yield f"Alarm: {concern.key.removeprefix('alarm ')}"
    if concern.unit:
        yield f"Unit: {concern.unit}"
    # What is about no unit bears on every batch.
    own = status.batch_of(concern.unit) if concern.unit else None
    batches = [own] if concern.unit else [it["id"] for it in status.batches.values()]
    if named := ", ".join(filter(None, batches)):
        yield f"Batch: {one_line(named)}"
    now = values_of(mirror, concern)
    if item.first_values:
        yield f"Value: {one_line(item.first_values)}"
    if now and now != item.first_values:
        yield f"Now: {one_line(now)}"
    yield f"Since: {datetime.fromtimestamp(item.since).astimezone():%Y-%m-%d %H:%M:%S %Z}"


def _measurement_of(mirror: Mirror, name: str) -> tuple[str, ...]:
    """For a block's own alarm, its measurement and its setpoint."""
    if not (block := mirror.layout.blocks.get(name)):
        return ()
    wired = {**block.spec.input_tags, **block.spec.outputs}
    return tuple(wired[port] for port in block.loop_ports.values() if port in wired)


def _value(mirror: Mirror, name: str) -> str:
    tag, (value, quality) = mirror.layout.tags[name], mirror.read(name)
    if quality.level == "bad":
        return f"bad ({quality.reason})"
    shown = tag.shown(value)
    if isinstance(shown, list):
        text = f"{min(shown):.5g} to {max(shown):.5g} {tag.unit}"
    elif isinstance(shown, bool | str):
        text = shown if isinstance(shown, str) else str(shown).lower()
    else:
        text = f"{shown:.5g} {tag.unit}"
    return text.rstrip() + (" (uncertain)" if quality.level == "uncertain" else "")

"""How a sequence stands, in the words that a page or the command line shows."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Literal, TypedDict

from scanrig.core.durations import TOLERANCE
from scanrig.core.expressions import Expression
from scanrig.core.image import Image
from scanrig.core.sequences.machine import ACTIVE
from scanrig.core.sequences.sequence import Sequence
from scanrig.core.sequences.writes import NoValue, Term

_WORD_OR_QUOTED = re.compile(r"""[A-Za-z_][\w.]*|"[^"]*"|'[^']*'""")


class Awaited(TypedDict):
    """One thing that the active step waits for."""

    kind: Literal["set", "prompt", "start", "wait", "until", "next"]
    text: str
    """A condition has the present value after each name: `level [32.1 L] >= target [40 L]`."""
    met: bool | None
    """None on bad data."""


class SequenceStatus(TypedDict):
    """A sequence just now."""

    state: str
    step: str | None
    """The active step, or the one in which it ended. None while idle."""
    visit: int
    """Changes whenever a step begins. `confirm` and `skip` take it, to act on that step alone."""
    step_time: float
    times_out_in: float | None
    cause: str
    """Why it is held or has ended, unless by a command."""
    prompt: str | None
    """The prompt that waits for `confirm`."""
    waits_for: list[Awaited]
    bad_data: str
    """What a condition or a value of it cannot read."""
    values: dict[str, Any]
    """Its parameters and the answers to its prompts. One that has not been given is None."""
    caller: str | None
    """The sequence that started it and waits for it."""
    batch: str | None
    """The id of the batch that this run is, or was."""


def status_of(sequence: Sequence) -> SequenceStatus:
    """Describe a sequence, without changing it."""
    is_active = sequence.state in ACTIVE and not sequence.lost
    limit = _seconds(sequence.current.timeout, sequence.program.image) if is_active else None
    timed = sequence.step_time - sequence.timed_from
    return SequenceStatus(
        state=sequence.state,
        step=sequence.active or None,
        visit=sequence.visit,
        step_time=sequence.step_time,
        times_out_in=None if limit is None else max(limit - timed, 0.0),
        cause=sequence.cause or next(iter(sequence.standing), ""),
        prompt=sequence.prompt,
        waits_for=list(_awaited(sequence)) if is_active else [],
        bad_data=sequence.blind,
        values={word: sequence.value_of(word) for word in sequence.spec.variables},
        caller=sequence.caller or None,
        batch=sequence.batch or None,
    )


def clock_time(seconds: float) -> str:
    """A time as a stopwatch shows it: 1:05:09, or 5:09 within the first hour."""
    minutes, second = divmod(int(max(seconds, 0.0) + TOLERANCE), 60)
    hours, minute = divmod(minutes, 60)
    return f"{hours}:{minute:02}:{second:02}" if hours else f"{minute}:{second:02}"


def _awaited(sequence: Sequence) -> Iterator[Awaited]:
    step, image = sequence.current, sequence.program.image
    for write in step.writes if sequence.begun and not sequence.ready else ():
        if (expression := write.term.expression) and write.name not in sequence.written:
            text = f"{write.name} = {_with_values(expression, image)}"
            yield Awaited(kind="set", text=text, met=None)
    if step.spec.prompt:
        yield Awaited(kind="prompt", text="the operator's answer", met=sequence.answered)
    if name := step.spec.start:
        state = callee.state if (callee := sequence.callee) else "not started"
        yield Awaited(kind="start", text=f"{name} [{state}] to complete", met=state == "complete")
    if step.wait:
        waited = sequence.step_time - sequence.ready[0] if sequence.ready else 0.0
        if (least := _seconds(step.wait, image)) is None:
            yield Awaited(kind="wait", text=f"{step.spec.wait} seconds", met=None)
        else:
            text = f"{clock_time(least)} to pass [{clock_time(least - waited)} left]"
            yield Awaited(kind="wait", text=text, met=waited >= least - TOLERANCE)
    if step.until:
        met = step.until.test(image.values, image.quality)
        yield Awaited(kind="until", text=_with_values(step.until, image), met=met)
    for when, target in step.branches:
        if when:
            text = f"{_with_values(when, image)} → {target or 'complete'}"
            yield Awaited(kind="next", text=text, met=when.test(image.values, image.quality))


def _seconds(term: Term | None, image: Image) -> float | None:
    with suppress(NoValue):
        return float(term.value(image)) if term else None
    return None


def _with_values(expression: Expression, image: Image) -> str:
    def with_value(word: re.Match[str]) -> str:
        slot = expression.reads.get(word[0])
        return word[0] if slot is None else f"{word[0]} [{_shown(image, slot)}]"

    lines = (line.partition("#")[0] for line in expression.text.splitlines())
    return _WORD_OR_QUOTED.sub(with_value, " ".join(" ".join(lines).split()))


def _shown(image: Image, slot: int) -> str:
    tag = image.tags[image.names[slot]]
    value = tag.shown(image.values[slot])
    if image.quality[slot].level == "bad":
        return "bad"
    if isinstance(value, list):
        return f"{min(value):.4g} to {max(value):.4g} {tag.unit}".rstrip()
    if isinstance(value, bool | str):
        return str(value).lower() if isinstance(value, bool) else value
    # Four digits, but 21600 s and not 2.16e+04 s.
    return f"{float(f'{value:.4g}') if abs(value) < 1e4 else round(value):g} {tag.unit}".rstrip()

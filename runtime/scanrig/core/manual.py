"""Outputs with a manual mode of their own, and requests that wait behind a hold.

An output with `manual = true` goes into `image.manual` just as the output of a block in manual
does. So it is set, arbitrated and tracked in the same way, whatever computes it.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, ValidationError

from scanrig.core.durations import TOLERANCE
from scanrig.core.errors import InputError, ProblemsError, unknown
from scanrig.core.image import MANUAL, Event, Image
from scanrig.core.names import split
from scanrig.core.outputs import Outputs
from scanrig.core.runner import Runner
from scanrig.core.schema.table import PositiveDuration, Table, explain
from scanrig.core.state import decode, encode
from scanrig.core.values import GOOD, Quality, Value, quality_of

MODES = ("manual", "auto")
RUN_FOR = "run_for"
"""The action of such an output: `act pump.run_for duration=10s`."""

_LONGEST_RUN = 86400.0
_NOT_BLOCKING = ("manual", "rate limit", "range")
"""Under these holds an output is at what was asked for, or on its way there."""


class _RunArguments(Table):
    duration: PositiveDuration = Field(10.0, le=_LONGEST_RUN)
    value: Any = None


class TimedRun(NamedTuple):
    """An output is on for a time. This says until when, and what it then goes back to."""

    until: float
    mode: str
    value: Value
    quality: Quality


class ManualOutputs:
    """The modes of the outputs that have `manual = true`, and their timed runs."""

    def __init__(self, image: Image, outputs: Outputs, writers: Mapping[str, Runner]) -> None:
        """`writers` has the block that writes each computed tag."""
        self.runs: dict[str, TimedRun] = {}
        self._image = image
        self._outputs = outputs
        self._writers = writers

    def owner_of(self, name: str, member: str) -> str | None:
        """The output whose own `member` a name is: `pump` for `pump.mode`, or else None."""
        owner, last = split(name)
        tag = self._image.tags.get(owner)
        return owner if last == member and tag and tag.manual else None

    def has(self, name: str) -> bool:
        """Whether a name is that of an output that is in its own manual."""
        return name in self._image.tags and self.mode_of(name) == "manual"

    def mode_of(self, name: str) -> str:
        """An output's own mode. It is in manual during a timed run."""
        return "manual" if self._image.slot(name) in self._image.own_manual else "auto"

    def set_mode(self, name: str, mode: Any) -> tuple[str, str]:
        """Change an output's mode, and give it before and after. Any timed run ends first."""
        if mode not in MODES:
            raise InputError(f"{name}: {unknown('mode', str(mode), MODES)}")
        before = self.mode_of(name)
        if run := self.runs.pop(name, None):
            self._go_back(name, run, mode)
        else:
            self._switch(name, mode)
        return before, mode

    def check_run(self, name: str, args: Mapping[str, Any]) -> tuple[Value, float]:
        """The value and the seconds of a timed run with these arguments, or `InputError`."""
        tag = self._image.tags[name]
        try:
            given = _RunArguments.model_validate(args)
        except ValidationError as error:
            raise ProblemsError(*explain(error, _RunArguments)) from None
        if given.value is None and tag.kind != "bool":
            raise InputError(f'{name}.{RUN_FOR}: say what it is to run at, with "value"')
        try:
            return tag.accept(True if given.value is None else given.value), given.duration
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None

    def run_for(
        self, name: str, args: Mapping[str, Any], now: float, running: bool
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Begin a timed run, or prolong one. Gives what it changes, before and after."""
        image = self._image
        slot, tag = image.slot(name), image.tags[name]
        value, seconds = self.check_run(name, args)
        if name in self._outputs.taken:
            raise InputError(f"{name} is being calibrated; accept or abandon that first")
        cause = image.holds[slot].cause if slot in image.holds else ""
        if not running or slot in image.forces or cause.startswith("interlock"):
            why = "it is forced" if slot in image.forces else f"{cause} holds it"
            raise InputError(f"{name} cannot run while {why if running else 'control is stopped'}")
        left = self.runs[name].until - now if name in self.runs else 0.0
        before = {"value": tag.shown(image.values[slot]), "seconds": left}
        run = TimedRun(now, self.mode_of(name), image.source[slot], image.source_quality[slot])
        self.runs[name] = self.runs.get(name, run)._replace(until=now + seconds)
        self._switch(name, "manual")
        image.put(slot, value, GOOD)
        return before, {"value": tag.shown(value), "seconds": seconds}

    def time_runs(self, now: float, is_running: Callable[[str], bool]) -> None:
        """End the runs whose time is up, or all after a stop. It follows `Image.begin_scan`."""
        image = self._image
        for name, run in list(self.runs.items()):
            slot = image.slot(name)
            if not is_running(name) or now >= run.until - TOLERANCE:
                self._go_back(name, self.runs.pop(name), run.mode)
                image.events.append(Event(now, "manual", name, "ended", "Its timed run is over"))
                if slot not in image.manual and slot not in image.forces:
                    del image.holds[slot]
            elif slot not in image.forces and run.quality.level != "bad":
                # A controller must not take a prime for its new working point.
                image.holds[slot] = MANUAL._replace(resume_from=run.value)

    def waiting(self) -> dict[str, tuple[Value, str]]:
        """What people have set that is not in effect, each with the cause of its hold."""
        image, found = self._image, {}
        for slot, hold in image.holds.items():
            name = image.names[slot]
            by_hand = slot in image.manual or image.tags[name].writable
            blocked = by_hand and hold.cause not in _NOT_BLOCKING
            if blocked and not np.array_equal(image.source[slot], self._in_effect(name)):
                found[name] = image.source[slot], hold.cause
        return found

    def withdraw(self, name: str) -> tuple[Any, Any]:
        """End a timed run, or drop a waiting request. Gives the request before and after."""
        image = self._image
        slot, tag = image.slot(name), image.tags[name]
        before = image.source[slot]
        if run := self.runs.pop(name, None):
            self._go_back(name, run, run.mode)
        elif name in self.waiting():
            image.put(slot, self._in_effect(name), GOOD)
        else:
            raise InputError(f"no request for {name} is waiting; it may have been applied already")
        return tag.shown(before), tag.shown(image.source[slot])

    def snapshot(self) -> dict[str, Any]:
        """Each output that is in its own manual, with its value and any timed run."""
        image, rows = self._image, {}
        for slot in sorted(image.own_manual):
            row = rows[image.names[slot]] = {"value": encode(image.source[slot])}
            if run := self.runs.get(image.names[slot]):
                quality = [run.quality.level, run.quality.reason]
                row["run"] = [run.until, run.mode, encode(run.value), *quality]
        return rows

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot, while all outputs are in auto."""
        for name, row in snapshot.items():
            self._switch(name, "manual")
            self._image.put(self._image.slot(name), decode(row["value"]), GOOD)
            if "run" in row:
                until, mode, value, *quality = row["run"]
                self.runs[name] = TimedRun(until, mode, decode(value), quality_of(*quality))

    def end_runs(self) -> None:
        """End every timed run, as after an outage."""
        for name in list(self.runs):
            self.withdraw(name)

    def _in_effect(self, name: str) -> Value:
        """A command shows in the image at once, but an output changes only in a scan."""
        return self._outputs.applied.get(name, self._image.values[self._image.slot(name)])

    def _go_back(self, name: str, run: TimedRun, mode: str) -> None:
        self._switch(name, mode)
        slot = self._image.slot(name)
        self._image.put(slot, run.value, GOOD if slot in self._image.manual else run.quality)
        if slot in self._image.manual and run.quality.level == "bad":
            self._image.put(slot, self._image.tags[name].safe_value(), GOOD)

    def _switch(self, name: str, mode: str) -> None:
        """Either way the output stays where it is, and no waiting request comes along."""
        image, writer = self._image, self._writers.get(name)
        slot, tag = image.slot(name), image.tags[name]
        if mode == self.mode_of(name):
            return
        if mode == "manual":
            image.own_manual.add(slot)
            image.manual.add(slot)
        else:
            image.own_manual.remove(slot)
            image.manual.remove(slot)
        if writer:
            writer.set_mode(writer.block.mode)
        stays = mode == "manual" or writer or tag.writable
        image.put(slot, self._in_effect(name) if stays else tag.first_value(), GOOD)

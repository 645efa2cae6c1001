"""Runs one block in the scan: its inputs, its quality, its failures and its feedback."""

import json
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scanrig.core.actions import Action
from scanrig.core.alarms import Alarm, Alarms
from scanrig.core.block import Block, Limit, NoResult
from scanrig.core.component import Component
from scanrig.core.image import Hold, Image
from scanrig.core.outputs import limit_between
from scanrig.core.schema.logic import BlockSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.state import CHECK_INTERVAL, StateCheck, decode, encode
from scanrig.core.values import GOOD, Quality, Value, bad, holds_outputs
from scanrig.core.wiring import describe

SEALED = "$sealed"
"""In a snapshot, the one key of a state that is kept as JSON text. See core/separate.py."""
STOPPED, UNIT_STOPPED = bad("control is stopped"), bad("the unit is stopped")

_ANY_NUMBER = (-sys.float_info.max, sys.float_info.max)
_NO_QUICK_TEST = (1.0, -1.0)
"""An empty range, which sends every result past the quick test and on to `_admit`."""
_AT_RANGE = {limit: Hold(limit, "range") for limit in Limit}


class Runner:
    """A block and the slots that it is wired to."""

    def __init__(
        self, name: str, spec: BlockSpec, block: Block, image: Image, alarms: Alarms
    ) -> None:
        self.name = name
        self.spec = spec
        self.block = block
        self.tuned: dict[str, Any] = {}
        """Parameters that commands have changed since the file was read."""
        self.started = False
        self.failure = alarms.add(f"{name}.failed", f"Block {name} failed", "critical")
        self.followers: dict[int, list[tuple[Block, str]]] = {}
        """For each output, the blocks further down the cascade, each with its port."""
        self.outputs = {sys.intern(port): image.slot(tag) for port, tag in spec.outputs.items()}
        self._image = image
        self.state_check = StateCheck(block, block.declared("state"))
        self._alarms: Sequence[tuple[str, Alarm]] = tuple(
            (key, alarms.add(f"{name}.{key}", member.description, member.priority))
            for key, member in block.declared("alarm").items()
        )
        self._inputs: tuple[tuple[str, int], ...] = ()
        self._open_inputs: tuple[tuple[str, int], ...] = ()
        self._judged: Sequence[tuple[str, int]] = ()
        self._written: list[tuple[str, int, type[Any], float, float]] = []
        """Each port and slot, with the type and the range of a result that needs no closer look."""
        self.set_mode(spec.mode or block.mode)

    def connect(self, inputs: Mapping[str, int], judged: Sequence[tuple[str, int]]) -> None:
        """Wire the inputs. The quality of the `judged` slots decides whether the block runs."""
        members = self.block.members
        # With thousands of blocks a scan waits for memory, so it is given few objects to fetch.
        # Python's cache of attributes, too, knows a name only by its address.
        wires = tuple((sys.intern(port), slot) for port, slot in inputs.items())
        self._inputs = tuple(wire for wire in wires if wire[0] in members)
        self._open_inputs = tuple(wire for wire in wires if wire[0] not in members)
        self._judged = self._inputs if tuple(judged) == self._inputs else tuple(judged)

    def passes_up(self, port: str) -> bool:
        """Whether the block answers to the source of this input."""
        member = self.block.members.get(port)
        return port not in self.spec.delayed and (member is None or member.feedback)

    def set_mode(self, mode: str) -> None:
        """Change mode. In manual the manipulated outputs stay where they are until they are set."""
        image, block = self._image, self.block
        block.mode = mode
        self._written = []
        for port, slot in self.outputs.items():
            if slot in image.own_manual:
                continue
            tag = image.tags[image.names[slot]]
            if mode != "manual" or not block.members[port].manipulated:
                image.manual.discard(slot)
                self._written.append((port, slot, *_quick_test(tag)))
            elif slot not in image.manual:
                image.manual.add(slot)
                image.put(slot, image.values[slot], GOOD)

    def reconfigure(self) -> None:
        """Tell a block that has taken up its old state that its table has changed."""
        self.block.configure()

    def give(self, action: Action, args: Mapping[str, Any], now: float) -> tuple[Any, Any]:
        """Give an action for the scan at `now`. Returns what it changed, as it was and as it is."""
        before, after = action.give(self.block, args, self.state_check)
        if "mode" in after:
            self.set_mode(after["mode"])
        return before, after

    def run(self, now: float, dt: float) -> None:
        """Step 3 of the scan, for this block."""
        block, image = self.block, self._image
        values, quality = image.values, image.quality
        worst = GOOD
        if block.passed_up:
            block.passed_up.clear()
        if block._flaws:
            block._flaws.clear()
        for port, slot in self._judged:
            if quality[slot] is not GOOD and (not port or self._needs(port)):
                worst = quality[slot]
                if worst.level == "bad":
                    self.sit_out(self._gravest() if holds_outputs(worst) else worst)
                    return
        for port, slot in self._inputs:
            setattr(block, port, values[slot])
        for port, slot in self._open_inputs:
            block.inputs[port] = values[slot]
        try:
            block.step(now, dt)
            for port, slot, kind, low, high in self._written:
                value = getattr(block, port)
                if type(value) is not kind or not low <= value <= high:
                    value = self._admit(port, slot, value)
                # This is `image.put`, without the cost of a call for every output.
                image.source[slot], image.source_quality[slot] = value, worst
                if slot not in image.forces:
                    values[slot], quality[slot] = value, worst
            # A block that has failed is fresh, so a lasting fault is a lasting alarm.
            if now % CHECK_INTERVAL < dt or block.fresh:
                self.state_check.require()
        except NoResult as reason:
            self.sit_out(bad(str(reason) or f"block {self.name} has no result"))
            return
        except Exception as error:
            self._fail(now, error)
            return
        if block.fresh:
            block.fresh, self.started = False, True
            self.failure.set(now, False)
        for key, alarm in self._alarms:
            alarm.set(now, bool(getattr(block, key)))

    def sit_out(self, quality: Quality) -> None:
        """Miss this scan: the outputs are bad, and upstream blocks hear that the loop is open."""
        image, block = self._image, self.block
        block.fresh = True
        for _, slot, _, _, _ in self._written:
            image.put(slot, image.source[slot], quality)
        for port, slot in self._inputs + self._open_inputs:
            block.pass_up(port, image.values[slot], Limit.HELD)

    def feed_back(self, now: float) -> None:
        """Step 5 of the scan: tell the block about each output that did not get its way."""
        image = self._image
        for port, slot in self.outputs.items():
            hold = image.holds.get(slot)
            answer = self._answer(slot) if slot in self.followers else None
            if hold and (answer is None or hold.limit is Limit.HELD):
                if hold.resume_from is not None and not self.block.tracks_applied:
                    self._freeze(now, port, hold.resume_from)
                    continue
                answer = image.values[slot], hold.limit
            if answer and self.started:
                if type(answer[0]) is float and not math.isfinite(answer[0]):
                    answer = image.values[slot], answer[1]
                try:
                    self.block.track(port, *answer)
                except Exception as error:
                    self._fail(now, error)

    def snapshot(self) -> dict[str, Any]:
        """All that the block and its runner remember, as JSON holds it."""
        block = self.block
        try:
            state = block.snapshot()
        except Exception:
            # A block's own `snapshot` must not keep the rest of the program from being stored.
            state = Component.snapshot(block)
        return {
            "state": state,
            "mode": block.mode,
            "tuned": dict(self.tuned),
            "started": self.started,
            "fresh": block.fresh,
            "passed_up": _encode_each(block.passed_up),
            # A block that sits out a scan is tracked on the inputs that it saw last.
            "inputs": {port: encode(getattr(block, port)) for port, _ in self._inputs},
            "open_inputs": _encode_each(block.inputs),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot, once its tuned parameters are in place."""
        block, state = self.block, snapshot["state"]
        block.restore(json.loads(state[SEALED]) if SEALED in state else state)
        self.set_mode(snapshot["mode"])
        self.started, block.fresh = snapshot["started"], snapshot["fresh"]
        for port, (value, limit) in snapshot["passed_up"].items():
            block.pass_up(port, decode(value), Limit(limit))
        for port, value in snapshot["inputs"].items():
            setattr(block, port, decode(value))
        block.inputs = {port: decode(value) for port, value in snapshot["open_inputs"].items()}

    def _needs(self, port: str) -> bool:
        """Ask the block about an input that is not good, once it knows of all such inputs."""
        block, quality = self.block, self._image.quality
        if not block._flaws:
            for name, slot in self._judged:
                if name and quality[slot].level != "good":
                    block._flaws[name] = quality[slot].level
        return block.needs(port)

    def _gravest(self) -> Quality:
        """A calibration holds the outputs, but not past another input that has really failed."""
        quality = self._image.quality
        judged = [(port, quality[slot]) for port, slot in self._judged]
        needed = [
            it for port, it in judged if it.level == "bad" and (not port or self._needs(port))
        ]
        return min(needed, key=holds_outputs)

    def _freeze(self, now: float, port: str, last_good: Value) -> None:
        """Keep the block at its last good output, and the blocks before it at theirs."""
        if not self.started:
            return
        try:
            self.block.track(port, last_good, Limit.HELD)
        except Exception as error:
            self._fail(now, error)
        for name, slot in self._inputs + self._open_inputs:
            self.block.pass_up(name, self._image.values[slot], Limit.HELD)

    def _answer(self, slot: int) -> tuple[Any, Limit] | None:
        """An output is limited one way only if none of its followers can move that way."""
        answers = []
        for follower, port in self.followers[slot]:
            if port not in follower.passed_up:
                return None
            answers.append(follower.passed_up[port])
        if len(answers) == 1:
            return answers[0]
        limited = [answer for answer in answers if answer[1] is not Limit.HELD]
        if len({limit for _, limit in limited}) > 1:
            return None
        return (limited or answers)[0]

    def _admit(self, port: str, slot: int, asked: Any) -> Value:
        """The result as a value of its tag: finite, of the right kind, and within range."""
        tag = self._image.tags[self._image.names[slot]]
        low, high = tag.range or _ANY_NUMBER
        value: Value
        if tag.states:
            try:
                return tag.accept(asked if isinstance(asked, str) else float(asked))
            except ValueError as error:
                raise ValueError(f'output "{port}": {error}') from None
        if tag.integer and math.isfinite(asked):
            # Halves go up, as people expect; Python's `round` would go to the even number.
            asked = asked if asked % 1 == 0 else math.floor(asked + 0.5)
        if tag.length:
            if np.shape(asked) != (tag.length,) or not np.isfinite(asked).all():
                raise ValueError(f'output "{port}" is not {tag.length} finite numbers')
            value = np.clip(np.asarray(asked, dtype=float), low, high)
            value.flags.writeable = False
            if tag.range is None or np.array_equal(value, asked):
                return np.asarray(value)
        elif not math.isfinite(asked):
            raise ValueError(f'output "{port}" is {asked}')
        elif tag.kind == "bool":
            return bool(asked)
        elif (value := min(max(float(asked), low), high)) == asked:
            return value
        self._image.holds.setdefault(slot, _AT_RANGE[limit_between(asked, value)])
        return value

    def _fail(self, now: float, error: Exception) -> None:
        block = self.block
        if not block.is_finite():
            block.restore(type(block)(block.params, block.period, block.wired).snapshot())
        self.failure.set(now, True, describe(error))
        self.sit_out(bad(f"block {self.name} failed"))


def _quick_test(tag: TagSpec) -> tuple[type[Any], float, float]:
    """The type and the range within which a tag takes a block's result as it is."""
    if tag.whole or tag.length:
        return float, *_NO_QUICK_TEST
    return (bool, False, True) if tag.kind == "bool" else (float, *(tag.range or _ANY_NUMBER))


def _encode_each(table: Mapping[str, Any]) -> dict[str, Any]:
    """Most such tables are empty, and a keyframe has two for each block."""
    return {port: encode(value) for port, value in table.items()} if table else {}


class CircleCheck:
    """Runs after the last block of a circle: if one of them failed, no result of it is good."""

    def __init__(self, members: Sequence[Runner]) -> None:
        self._members = members

    def run(self, now: float, dt: float) -> None:
        """Spread a failure over the circle."""
        for failed in self._members:
            if failed.failure.active:
                for member in self._members:
                    member.sit_out(bad(f"block {failed.name} failed"))

"""What a step does to the rest of the program: the values that it sets and the actions it gives.

Each is checked once, at load, and raises ValueError or `InputError` there if it could never work.
"""

import math
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from scanrig.core import operating
from scanrig.core.actions import Argument, accept_all
from scanrig.core.commands import Act
from scanrig.core.errors import InputError, unknown
from scanrig.core.expressions import Expression, Symbol
from scanrig.core.image import MANUAL, Image
from scanrig.core.manual import MODES
from scanrig.core.names import join, member_of, split
from scanrig.core.schema.sequences import SequenceSpec
from scanrig.core.values import plain
from scanrig.core.wiring import validate

if TYPE_CHECKING:
    from scanrig.core.program import Program

_ANY_NUMBER = (-sys.float_info.max, sys.float_info.max)


class NoValue(Exception):
    """An expression reads bad data or cannot be computed. The message says which."""


def blame(expression: Expression, image: Image) -> str:
    """Say why an expression has no value."""
    for slot in expression.reads.values():
        if image.quality[slot].level == "bad":
            return f"{image.names[slot]} is {image.quality[slot]}"
    return f"{expression.text} cannot be computed"


class Term:
    """A value as the file gives it: a constant, or an expression in quotes."""

    def __init__(
        self,
        written: Any,
        accept: Callable[[Any], object],
        symbols: Mapping[str, Symbol],
        states: tuple[str, ...] = (),
    ) -> None:
        """Text that `accept` takes, such as a duration or the name of a state, is a constant."""
        self.constant = written
        self.expression: Expression | None = None
        try:
            accept(written)
        except (ValueError, InputError) as refusal:
            if not isinstance(written, str):
                raise
            try:
                self.expression = Expression(written, symbols, states)
            except ValueError:
                # "5 mins" or a misspelt state was meant as a constant.
                is_word = written.replace(" ", "").isalnum()
                if is_word and (states or written[0].isdigit()):
                    raise refusal from None
                raise

    def value(self, image: Image) -> Any:
        """Its value now, as JSON holds it. Raises `NoValue`."""
        expression = self.expression
        if expression is None:
            return self.constant
        if all(image.quality[slot].level != "bad" for slot in expression.reads.values()):
            with suppress(ArithmeticError, ValueError):
                result = expression.evaluate(image.values)
                if expression.states:
                    return expression.states[int(result)]
                if np.isfinite(result).all() if expression.length else math.isfinite(result):
                    return plain(result)
        raise NoValue(blame(expression, image))


class Assignment:
    """One entry of `set`, `follow` or `on_hold`: a name, and the value that it is to get."""

    def __init__(
        self,
        program: "Program",
        sequence: str,
        name: str,
        written: Any,
        symbols: Mapping[str, Symbol],
    ) -> None:
        self.name = name
        self._program = program
        self.tag = program.project.tags.get(name)
        """None for a block's mode, parameter or setting."""
        self.owned = program.writers.get(name) == sequence
        """It is an output that only this sequence writes."""
        self._block, self._key = member_of(name, program.runners) or ("", "")
        owner, last = split(name)
        self.is_mode = not self.tag and last == "mode"
        has_own_mode = owner in program.project.tags and program.project.tags[owner].manual
        self._output = owner if self.is_mode and has_own_mode else None
        """The output whose own mode it is."""
        if self.tag:
            self._check_tag(program.project.sequences[sequence])
            self.term = Term(written, self.tag.accept, symbols, self.tag.states)
        elif self._output:
            if written not in MODES:
                raise ValueError(unknown("mode", str(written), MODES))
            self.term = Term(written, str, symbols)
        elif self._block and self._block not in program.project.sequences:
            self.term = self._term_for_block(written, symbols)
        elif name in program.image.tags:
            raise ValueError(f"{name} is read-only; scanrig itself sets it")
        else:
            raise ValueError(unknown("tag", name, program.project.tags))
        if self.tag and (expression := self.term.expression):
            if expression.length not in (None, self.tag.length):
                raise ValueError(f'gives {expression.length} numbers, which "{name}" cannot hold')
            if self.tag.kind == "bool" and expression.states:
                raise ValueError(f'gives a state, and "{name}" is a bool; compare it')
            if not expression.reads:
                try:
                    self.value()
                except NoValue as error:
                    raise ValueError(str(error)) from None

    def value(self, *, clamp: bool = False) -> Any:
        """The value to write. Raises `NoValue`, or `InputError` for one that the tag cannot hold.

        With `clamp`, a result outside the tag's range is brought into it, as a block's is.
        """
        value, tag = self.term.value(self._program.image), self.tag
        if tag is None or self.term.expression is None:
            return value
        low, high = (tag.range if clamp else None) or _ANY_NUMBER
        if tag.kind == "bool":
            value = bool(value)
        elif isinstance(value, list):
            value = [min(max(one, low), high) for one in value]
        elif isinstance(value, str) and not tag.states:
            value = float(self.term.expression.states.index(value))
        elif not isinstance(value, str):
            value = min(max(float(math.floor(value + 0.5) if tag.integer else value), low), high)
        operating.accept_value(self.name, tag, value)
        return value

    def present(self) -> Any:
        """The value that is there now, as it could be written back."""
        program = self._program
        if self.tag:
            return self.tag.shown(program.image.source[program.image.slot(self.name)])
        if self._output:
            return program.manual.mode_of(self._output)
        return operating.settings_of(program.runners[self._block])[self._key]

    @property
    def is_open(self) -> bool:
        """Whether it can be written now: a controller's output can only while in manual."""
        image = self._program.image
        closed = self.tag and not (self.tag.writable or self.owned)
        return not closed or image.slot(self.name) in image.manual

    def as_operator(self, value: Any, now: float) -> None:
        """Write it the way that the command `set` does, or raise `InputError`."""
        program = self._program
        if self.tag:
            operating.set_tag(program, self.name, value, now)
        elif self._output:
            program.manual.set_mode(self._output, value)
        else:
            operating.set_on_block(program, self._block, self._key, value)
        if self.is_mode:
            # This scan's holds were made before the change, and controllers track by them.
            holds, manual = program.image.holds, program.image.manual
            for slot in [slot for slot in holds if holds[slot] is MANUAL and slot not in manual]:
                del holds[slot]
            holds |= dict.fromkeys(manual - holds.keys(), MANUAL)

    @property
    def is_taken_by_hand(self) -> bool:
        """Whether it is a shared output that an operator has put into its own manual."""
        return bool(self.tag and self.tag.writable) and self._program.manual.has(self.name)

    def _check_tag(self, spec: SequenceSpec) -> None:
        program, name, tag = self._program, self.name, self._program.project.tags[self.name]
        if tag.writable or self.owned:
            return
        if tag.input:
            raise ValueError(f'"{name}" is an input, which only its device writes')
        writer = program.writers.get(name)
        if writer is None and tag.output:
            raise ValueError(f'"{name}" is already written by the heartbeat of its device')
        if writer is None:
            raise ValueError(f'"{name}" is read-only; add writable = true to it')
        taken = f'"{name}" is already written by'
        if writer in program.project.sequences:
            raise ValueError(
                f"{taken} sequences.{writer}; an output has one writer, "
                "so leave it to one of them, or share it with writable = true"
            )
        block = program.runners[writer].block
        tables = [step.set for step in spec.steps] + [spec.on_hold, spec.on_stop, spec.on_abort]
        opened = {key for it in tables for key, value in (it or {}).items() if value == "manual"}
        if tag.manual and join(name, "mode") in opened:
            return
        port = next(port for port, it in program.runners[writer].spec.outputs.items() if it == name)
        if not (block.members[port].manipulated and "manual" in block.modes):
            raise ValueError(f"{taken} blocks.{writer}; a tag has one writer, so set its input")
        mode = join(writer, "mode")
        if block.mode != "manual" and mode not in opened:
            raise ValueError(f'{taken} blocks.{writer}; set "{mode}" = "manual" as well')

    def _term_for_block(self, written: Any, symbols: Mapping[str, Symbol]) -> Term:
        runner, key = self._program.runners[self._block], self._key
        block, settings = runner.block, operating.settings_of(runner)
        if key not in settings:
            raise ValueError(f"{self._block}: {unknown('parameter', key, settings)}")
        if isinstance(settings[key], dict):
            raise ValueError(f"{self.name} is a table, which only the project file can change")

        def accept(value: Any) -> None:
            if self.is_mode:
                if value not in block.modes:
                    raise ValueError(unknown("mode", str(value), block.modes))
            elif key in block.members and block.members[key].settable:
                operating.accept_setting(block, key, value)
            else:
                changed = runner.spec.params | {key: value}
                validate(
                    type(block),
                    changed,
                    self._block,
                    self._program.catalog.within(runner.spec.folder),
                )

        if isinstance(settings[key], str):
            accept(written)
        return Term(written, accept, symbols)


class Call:
    """An action that a step gives, or its start of another sequence."""

    def __init__(
        self, program: "Program", name: str, args: Mapping[str, Any], symbols: Mapping[str, Symbol]
    ) -> None:
        self.name = name
        self._program = program
        runner, action = Act(name=name).find(program)
        known = action.arguments(runner.block)
        # An action that is refused just now may take other arguments once it is allowed.
        is_settled = not (action.more_arguments and action.status(runner.block)["refusal"])
        self.terms = {}
        for key, written in args.items():
            if key not in known and is_settled:
                accept_all(known, {key: written})
            argument = known.get(key, Argument())
            try:
                self.terms[key] = Term(written, argument.accept, symbols, argument.choices)
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
        if is_settled:
            accept_all({key: it for key, it in known.items() if key not in args}, {})

    def arguments(self) -> dict[str, Any]:
        """The arguments as they are now. Raises `NoValue`."""
        return {key: term.value(self._program.image) for key, term in self.terms.items()}

    def give(self, now: float) -> None:
        """Give the action. Raises `NoValue`, or `InputError` if it is refused."""
        Act(name=self.name, args=self.arguments()).apply(self._program, now)

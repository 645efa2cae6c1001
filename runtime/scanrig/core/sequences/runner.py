"""Puts a project's sequences among the blocks of its program."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from scanrig.core.actions import Action
from scanrig.core.errors import Problem, ProblemsError
from scanrig.core.runner import Runner
from scanrig.core.schema.logic import BlockSpec
from scanrig.core.sequences.chart import NO_STEP, in_order, own_outputs
from scanrig.core.sequences.machine import ACTIVE
from scanrig.core.sequences.sequence import Sequence
from scanrig.core.wiring import describe

if TYPE_CHECKING:
    from scanrig.core.program import Program


class SequenceRunner(Runner):
    """Puts a sequence among the blocks, for its actions, its snapshots and a reload."""

    def __init__(self, sequence: Sequence) -> None:
        program, description = sequence.program, sequence.spec.description
        spec = BlockSpec(type="sequence", description=description)
        super().__init__(sequence.name, spec, sequence, program.image, program.alarms)
        self.sequence = sequence

    def run(self, now: float, dt: float) -> None:
        """Unlike a block, a sequence sits out neither bad data nor a stop of control."""
        sequence = self.sequence
        try:
            sequence.step(now, dt)
        except Exception as error:
            self.failure.set(now, True, describe(error))
            if sequence.state == "running":
                sequence.hold_for(describe(error))
            return
        sequence.fresh, self.started = False, True
        self.failure.set(now, False)

    def give(self, action: Action, args: Mapping[str, Any], now: float) -> tuple[Any, Any]:
        """Give an action, and say what it changed in an operator's terms."""
        sequence, family = self.sequence, self.sequence.program.sequences.values()
        for each in family:
            each.now = now
        before, prompt = self._summary(), sequence.prompt
        super().give(action, args, now)
        for each in family:
            each.publish()
        after = self._summary()
        if action.name == "confirm":
            ask = sequence.current.spec.ask
            answer = sequence.values[ask.name] if ask else "confirmed"
            return {prompt: "asked"}, {prompt: answer}
        changed = [key for key in after if after[key] != before[key]]
        return {key: before[key] for key in changed}, {key: after[key] for key in changed}

    def _summary(self) -> dict[str, Any]:
        it = self.sequence
        step = it.active if it.state in ACTIVE else NO_STEP
        return {"state": it.state, "step": step} | {key: it.value_of(key) for key in it.arguments}


def build_sequences(program: "Program") -> list[SequenceRunner]:
    """Add a program's sequences to its blocks, once those are built. Raises `ProblemsError`."""
    program.writers |= own_outputs(program.project, program.writers)
    runners = [SequenceRunner(program.sequences[name]) for name in in_order(program.project)]
    program.runners |= {runner.name: runner for runner in runners}
    problems: list[Problem] = []
    for sequence in program.sequences.values():
        try:
            sequence.compile()
        except ProblemsError as error:
            problems += error.problems
    if problems:
        raise ProblemsError(*problems)
    return runners

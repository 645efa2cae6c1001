"""The scan: a function of state, time, inputs and commands.

It reads no clock and does no I/O. Simulation, real time and replay all call it.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from scanrig.core.commands import Command, Outcome
from scanrig.core.errors import InputError
from scanrig.core.image import Event
from scanrig.core.program import Program, Task
from scanrig.core.runner import STOPPED, UNIT_STOPPED
from scanrig.core.values import Reading, Value


class Scanned(NamedTuple):
    """What one scan gave."""

    outputs: dict[str, Value]
    outcomes: list[Outcome]
    events: list[Event]


def scan(
    program: Program,
    now: float,
    due: Sequence[str],
    readings: Iterable[Reading] = (),
    commands: Iterable[Command] = (),
) -> Scanned:
    """Scan the tasks that are due. Outputs, interlocks and alarms are judged in every scan."""
    image, calibrations, momentary = program.image, program.calibrations, program.momentary
    # The blocks of a separate task are stepped elsewhere.
    here = [name for name in due if name not in program.separate] if program.separate else due

    # 1. Latch the inputs.
    program.inputs.latch(calibrations.divert(readings) if calibrations.instruments else readings)

    # 2. Apply the commands. The results of separate tasks are among them.
    outcomes = apply_commands(program, now, commands)
    _keep_time(program, now, due)

    # 3. Run the sequences, which act as operators do, and then the blocks in dataflow order.
    elapsed = program.period if program.now is None else now - program.now
    for sequence in program.sequence_runners:
        sequence.run(now, elapsed)
    if momentary.slots:
        momentary.hold_for_tasks()
    for name in here:
        task = program.tasks[name]
        dt = task.period if task.last_scan is None else now - task.last_scan
        task.last_scan = now
        if program.running:
            for runner in task.stopped:
                runner.sit_out(UNIT_STOPPED)
            for step in task.steps:
                step.run(now, dt)
        else:
            for runner in task.runners:
                runner.sit_out(STOPPED)

    # 4. Arbitrate the outputs. Interlocks have the last word.
    program.now = now
    outputs = program.outputs.arbitrate(now, elapsed, program.running)
    if calibrations.instruments:
        outputs = calibrations.drive(now, outputs)

    # 5. Tell each block what was applied, from the valve up the cascade.
    for name in here:
        task = program.tasks[name]
        if image.holds:
            for runner in reversed(task.runners):
                runner.feed_back(now)
        else:
            _pass_up_limits(task, now)
        for slot, copy in task.delays:
            image.put(copy, image.values[slot], image.quality[slot])
    if momentary.slots:
        momentary.seen_by(here)
    for name in due if program.separate else ():
        if name in program.separate:
            program.separate[name].begin(now)

    # 6. Evaluate the alarms.
    program.inputs.raise_alarms(now)
    program.alarms.evaluate(now)
    events, image.events = image.events, []
    return Scanned(outputs, outcomes, events)


def apply_commands(program: Program, now: float, commands: Iterable[Command]) -> list[Outcome]:
    """Step 2 of the scan at `now`.

    No command's effect depends on step 1. So whoever knows when the next scan will be may call this
    ahead of it, and has the answers at once with the very same effect.
    """
    if program.momentary.slots:
        program.momentary.release()
    outcomes = []
    for command in commands:
        try:
            outcomes.append(command.apply(program, now))
        except InputError as refusal:
            outcomes.append(Outcome(refusal=str(refusal)))
    return outcomes


def _pass_up_limits(task: Task, now: float) -> None:
    """Step 5 while no tag is held. A block then has news only if a follower has passed some up."""
    for runner, followers in task.leaders:
        for follower in followers:
            if follower.passed_up:
                runner.feed_back(now)
                break


def _keep_time(program: Program, now: float, due: Sequence[str]) -> None:
    """After the commands, end what has run out. What a project does not use is not even called."""
    program.image.begin_scan(now)
    if program.fed_tags.watched:
        program.fed_tags.expire(now, is_first_scan=program.now is None)
    if program.manual.runs:
        program.manual.time_runs(now, program.is_running)
    if program.calibrations.instruments or program.alarms.quieted:
        program.calibrations.run(now)
    if program.separate and due:
        for task in program.separate.values():
            task.expect(now)

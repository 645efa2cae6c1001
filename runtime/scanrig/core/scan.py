"""The scan: a function of state, time, inputs and commands.

It reads no clock and does no I/O. Simulation, real time and replay all call it.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from scanrig.core.commands import Command, Outcome
from scanrig.core.errors import InputError
from scanrig.core.image import Event
from scanrig.core.program import Program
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
    image, separate = program.image, program.separate
    tasks = [program.tasks[name] for name in due if name not in separate]

    # 1. Latch the inputs.
    calibrations = program.calibrations
    if calibrations.instruments:
        readings = calibrations.divert(readings)
    program.inputs.latch(readings)

    # 2. Apply the commands. The results of separate tasks are among them.
    momentary = program.momentary
    if momentary.slots:
        momentary.release()
    outcomes = [apply_command(program, now, command) for command in commands]
    image.begin_scan(now)
    if program.fed_tags.watched:
        program.fed_tags.expire(now, is_first_scan=program.now is None)
    if program.manual.runs:
        program.manual.time_runs(now, program.is_running)
    if calibrations.instruments or program.alarms.quieted:
        calibrations.run(now)

    # 3. Run the sequences, which act as operators do, and then the blocks in dataflow order.
    elapsed = program.period if program.now is None else now - program.now
    if separate and due:
        for apart in separate.values():
            apart.expect(now)
    for sequence in program.sequence_runners:
        sequence.run(now, elapsed)
    if momentary.slots:
        momentary.hold_for_tasks()
    for task in tasks:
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
    for task in tasks:
        for runner in reversed(task.runners):
            if image.holds or runner.followers:
                runner.feed_back(now)
        for slot, copy in task.delays:
            image.put(copy, image.values[slot], image.quality[slot])
    if momentary.slots:
        momentary.seen_by(name for name in due if name not in separate)
    if separate:
        for name in filter(separate.__contains__, due):
            separate[name].begin(now)

    # 6. Evaluate the alarms.
    program.inputs.raise_alarms(now)
    program.alarms.evaluate(now)
    events, image.events = image.events, []
    return Scanned(outputs, outcomes, events)


def apply_command(program: Program, now: float, command: Command) -> Outcome:
    """Step 2 of the scan at `now`, for one command.

    No command's effect depends on step 1. So whoever knows when the next scan will be may call this
    ahead of it, and has the answer at once with the very same effect.
    """
    program.momentary.release()
    try:
        return command.apply(program, now)
    except InputError as refusal:
        return Outcome(refusal=str(refusal))

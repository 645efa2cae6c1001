"""What control would report of a long run, made in virtual time."""

import random
from collections.abc import Iterator
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from scanrig.core import snapshots
from scanrig.core.names import device_signal
from scanrig.core.program import Program
from scanrig.core.scan import Scanned, scan
from scanrig.core.values import GOOD, Reading
from scanrig.messaging.journal import Keyframe, ScanRecord
from scanrig.project.loading import Project
from scanrig.records.recording.writer import SNAPSHOT_SECONDS
from scanrig.simulation.steppers import open_stepper

EPOCH = 1_800_000_000.0
FLOATS_IN_A_REQUEST = 62


class Scan(NamedTuple):
    """The program shows this scan's result only until the next one."""

    program: Program
    journal: list[ScanRecord | Keyframe]


def noisy_scans(project: Project, seconds: float) -> Iterator[Scan]:
    """Each input is 50 with a noise of 1, so that the float32 never repeats."""
    program, spec, chance = project.new_program(), project.spec, random.Random(0)
    names = [name for name, tag in spec.tags.items() if tag.input]
    online = [Reading(device_signal(name, "online"), True, GOOD, 0.0) for name in spec.devices]
    yield Scan(program, [_keyframe(program, "start")])
    for index in range(round(seconds / spec.period)):
        now, due = index * spec.period, tuple(spec.tasks)
        readings = [Reading(name, chance.gauss(50, 1), GOOD, now) for name in names]
        readings = _as_over_modbus(readings) + online
        outputs = scan(program, now, due, readings).outputs
        yield _reported(program, ScanRecord(now, due, readings, (), outputs))


def simulated_scans(project: Project, seconds: float) -> Iterator[Scan]:
    """The project's own plant, noise and scenario."""
    stepper, steps = open_stepper(project, None, None), []

    def recorded_scan(program, now, due, readings, commands) -> Scanned:
        readings = _as_over_modbus(readings)
        scanned = scan(program, now, due, readings, commands)
        steps.append(ScanRecord(now, tuple(due), readings, commands, scanned.outputs))
        return scanned

    yield Scan(stepper.program, [_keyframe(stepper.program, "start")])
    with patch("scanrig.simulation.stepper.scan", recorded_scan):
        while stepper.next_time < seconds:
            stepper.step()
            yield _reported(stepper.program, steps.pop())


def _as_over_modbus(readings: list[Reading]) -> list[Reading]:
    """Numbers are float32, and those of one request have the time of its reply."""
    return [
        Reading(
            name,
            float(np.float32(value)) if isinstance(value, float) else value,
            quality,
            time - 0.0012345678 * (1 + at // FLOATS_IN_A_REQUEST),
        )
        for at, (name, value, quality, time) in enumerate(readings)
    ]


def _reported(program: Program, step: ScanRecord) -> Scan:
    """Of control's keyframes, only those that the recording keeps are taken."""
    is_kept = step.now % SNAPSHOT_SECONDS < program.period / 2
    return Scan(program, [step, _keyframe(program, "periodic")] if is_kept else [step])


def _keyframe(program: Program, cause: str) -> Keyframe:
    now = program.now or 0.0
    return Keyframe(cause, snapshots.take(program), now, EPOCH + now, now)

"""Turns the scans of a program into samples, events and a status."""

from typing import Any

from scanrig.core.actions import actions_of
from scanrig.core.calibration.status import calibration_status
from scanrig.core.component import Parameters
from scanrig.core.durations import TOLERANCE
from scanrig.core.image import Event
from scanrig.core.names import join, split
from scanrig.core.operating import settings_of
from scanrig.core.program import Program
from scanrig.core.runner import Runner
from scanrig.core.separate import SeparateTask
from scanrig.core.sequences.status import status_of
from scanrig.core.values import GOOD, plain
from scanrig.messaging.messages import Progress, Sample
from scanrig.messaging.status import ForceStatus, ProgramStatus, SeparateStatus

SHORTEST_INTERVAL = 0.005
"""Seconds between two samples. Of a faster task, some scans are left out."""


class Watcher:
    """Call `note` after each scan, and `take` a few times a second."""

    def __init__(self, program: Program, interval: float = SHORTEST_INTERVAL) -> None:
        self.program = program
        self._interval = interval - TOLERANCE
        self._samples: list[Sample] = []
        self._events: list[Event] = []
        self._sampled = float("-inf")
        self._settings: dict[str, tuple[Parameters, str, dict[str, Any]]] = {}
        self._settable = {
            name
            for name, runner in program.runners.items()
            if any(member.settable for member in runner.block.members.values())
        }
        self._actions = {
            join(name, key): (action, runner.block)
            for name, runner in program.runners.items()
            for key, action in actions_of(runner.block).items()
        }

    def note(self, now: float, events: list[Event]) -> None:
        """A scan has ended."""
        if events or now - self._sampled >= self._interval:
            self._events += events
            self._sampled = now
            self._samples.append(sample_of(self.program))

    def take_earlier(self) -> list[Sample]:
        """The samples before the newest, for a caller that puts them into the next update."""
        count = 0
        while self._samples[count:] and self._samples[count].time < self._samples[-1].time:
            count += 1
        earlier, self._samples = self._samples[:count], self._samples[count:]
        return earlier

    def take(self, epoch: float, *, current: bool = False) -> Progress:
        """What has happened since the last call.

        With `current` it ends on the image as it is now, to show the effect of a command.
        """
        samples, events, self._samples, self._events = self._samples, self._events, [], []
        if current:
            sample = sample_of(self.program)
            samples = [*(earlier for earlier in samples if earlier.time < sample.time), sample]
        return Progress(epoch, samples, events, self.status())

    def status(self) -> ProgramStatus:
        """How the program stands now."""
        program, image, runs = self.program, self.program.image, self.program.manual.runs
        return ProgramStatus(
            control="running" if program.running else "stopped",
            blocks={name: self._settings_of(it) for name, it in program.runners.items()},
            alarms={
                name: {
                    "state": alarm.state,
                    "active": alarm.active,
                    "priority": alarm.priority,
                    "message": alarm.message,
                    "raised_at": alarm.raised_at,
                    "shelved_until": alarm.shelved_until,
                }
                for name, alarm in program.alarms.eventful.items()
                if alarm.state != "normal"
            },
            interlocks={
                name: {
                    "reason": lock.reason,
                    "tripped_at": lock.tripped_at,
                    "first_out": lock.first_out,
                    "latched": lock.latched,
                    "resettable": lock.latched and not lock.cause_stands,
                }
                for name, lock in program.interlocks.items()
                if lock.tripped
            },
            forces={image.names[slot]: self._force_on(slot) for slot in image.forces},
            manual=[image.names[slot] for slot in sorted(image.manual)],
            holds={image.names[slot]: hold.cause for slot, hold in image.holds.items()},
            actions={name: action.status(block) for name, (action, block) in self._actions.items()},
            own_manual={
                name: {"until": runs[name].until if name in runs else None}
                for name in (image.names[slot] for slot in sorted(image.own_manual))
            },
            waiting={
                name: {"value": plain(value), "by": cause}
                for name, (value, cause) in program.manual.waiting().items()
            },
            sequences={name: status_of(it) for name, it in program.sequences.items()},
            batches={
                split(name)[0]: {"id": it.batch, "sequence": name, "since": it.batch_since}
                for name, it in program.sequences.items()
                if it.running_batch
            },
            calibrations={
                name: calibration_status(it, program.now or 0.0)
                for name, it in program.calibrations.instruments.items()
            },
            stopped_units=sorted(program.stopped_units),
            separate={name: _how_it_does(task) for name, task in program.separate.items()},
        )

    def _force_on(self, slot: int) -> ForceStatus:
        image = self.program.image
        force, tag = image.forces[slot], image.tags[image.names[slot]]
        found = ForceStatus(value=plain(force.value), until=force.until)
        if tag.states:
            found["state"] = str(tag.shown(force.value))
        return found

    def _settings_of(self, runner: Runner) -> dict[str, Any]:
        """Dumping parameters is slow, and they seldom change."""
        block, known = runner.block, self._settings.get(runner.name)
        fresh = known and known[0] is block.params and known[1] == block.mode
        if not known or not fresh or runner.name in self._settable:
            known = self._settings[runner.name] = block.params, block.mode, settings_of(runner)
        return known[2]


def _how_it_does(task: SeparateTask) -> SeparateStatus:
    found = SeparateStatus(
        state="on time", steps=task.steps, late_steps=task.late_steps, took=task.took
    )
    if task.down.active or task.late.active:
        found["state"] = "down" if task.down.active else "late"
    elif task.took is None:
        found["state"] = "starting"
    return found


def sample_of(program: Program) -> Sample:
    """A copy of the image."""
    quality = program.image.quality
    suspect = {}
    if quality.count(GOOD) < len(quality):
        suspect = {slot: each for slot, each in enumerate(quality) if each is not GOOD}
    return Sample(program.now or 0.0, program.image.values.copy(), suspect)

"""A simulation that can go back, or begin anew, and that tells its watchers so."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from scanrig.core.commands import Acknowledge, Command, Outcome
from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.errors import InputError, RunError
from scanrig.core.image import Event
from scanrig.core.program import SYSTEM_ALARMS
from scanrig.core.wiring import describe
from scanrig.messaging.messages import Progress, Rewound
from scanrig.messaging.watcher import Watcher
from scanrig.simulation.rig import Rig
from scanrig.simulation.stepper import Stepper
from scanrig.training.attempt import Attempt
from scanrig.training.debriefs import Debriefs, captions
from scanrig.training.lost_links import LostLinks
from scanrig.training.moments import Moments

SCANS_BETWEEN_MOMENTS = 100
MOST_SAMPLES = 400
"""In one update. Of a faster simulation some scans are left out, or the station would choke."""


class Given(NamedTuple):
    """A command, with the user who gave it. Scanrig's own have no user."""

    command: Command
    user: str | None = None


class Timeline:
    """For the pacer's thread.

    A moment is kept now and then, and after each change from outside. Any time in between is
    reached by scanning on from the moment before it.
    """

    def __init__(
        self,
        stepper: Stepper,
        debriefs: Debriefs,
        publish: Callable[[Progress | Rewound], object],
        epoch: float,
    ) -> None:
        self.stepper, self.field, self.epoch = stepper, stepper.field, epoch
        # The plant that runs may be in another process, so a spare one answers questions.
        spare = Rig(stepper.project.spec, stepper.project.catalog, None)
        self.spare = spare
        """A rig like the one that runs, for its plants' declarations. It never steps."""
        self.one_way = ""
        """Why the plant cannot take up a snapshot, if it cannot."""
        try:
            spare.restore(spare.snapshot())
        except InputError as error:
            self.one_way = str(error)
        self.attempt: Attempt | None = None
        self.moments = Moments()
        self.outcomes: list[Outcome] = []
        """What came of the commands that were given to the last `step`."""
        self.changes = 0
        """It goes up whenever the faults under way may have changed."""
        self._debriefs, self._publish = debriefs, publish
        self._watcher = Watcher(stepper.program)
        self.lost_links = LostLinks(stepper.program)
        self._beginning = stepper.snapshot()
        self._scans_to_a_moment = 0
        self._passed: dict[str, float] = {}
        """The named snapshots that lie in the past of the present, with their times."""

    @property
    def now(self) -> float:
        """The time of the last scan."""
        return self.stepper.program.now or 0.0

    @property
    def phase(self) -> str | None:
        """The exercise's, if there is one."""
        return self.attempt.phase if self.attempt else None

    def step(self, given: Sequence[Given] = ()) -> bool:
        """One scan, with these commands. True if an exercise was handed over or ended with it."""
        events = self._scan([it.command for it in given])
        if self.lost_links.changes():
            # In a fast run, a whole outage could otherwise fall between two updates.
            self._publish(self.take(current=False))
        self.lost_links.scanned()
        self._watcher.note(self.now, events)
        self.outcomes = self.stepper.outcomes
        self._put_in_the_debrief(given)
        self._scans_to_a_moment -= 1
        if given or self._scans_to_a_moment <= 0:
            self.keep()
        if attempt := self.attempt:
            exercise, reached = attempt.exercise, self.now + TOLERANCE
            if attempt.phase == "preparing" and reached >= exercise.hand_over:
                self._hand_over(attempt)
                return True
            if attempt.phase == "running" and reached >= exercise.scenario.duration:
                self.finish()
                return True
        return False

    def command(self, command: Command, user: str | None = None) -> Outcome:
        """Apply a command in a scan of its own, in which no task runs and no time passes."""
        if user and self.phase == "preparing":
            raise InputError("an exercise is being prepared; wait for its briefing")
        if self.stepper.program.now is None:
            return self.stepper.command(command)
        events = self.stepper.scan_for([command])
        self.lost_links.scanned()
        self._put_in_the_debrief([Given(command, user)])
        self.note(*events)
        return self.stepper.outcomes[0]

    def note(self, *more: Event) -> None:
        """Something has changed with no time passing. Its events must not wait for a step."""
        image = self.stepper.program.image
        events, image.events = [*image.events, *more], []
        if events:
            self._hear(events)
            self._watcher.note(self.now, events)
        if self.stepper.program.now is not None:
            self.keep()

    def keep(self) -> None:
        """Keep the present as a moment."""
        self._scans_to_a_moment = SCANS_BETWEEN_MOMENTS
        mark = self.attempt and self.attempt.mark()
        stepper, lost = self.stepper.snapshot(), self.lost_links.remember()
        self.moments.keep(self.now, {"stepper": stepper, "mark": mark, "lost": lost})

    def take(self, *, current: bool) -> Progress:
        """What has happened since the last call."""
        scanned = self.stepper.program.now is not None
        progress = self._watcher.take(self.epoch, current=current and scanned)
        stride = 1 + len(progress.samples) // MOST_SAMPLES
        # Counting from the end keeps the last scan.
        newest_first = progress.samples[::-stride]
        return progress._replace(samples=newest_first[::-1])

    def backtrack(self, to: float) -> None:
        """Go back to the last scan at or before a time."""
        moment = self.moments.last_until(to)
        if moment is None or to > self.now + TOLERANCE:
            span = " to ".join(map(format_duration, (self.moments.earliest or 0.0, self.now)))
            raise InputError(f"the simulation can go back to any time from {span}")
        system = self._leave()
        self._restore(moment["stepper"], moment["lost"])
        if self.attempt:
            self.attempt.go_back(moment["mark"])
            self.attempt.rewinds += self.attempt.phase == "running"
        while self.stepper.next_time <= to + TOLERANCE:
            self._scan()
            self.lost_links.scanned()
        self._arrive(system, self.epoch + self.now)

    def snapshot(self) -> dict[str, Any]:
        """The present, with the exercise under way, as JSON holds it."""
        attempt = self.attempt and self.attempt.snapshot()
        return {"stepper": self.stepper.snapshot(), "attempt": attempt}

    def saved_as(self, name: str) -> None:
        """The present has this name."""
        self._passed[name] = self.now

    def restore(self, name: str, snapshot: Mapping[str, Any]) -> None:
        """Go to a named snapshot. Only one from this run's own past takes history back."""
        present, wall, system = self.stepper.snapshot(), self.epoch + self.now, self._leave()
        lost = self.lost_links.remember()
        try:
            saved = snapshot["attempt"]
            attempt = Attempt.restored(saved, self.stepper.symbols) if saved else None
            self._restore(snapshot["stepper"])
        except Exception as error:
            # The code of a user's block or plant may have changed, which no checksum shows.
            self._restore(present, lost)
            self._watcher = Watcher(self.stepper.program)
            reason = error if isinstance(error, InputError | RunError) else describe(error)
            raise InputError(f'the snapshot "{name}" does not fit this project: {reason}') from None
        if name in self._passed:
            wall = self.epoch + self.now
            if attempt and self.attempt:
                attempt.rewinds = self.attempt.rewinds + (attempt.phase == "running")
        else:
            self._part_with_the_past(wall)
        self.attempt = attempt
        self.saved_as(name)
        self._arrive(system, wall)

    def start(self, attempt: Attempt | None) -> None:
        """Go to the time before the first scan, with an exercise's events or the project's own."""
        wall, system = self.epoch + self.now, self._leave()
        scanned = self.stepper.program.now is not None
        self._restore(self._beginning)
        if attempt:
            self.stepper.script.restore([])
            for event in attempt.exercise.scenario.events:
                self.stepper.script.add(event)
        self.attempt, self._debriefs.open_to_all, self._scans_to_a_moment = attempt, None, 0
        if scanned:
            self._part_with_the_past(wall)
        self._arrive(system, wall)

    def finish(self) -> int:
        """End the exercise, and give the number of its debrief."""
        if not self.attempt or self.phase != "running":
            raise InputError("no exercise is under way")
        report = self.attempt.report()
        report |= captions(report["curves"], self.stepper.project.spec, self.spare.outputs())
        self.attempt.finish(number := self._debriefs.add(report))
        self.keep()
        return number

    def _restore(self, stepper: Mapping[str, Any], lost: Mapping[str, Any] | None = None) -> None:
        self.stepper.restore(stepper)
        self.lost_links = LostLinks(self.stepper.program, lost)

    def _scan(self, commands: Sequence[Command] = ()) -> list[Event]:
        stepper, attempt = self.stepper, self.attempt
        if events := stepper.step(commands):
            # What a scenario tried and could not do would give it away, too.
            events = [it._replace(kind="plant") if it.kind == "refused" else it for it in events]
            self._hear(events)
        if attempt and attempt.phase == "running":
            self._judge(attempt)
        return events

    def _judge(self, attempt: Attempt) -> None:
        stepper, program = self.stepper, self.stepper.program
        stopped = not program.running or bool(program.stopped_units)
        attempt.scanned(self.now, stepper.row, stepper.quality, stopped)

    def _put_in_the_debrief(self, given: Sequence[Given]) -> None:
        """A user's commands go into it, even those that were refused."""
        for (command, user), outcome in zip(given, self.stepper.outcomes, strict=True):
            if user and self.attempt and self.phase == "running":
                asked = command.model_dump(include={"do", "name", "duration"})
                if isinstance(value := getattr(command, "value", None), bool | int | float | str):
                    asked["value"] = str(value)[:100]
                self.attempt.acted({"user": user, **asked, **outcome._asdict()})

    def _hear(self, events: Sequence[Event]) -> None:
        for event in events:
            self.changes += event.kind == "plant"
            if self.attempt and self.phase != "finished":
                self.attempt.happened(event, self.stepper.program.image.values)

    def _hand_over(self, attempt: Attempt) -> None:
        # The shift before has seen to its own alarms.
        seen = [name for name in self.stepper.program.alarms.eventful if name not in SYSTEM_ALARMS]
        if seen:
            self.note(*self.stepper.scan_for([Acknowledge(name=name) for name in seen]))
        attempt.begin(self.now)
        self._judge(attempt)
        self.moments = Moments()
        self.keep()

    def _leave(self) -> dict[str, dict[str, Any]]:
        """Tell what is untold, and give the system alarms, with their times counted from now."""
        if self.one_way:
            raise InputError(self.one_way)
        self._publish(self.take(current=False))
        alarms, system = self.stepper.program.alarms, {}
        for name in SYSTEM_ALARMS:
            keys = ("active", "acknowledged", "in_service", "detail")
            system[name] = {key: getattr(alarms[name], key) for key in keys}
            until = alarms[name].shelved_until
            system[name]["shelved_for"] = None if until is None else until - self.now
        return system

    def _arrive(self, system: dict[str, dict[str, Any]], history_ends: float) -> None:
        """A full disk is full whatever the simulation's clock says, so system alarms stay."""
        now, alarms = self.now, self.stepper.program.alarms
        self._passed = {name: it for name, it in self._passed.items() if it <= now + TOLERANCE}
        self._watcher = Watcher(self.stepper.program)
        self.changes += 1
        self._publish(Rewound(history_ends))
        for name, state in system.items():
            alarm, shelved_for = alarms[name], state.pop("shelved_for")
            if shelved_for is not None or alarm.shelved_until is not None:
                alarms.shelve(now, alarm, None if shelved_for is None else now + shelved_for)
            if any(getattr(alarm, key) != value for key, value in state.items()):
                alarm.change(now, raised_at=now, **state)
        self.note()

    def _part_with_the_past(self, wall: float) -> None:
        """The history so far stays, and the simulation goes on after its end."""
        self.epoch = wall + self.stepper.program.period - self.now
        self.moments, self._passed = Moments(), {}

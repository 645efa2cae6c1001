"""A simulation that can go back, or begin anew, and that tells its watchers so."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from scanrig.core.commands import Acknowledge, Act, Command, Outcome, Set
from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.errors import InputError, RunError
from scanrig.core.image import Event
from scanrig.core.names import join
from scanrig.core.program import SYSTEM_ALARMS
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.wiring import describe
from scanrig.messaging.messages import Progress, Rewound
from scanrig.messaging.watcher import Watcher
from scanrig.project.outside import NOT_PUT_BACK
from scanrig.simulation.faults import GUIDED, Fault
from scanrig.simulation.rig import Rig
from scanrig.simulation.script import summary
from scanrig.simulation.stepper import Stepper
from scanrig.training.attempt import HIDDEN, Attempt
from scanrig.training.debriefs import Debriefs, captions
from scanrig.training.lost_links import LostLinks
from scanrig.training.moments import Moments
from scanrig.training.outside import OutsideStepper
from scanrig.training.wording import command_in_words, disturbance_in_words, fault_size, fault_title

SCANS_BETWEEN_MOMENTS = 100
MOST_SAMPLES = 400
"""In one update. Of a faster simulation some scans are left out, or the station would choke."""


class Given(NamedTuple):
    """A command, with the user who gave it. Scanrig's own have no user."""

    command: Command
    user: str | None = None
    instructor: bool = False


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
        self.outside = stepper if isinstance(stepper, OutsideStepper) else None
        """The stepper again, if an outside controller is in control."""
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
        self.began = 0.0
        """The time at which this run's history begins. What lies before is of another run."""
        self.last_word: Event | None = None
        """The last command that the scenario has given."""
        self._untold: list[Event] = []
        """Events that wait for the first scan of a run."""
        self._faults: tuple[int, dict[str, Fault]] = (-1, {})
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

    def faults(self) -> dict[str, Fault]:
        """The faults under way, by name."""
        if self._faults[0] != self.changes:
            saved = self.field.snapshot()["rig"]["faults"]
            self._faults = self.changes, {name: Fault(*it) for name, it in saved.items()}
        faults, now = self._faults[1], self.now + TOLERANCE
        # The buffer that a calibration has put a probe in is nobody's fault.
        faults = {
            name: it
            for name, it in faults.items()
            if name != join(it.target, GUIDED) or it.kind != "buffer"
        }
        return {name: it for name, it in faults.items() if it.ends is None or now < it.ends}

    def perform(self, event: EventSpec) -> None:
        """Start or end a fault for the instructor, or raise `InputError`."""
        self.field.perform(event)
        self._debrief_plant("instructor", event)
        self.note(Event(self.now, "plant", "instructor", "event", summary(event)))

    def step(self, given: Sequence[Given] = ()) -> bool:
        """One scan, with these commands. True if an exercise was handed over or ended with it."""
        events = self._scan([it.command for it in given])
        if given or self._untold:
            events, self._untold = [*self._untold, *events, *self._give_way(given)], []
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

    def command(
        self, command: Command, user: str | None = None, instructor: bool = False
    ) -> Outcome:
        """Apply a command in a scan of its own, in which no task runs and no time passes."""
        if user and self.phase == "preparing":
            raise InputError("an exercise is being prepared; wait for its briefing")
        if self.stepper.program.now is None:
            return self.stepper.command(command)
        events = self.stepper.scan_for([command])
        self.lost_links.scanned()
        self._put_in_the_debrief(given := [Given(command, user, instructor)])
        self.note(*events, *self._give_way(given))
        return self.stepper.outcomes[0]

    def look_outside(self) -> bool:
        """Take in what an outside controller has done since the last scan. True if anything."""
        if not self.outside or self.stepper.program.now is None or not self.outside.has_news():
            return False
        events = self.stepper.scan_for([])
        self.lost_links.scanned()
        if events:
            self.note(*events)
        return True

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
            was_over = self.phase == "finished"
            self.attempt.go_back(moment["mark"])
            if was_over and self.phase == "running":
                # The result is filed, and the next try may be somebody else's.
                self.attempt.pass_to(None)
            self.attempt.rewinds += self.attempt.phase == "running"
        # What an outside controller did after the moment cannot be done again.
        while not self.outside and self.stepper.next_time <= to + TOLERANCE:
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

    def restore(self, name: str, snapshot: Mapping[str, Any], trainee: str | None = None) -> None:
        """Go to a named snapshot. Only one from this run's own past takes history back.

        Its exercise goes on as the named trainee's, or else as that of whoever acts.
        """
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
        left, is_past = self.attempt, name in self._passed
        if is_past and attempt and left and trainee in (None, left.trainee):
            attempt.rewinds = left.rewinds + (attempt.phase == "running")
        else:
            self.abandon()
        if is_past:
            wall = self.epoch + self.now
        else:
            self._part_with_the_past(wall)
        if attempt and attempt.phase == "running":
            attempt.pass_to(trainee)
        self.attempt = attempt
        self.saved_as(name)
        self._arrive(system, wall)
        if not is_past:
            # A snapshot's name is the instructor's, and might give a fault away.
            self.note(_new_run(self.now, "from a snapshot"))

    def start(self, attempt: Attempt | None) -> None:
        """Go to the time before the first scan, with an exercise's events or the project's own."""
        wall, system = self.epoch + self.now, self._leave()
        scanned = self.stepper.program.now is not None
        self.abandon()
        self._restore(self._beginning)
        self._untold = [_new_run(0.0, attempt.exercise.title if attempt else "free run")]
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
        number = self._file(self.attempt)
        self.keep()
        return number

    def abandon(self) -> None:
        """An exercise that is left halfway gets its debrief, unless it has not begun to run."""
        if self.attempt and self.phase == "running" and self.attempt.touched:
            self._file(self.attempt)

    def _file(self, attempt: Attempt) -> int:
        report = attempt.report()
        report |= captions(report["curves"], self.stepper.project.spec, self.spare.outputs())
        attempt.finish(number := self._debriefs.add(report))
        return number

    def _restore(self, stepper: Mapping[str, Any], lost: Mapping[str, Any] | None = None) -> None:
        self.stepper.restore(stepper)
        self.changes += 1
        self.lost_links = LostLinks(self.stepper.program, lost)

    def _scan(self, commands: Sequence[Command] = ()) -> list[Event]:
        stepper, attempt = self.stepper, self.attempt
        events = stepper.step(commands)
        if stepper.scripted:
            events = [*self._scripted(), *events]
        if attempt and attempt.faults:
            self._debrief_ends(attempt)
        if events:
            # What a scenario tried and could not do would give it away, too.
            events = [it._replace(kind="plant") if it.kind == "refused" else it for it in events]
            for event in stepper.performed:
                self._debrief_plant("scenario", event)
            self._hear(events)
        if attempt and attempt.phase == "running":
            self._judge(attempt)
            for alarm in stepper.program.alarms.eventful.values():
                if alarm.raised_at == self.now and alarm.state in HIDDEN:
                    attempt.came_unseen(self.now, alarm)
        return events

    def _scripted(self) -> list[Event]:
        """The log's entries for the commands that the scenario has just given."""
        events = []
        for command, outcome in self.stepper.scripted:
            if not outcome.refusal:
                name, text = getattr(command, "name", None), command_in_words(command, outcome)
                self.last_word = Event(self.now, "scenario", name or "", "command", text)
                events.append(self.last_word)
        return events

    def _give_way(self, given: Sequence[Given]) -> list[Event]:
        """In a free run, call off the scenario's changes to what a person has just set."""
        if self.attempt or not self.stepper.project.spec.scenario.gives_way:
            return []
        events = []
        for (command, user, _), outcome in zip(given, self.stepper.outcomes, strict=True):
            taken = user and not outcome.refusal
            if taken and isinstance(command, Set) and self.stepper.script.leave_alone(command.name):
                text = f"no longer changes {command.name}, since {user} has set it"
                events.append(Event(self.now, "scenario", command.name, "called_off", text))
        return events

    def _debrief_plant(self, who: str, event: EventSpec) -> None:
        """An event has acted on the plant. Tell the debrief what it did."""
        self.changes += 1
        if not (attempt := self.attempt) or attempt.phase == "finished":
            return
        said = [disturbance_in_words(event)] if event.disturb else []
        if event.end_fault in attempt.faults:
            said.append(f"Fault ends: {attempt.faults.pop(event.end_fault)['title']}")
        if event.fault and (fault := self.faults().get(name := event.fault.label)):
            title, size = fault_title(fault, self.spare), fault_size(fault, self.spare)
            lead = "Fault replaces the earlier one" if name in attempt.faults else "Fault begins"
            said.append(f"{lead}: {title}" + f", {size}" * bool(size))
            attempt.faults[name] = {"title": title, "ends": fault.ends, "who": who}
        attempt.plant_changed(Event(self.now, "plant", who, "event", summary(event)), said)

    def _debrief_ends(self, attempt: Attempt) -> None:
        """Tell the debrief of the faults whose time is up."""
        for name, fault in list(attempt.faults.items()) if attempt.phase != "finished" else ():
            if fault["ends"] is not None and self.now >= fault["ends"] - TOLERANCE:
                del attempt.faults[name]
                event = Event(self.now, "plant", fault["who"], "event", f"end of fault {name}")
                attempt.plant_changed(event, [f"Fault ends: {fault['title']}"])

    def _judge(self, attempt: Attempt) -> None:
        stepper, program = self.stepper, self.stepper.program
        stopped = not program.running or bool(program.stopped_units)
        attempt.scanned(self.now, stepper.row, stepper.quality, stopped)

    def _put_in_the_debrief(self, given: Sequence[Given]) -> None:
        """A user's commands go into it, even those that were refused."""
        for (command, user, instructor), outcome in zip(given, self.stepper.outcomes, strict=True):
            if user and self.attempt and self.phase == "running":
                asked = command.model_dump(include={"do", "name", "duration"})
                if isinstance(value := getattr(command, "value", None), bool | int | float | str):
                    asked["value"] = str(value)[:100]
                if isinstance(command, Act) and command.args:
                    asked["args"] = {k[:100]: str(it)[:100] for k, it in command.args.items()}
                if unit := getattr(command, "unit", None):
                    asked["unit"] = unit[:100]
                if instructor:
                    asked["instructor"] = True
                self.attempt.acted({"user": user, **asked, **outcome._asdict()})

    def _hear(self, events: Sequence[Event]) -> None:
        for event in events:
            told_already = event.kind == "plant" and event.state == "event"
            if self.attempt and self.phase != "finished" and not told_already:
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
        self.last_word = None
        self._publish(Rewound(history_ends))
        for name, state in system.items():
            alarm, shelved_for = alarms[name], state.pop("shelved_for")
            if shelved_for is not None or alarm.shelved_until is not None:
                alarms.shelve(now, alarm, None if shelved_for is None else now + shelved_for)
            if any(getattr(alarm, key) != value for key, value in state.items()):
                alarm.change(now, raised_at=now, **state)
        alone = self.outside and self.outside.put_back
        self.note(*[Event(now, "run", "simulation", "put_back", NOT_PUT_BACK)] if alone else [])

    def _part_with_the_past(self, wall: float) -> None:
        """The history so far stays, and the simulation goes on after its end."""
        self.epoch = wall + self.stepper.program.period - self.now
        # A snapshot's batch has its record in another past, so its sequence goes on without it.
        for sequence in self.stepper.program.sequences.values():
            sequence.batch = ""
        self.moments, self._passed, self.began = Moments(), {}, self.now


def _new_run(now: float, which: str) -> Event:
    """The event that parts two runs, in the log and on the trends."""
    return Event(now, "run", "simulation", "began", f"A new run begins: {which}")

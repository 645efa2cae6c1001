"""What each instruction does, and what the instructor's page shows."""

from typing import Any

from scanrig.core.commands import Outcome
from scanrig.core.errors import InputError
from scanrig.core.names import plant_port
from scanrig.messaging import instructions
from scanrig.messaging.instructions import Request
from scanrig.simulation.field import MemoryField
from scanrig.simulation.script import commands_of
from scanrig.training.attempt import Attempt
from scanrig.training.exercise import Exercise
from scanrig.training.malfunctions import Malfunctions
from scanrig.training.outside import CANNOT
from scanrig.training.pacer import Pacer
from scanrig.training.snapshots import Snapshots
from scanrig.training.timeline import Timeline
from scanrig.training.wording import command_in_words


class Instructor:
    """For the pacer's thread. It does as it is told: the caller has checked the role."""

    def __init__(self, pacer: Pacer, timeline: Timeline, snapshots: Snapshots) -> None:
        self._pacer, self._timeline, self._snapshots = pacer, timeline, snapshots
        self._malfunctions = Malfunctions(timeline)
        self._revision = 0

    def obey(self, request: Request) -> Outcome:
        """Anything but `Start`. A refused one raises `InputError`, and changes nothing."""
        pacer, timeline, before = self._pacer, self._timeline, self._timeline.now
        if timeline.outside and request.do in CANNOT:
            raise InputError(CANNOT[request.do])
        # With an outside controller the way to the hand-over takes its time, at any speed.
        if timeline.phase == "preparing" and not (timeline.outside and request.do == "pace"):
            raise InputError("an exercise is being prepared; wait for its briefing")
        match request:
            case instructions.Pace(speed=speed, frozen=frozen):
                was = {"speed": pacer.speed, "frozen": pacer.frozen}
                pacer.set_pace(speed or pacer.speed, pacer.frozen if frozen is None else frozen)
                if not pacer.frozen:
                    pacer.trouble = ""
                return Outcome(was, {"speed": pacer.speed, "frozen": pacer.frozen})
            case instructions.Inject():
                self._malfunctions.inject(request)
                pacer.instructed = True
                return Outcome(None, request.fault.label)
            case instructions.Clear(name=name):
                self._malfunctions.clear(name)
                return Outcome(name, None)
            case instructions.Cancel():
                return Outcome(self._malfunctions.cancel(request.id), None)
            case instructions.Snapshot(do="save", name=name):
                self._snapshots.save(name, before, timeline.snapshot())
                timeline.saved_as(name)
                self._revision += 1
                return Outcome(None, before)
            case instructions.Snapshot(do="delete", name=name):
                self._snapshots.delete(name)
                self._revision += 1
                return Outcome(name, None)
            case instructions.Finish():
                number = timeline.finish()
                self._freeze()
                return Outcome(None, number)
            case instructions.Step():
                self._freeze()
                pacer.step()
                return Outcome(before, timeline.now)
            case instructions.Snapshot(name=name):
                timeline.restore(name, self._snapshots.read(name), request.trainee)
                pacer.instructed = True
            case instructions.Backtrack(to=to):
                timeline.backtrack(to)
        self._freeze()
        return Outcome(before, timeline.now)

    def start(self, exercise: Exercise | None, trainee: str | None) -> Outcome:
        """Begin anew, and freeze at the hand-over or after the first scan."""
        pacer, timeline = self._pacer, self._timeline
        timeline.start(Attempt(exercise, trainee, timeline.stepper.symbols) if exercise else None)
        pacer.instructed = True
        pacer.speed = exercise.speed if exercise else pacer.speed
        self._freeze()
        pacer.step()
        if timeline.outside and timeline.phase == "preparing":
            pacer.set_pace(pacer.speed, frozen=False)
        return Outcome(None, exercise and exercise.title)

    def choices(self) -> dict[str, Any]:
        """The faults and snapshots to choose from."""
        return {"faults": self._malfunctions.kinds(), "snapshots": self._snapshots.listing()}

    def briefing(self) -> dict[str, Any] | None:
        """What the trainee is told of the present exercise."""
        if attempt := self._timeline.attempt:
            return attempt.exercise.model_dump(include={"title", "briefing", "pass_mark"})
        return None

    def status(self) -> dict[str, Any]:
        """`public` goes to everybody, so nothing in it may depend on a fault."""
        timeline, attempt, stepper = self._timeline, self._timeline.attempt, self._timeline.stepper
        exercise = attempt and {
            "title": attempt.exercise.title,
            "phase": attempt.phase,
            "trainee": attempt.trainee,
            "begins": attempt.exercise.hand_over,
            "ends": attempt.exercise.scenario.duration,
            "debrief": attempt.debrief,
        }
        outside = timeline.outside
        return {
            "public": self._pacer.pace()
            | ({"outside": outside.status()} if outside else {})
            | {"exercise": exercise, "began": timeline.began, "scenario": self._scenario()},
            "earliest": timeline.moments.earliest,
            "on_the_bus": not isinstance(timeline.field, MemoryField),
            **({"left_out": outside.left_out} if outside else {}),
            "trouble": self._pacer.trouble,
            "remedy": self._pacer.trouble and self._pacer.remedy,
            "revision": self._revision,
            "faults": self._malfunctions.under_way(),
            "waiting": self._malfunctions.to_come(),
            "truth": {
                port: stepper.row[symbol.slot]
                for name, symbol in stepper.symbols.items()
                if (port := plant_port(name)) and not symbol.length
            },
            "score": attempt and attempt.score(),
        }

    def _scenario(self) -> dict[str, Any]:
        """The scenario's last command, and its next. An exercise does not tell what is to come."""
        timeline = self._timeline
        last, coming = timeline.last_word, None
        for _, event, _ in () if timeline.attempt else timeline.stepper.script.waiting:
            if event.when is None and (command := next(commands_of(event), None)):
                name = getattr(command, "name", None) or ""
                coming = {"time": event.at, "name": name, "text": command_in_words(command)}
                break
        given = last and {"time": last.time, "name": last.name, "text": last.text}
        return {"last": given, "next": coming}

    def _freeze(self) -> None:
        self._pacer.trouble = ""
        self._pacer.set_pace(self._pacer.speed, frozen=True)

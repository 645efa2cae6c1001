"""A simulation that the station and the command line work on as they do on a real run."""

import asyncio
import math
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import time
from typing import Annotated, Any, TypeVar

from pydantic import Field, TypeAdapter, ValidationError

from scanrig.core.commands import OperatorCommand, Outcome, Signal, StartBatch
from scanrig.core.errors import InputError, RunError, Unavailable
from scanrig.messaging.authority import require
from scanrig.messaging.instructions import Request, Start
from scanrig.messaging.messages import Actor, BatchOrder, Instruction
from scanrig.project.loading import Project
from scanrig.project.outside import OutsideView
from scanrig.realtime.supervisor import answers, channel_server
from scanrig.realtime.supervisor.command_path import CommandPath
from scanrig.realtime.supervisor.instance import check_users
from scanrig.realtime.supervisor.state_file import CURRENT
from scanrig.records.audit import read_audit
from scanrig.records.history import History
from scanrig.records.users import Users
from scanrig.simulation.checks import check_simulation
from scanrig.simulation.doubts import doubts_about
from scanrig.simulation.served.bus_field import BusField
from scanrig.simulation.served.outside_field import OutsideField
from scanrig.simulation.served.placing import Placement, registers_in_words, with_registers
from scanrig.simulation.served.served_field import ServedField
from scanrig.simulation.stepper import Stepper
from scanrig.training.adapting import playable
from scanrig.training.debriefs import Debriefs
from scanrig.training.instructor import Instructor
from scanrig.training.library import Library
from scanrig.training.outside import OutsideStepper
from scanrig.training.pacer import Pacer
from scanrig.training.snapshots import Snapshots
from scanrig.training.timeline import Given, Timeline

Result = TypeVar("Result")

_REQUEST: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="do")])
_ASKER: ContextVar[Actor] = ContextVar("asker")
# Seconds between the records of two demos in one state folder.
_GAP = 60.0


class _Desk(CommandPath):
    """A debrief says who gave each command, which a `CommandTarget` is not told."""

    async def carry_out(self, actor: Actor, *request: Any) -> Outcome:
        _ASKER.set(actor)
        return await super().carry_out(actor, *request)

    async def start_batch(self, order: BatchOrder) -> Outcome:
        async def refuse() -> Outcome:
            raise InputError("no sequence runs, since an outside controller is in control")

        if isinstance(self.mirror.project, OutsideView):
            return await self.carry_out(order.actor, "operator", "batch", order.id, None, refuse)
        return await super().start_batch(order)


class Trainer:
    """The `CommandTarget` of a simulated plant.

    Controller and plant step in lock-step, so they share one clock at any speed, and the project's
    own device URLs are never opened. With an outside controller, the plant is served at those.
    """

    simulated = True
    _instructor: Instructor

    def __init__(
        self,
        project: Project,
        folder: Path,
        speed: float,
        exercise: str | None = None,
        host: str | None = None,
    ) -> None:
        """Build it in the event loop, as the folder's sole user. `exercise` is a name or a file.

        With `host`, an address to listen on, an outside controller is in control.
        """
        self._symbols = check_simulation(project)
        doubts = doubts_about(project, self._symbols)
        self.warnings = [f"{project.path.name}: {key}: {message}" for key, message in doubts]
        """What is doubtful in the project, and in the exercise that it begins with."""
        self.say: Callable[[str], None] = lambda line: None
        """Hears what the user should know at once of an outside controller, in any thread."""
        self._host = host
        if host is not None:
            if not project.spec.devices:
                raise project.error("devices", "there is none to serve; add a [devices] table")
            project = OutsideView(project)
            self._symbols = check_simulation(project)
            if exercise is None:
                self.warnings += playable(project.whole.spec.scenario.events, project)[1]
        self._library = library = Library(project, speed)
        self._first = None
        if exercise is not None:
            self._first, warnings = library.check(library.add(exercise))
            self.warnings += warnings
        check_users(project, folder)
        if (folder / CURRENT).exists():
            raise InputError(
                f"{folder}: this is the state folder of a real run, whose records a simulation "
                "must not add to; give another --state"
            )
        self.command_path = _Desk(project, folder, self)
        self.places: list[Placement] = []
        """Where the plant listens."""
        self.left: dict[str, Any] = {}
        """After the run, the outputs as the plant held them last."""
        loop, mirror = asyncio.get_running_loop(), self.command_path.mirror
        self._pacer = Pacer(lambda news: loop.call_soon_threadsafe(mirror.apply, news), speed)
        self._snapshots, self._debriefs = Snapshots(folder, project), Debriefs(folder)
        self._earliest_epoch = _end_of_records(folder) + _GAP
        mirror.epoch = max(time(), self._earliest_epoch)
        # The station may answer before the plant does, and no status.trainer means a real plant.
        clock = {"time": 0.0, "frozen": True, "speed": speed, "reached": speed, "exercise": None}
        mirror.status = replace(mirror.status, trainer={"public": clock})
        self._stepping: asyncio.Future[None] | None = None
        self._takes_jobs = asyncio.Event()
        """A job that went ahead of `_begin` would be undone by it."""

    async def run(
        self,
        via: str | None,
        seed: int | None,
        duration: float | None,
        on_ready: Callable[[], None],
    ) -> None:
        """Until `end`, or for so many seconds of the simulation's time.

        With `via`, "modbus" or "opcua", every scan of the run goes over that bus.
        """
        command_path, pacer = self.command_path, self._pacer
        async with (
            channel_server.serving(command_path.folder, partial(answers.answer, command_path)),
            command_path.open(),
        ):
            work = asyncio.to_thread(self._work, via, seed, duration)
            self._stepping = stepping = asyncio.ensure_future(work)
            served = asyncio.create_task(command_path.station.has_served.wait())
            try:
                await asyncio.wait([stepping, served], return_when=asyncio.FIRST_COMPLETED)
                begun = asyncio.wrap_future(pacer.call(self._begin))
                self._takes_jobs.set()
                await asyncio.wait([stepping, begun], return_when=asyncio.FIRST_COMPLETED)
                if begun.done():
                    begun.result()
                    await command_path.station.caught_up()
                    on_ready()
                await stepping
            finally:
                self._takes_jobs.set()
                served.cancel()
                pacer.end()

    def end(self) -> None:
        """Have `run` leave the outputs safe, and return."""
        self.command_path.station.expect_end()
        self._pacer.end()

    async def apply(self, command: OperatorCommand | StartBatch) -> Outcome:
        """Apply it in a scan, frozen or not."""
        await self._takes_jobs.wait()
        asker = _ASKER.get()
        given = Given(command, asker.user, instructor=asker.role == "engineer")
        return await self._result_of(self._pacer.submit(given))

    async def store(self) -> None:
        """A simulation starts afresh each time, so there is nothing to keep."""

    def signal(self, signal: Signal) -> None:
        """Raise or clear a system alarm."""
        self._pacer.submit(Given(signal))

    async def instruct(self, instruction: Instruction) -> Any:
        """Answer a question, which has "ask", or authorise, audit and obey what has "do"."""
        written, actor = instruction
        if "ask" in written:
            return await self._answer(written, actor)
        asked = {key: value for key, value in written.items() if key != "do"}
        target = str(asked.get("name") or asked.get("exercise") or "")
        # The station shows a trainee only the entries whose action is an operator's command.
        action, work = f"instructor.{written.get('do')}", partial(self._obey, written)
        return await self.command_path.carry_out(
            actor, "engineer", action, target, asked or None, work
        )

    async def _answer(self, question: dict[str, Any], actor: Actor) -> Any:
        ask = question["ask"]
        require(actor, "operator" if ask in ("briefing", "debriefs", "debrief") else "engineer")
        match ask:
            case "choices":
                return await self._between_scans(lambda: self._instructor.choices())
            case "briefing":
                return await self._between_scans(lambda: self._instructor.briefing())
            case "exercises":
                return await asyncio.to_thread(self._library.listing)
            case "debriefs":
                return self._debriefs.listing(actor)
            case "debrief":
                return await asyncio.to_thread(self._debriefs.read, question["number"], actor)
        raise InputError("no such question")

    async def _obey(self, written: dict[str, Any]) -> Outcome:
        try:
            request = _REQUEST.validate_python(written)
        except ValidationError as error:
            raise InputError(f"that is no instruction: {error.errors()[0]['msg']}") from None
        try:
            if trainee := getattr(request, "trainee", None):
                await asyncio.to_thread(_check_trainee, Users(self.command_path.folder), trainee)
            if not isinstance(request, Start):
                return await self._between_scans(lambda: self._instructor.obey(request))
            name, read = request.exercise, self._library.read
            exercise = None if name is None else await asyncio.to_thread(read, name)
            return await self._between_scans(
                lambda: self._instructor.start(exercise, request.trainee)
            )
        except RunError as error:
            # The command path would leave any other failure on record as "unknown".
            raise Unavailable(str(error)) from None

    async def _between_scans(self, job: Callable[[], Result]) -> Result:
        await self._takes_jobs.wait()
        return await self._result_of(self._pacer.call(job))

    async def _result_of(self, work: "Future[Result]") -> Result:
        done = asyncio.wrap_future(work)
        await asyncio.wait([done, self._stepping or done], return_when=asyncio.FIRST_COMPLETED)
        if done.cancel():
            raise Unavailable("the simulation has ended")
        return done.result()

    def _begin(self) -> None:
        pacer = self._pacer
        pacer.timeline.epoch = max(time(), self._earliest_epoch)
        if self._first:
            self._instructor.start(self._first, None)
        else:
            pacer.step()
            pacer.set_pace(pacer.speed, frozen=False)

    def _work(self, via: str | None, seed: int | None, duration: float | None) -> None:
        project, pacer = self.command_path.mirror.project, self._pacer
        field: BusField | ServedField
        if isinstance(project, OutsideView):
            served = with_registers(project.whole)
            field = OutsideField(served, seed, via, str(self._host), pacer.speed, self.say)
            for line in registers_in_words(project.whole, field.places):
                self.say(line)
        else:
            field = BusField(project, seed, via) if via else ServedField(project, seed)
        self.places = field.places
        try:
            stepper = self._stepper(project, field)
            timeline = Timeline(
                stepper, self._debriefs, pacer.publish, self.command_path.mirror.epoch
            )
            self._instructor = Instructor(pacer, timeline, self._snapshots)
            pacer.run(timeline, self._instructor.status, math.inf if duration is None else duration)
            timeline.abandon()
        finally:
            field.close()
            self.left = field.left

    def _stepper(self, project: Project, field: BusField | ServedField) -> Stepper:
        if not (isinstance(project, OutsideView) and isinstance(field, OutsideField)):
            return Stepper(project, self._symbols, field)
        stepper = OutsideStepper(project, self._symbols, field)
        events, stepper.left_out = playable(project.whole.spec.scenario.events, project)
        for event in events:
            stepper.script.add(event)
        return stepper


def _check_trainee(users: Users, name: str) -> None:
    """Refuse a name under which nobody could work. With no users, it is a mere label."""
    if users.any():
        users.check_known(name)
        if users.role_of(name) == "viewer":
            raise InputError(f'"{name}" is a viewer, and cannot act; a trainee is an operator')


def _end_of_records(folder: Path) -> float:
    """A demo that ran fast has left records that are dated in the future."""
    times = [0.0]
    # A store that cannot be read raises its own alarm once the demo runs.
    with suppress(InputError, RunError):
        times += [entry["time"] for entry in read_audit(folder)]
    with suppress(InputError, RunError):
        history = History(folder)
        times += history.span() or ()
        times += [event["time"] for event in history.events(limit=1, plant=True)]
    return max(times)

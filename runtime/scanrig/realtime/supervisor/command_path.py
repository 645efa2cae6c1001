"""The one path of every command: authorise, audit, apply, store. A run and a demo both have one."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from time import monotonic, time
from typing import Any, Protocol

import structlog

from scanrig.core.commands import OperatorCommand, Outcome, Set, Signal, StartBatch
from scanrig.core.errors import InputError, RunError, Unavailable
from scanrig.messaging.authority import require
from scanrig.messaging.messages import Actor, BatchOrder, Instruction, Order, Refused, Role
from scanrig.messaging.mirror import Mirror
from scanrig.project.loading import Project
from scanrig.realtime.supervisor.batches import BatchKeeper
from scanrig.realtime.supervisor.disk import Disk
from scanrig.realtime.supervisor.logbook_keeper import LogbookKeeper
from scanrig.realtime.supervisor.safety_record import SafetyRecord
from scanrig.realtime.supervisor.station_keeper import StationKeeper
from scanrig.records.audit import AuditTrail
from scanrig.station.requests import SendTest, TestOrder

MOST_WAITING = 100
"""Commands under way at once. One more is refused."""

MOST_REFUSALS, REFUSAL_PERIOD = 100, 3600.0
"""So many early refusals are audited in so many seconds. A machine may repeat one for ever."""

FEED_AUDIT_PERIOD = 3600.0
"""Of a user's writes to a tag with `audit = false`, one in so many seconds is audited."""

_LONGEST_REFUSED = 1000
SCANRIG = Actor("scanrig", "engineer", "supervisor")
_TRAIL = "audit trail"
_NOT_STORED = "it is applied, but may not survive a power cut"


class CommandTarget(Protocol):
    """What commands are applied to: real control, or a simulation."""

    simulated: bool

    async def apply(self, command: OperatorCommand | StartBatch) -> Outcome:
        """Apply it at a scan boundary, and return once the mirror shows it."""

    async def store(self) -> None:
        """Return once all that was applied would survive a power cut, or raise `RunError`."""

    def signal(self, signal: Signal) -> None:
        """Raise or clear a system alarm."""

    async def instruct(self, instruction: Instruction) -> Any:
        """Serve a simulation's instructor or trainee."""


class CommandPath:
    """Its owner applies news to `mirror`. The station and the local channel show it."""

    def __init__(self, project: Project, folder: Path, controller: CommandTarget) -> None:
        self.folder = folder
        self.mirror = Mirror(project)
        self.mirror.listeners.append(SafetyRecord(self.mirror, self.record))
        self.station = StationKeeper(self.mirror, folder, controller.simulated, self._hear)
        self.signals: dict[str, Signal] = {}
        """The last word on each system alarm that follows a condition."""
        self.controller = controller
        self.logbook = LogbookKeeper(self.mirror, folder, self._wall)
        self.batches = BatchKeeper(self.mirror, folder, controller.simulated, self.disk_trouble)
        self._trail = AuditTrail(folder)
        self._disk = Disk(_TRAIL, self.disk_trouble)
        self._troubles: dict[str, str] = {}
        self._mending: asyncio.Task[None] | None = None
        self._waiting = 0
        self._refusals: set[str] = set()
        self._refusals_since = monotonic()
        self._feeds_audited: dict[tuple[Actor, str], float] = {}
        """When each user's write to each tag with `audit = false` last went on the trail."""

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        """Keep the station running meanwhile, and the batches' records up to date."""
        keeping = [asyncio.create_task(it.keep()) for it in (self.station, self.batches)]
        try:
            yield
        finally:
            for task in keeping:
                task.cancel()
            await asyncio.wait(keeping)
            await asyncio.gather(self.station.end(10.0), self.batches.close())

    async def order(self, command: OperatorCommand, actor: Actor) -> Outcome:
        """Raises `NotPermitted`, `InputError` if it is refused, or `RunError`."""
        asked = command.asked()
        role = command.role_needed(self.mirror.layout)
        target = getattr(command, "name", None) or getattr(command, "unit", None)
        tag = self.mirror.layout.spec.tags.get(target or "")
        if isinstance(command, Set) and tag and not tag.audit:
            return await self._feed(command, role, actor)
        return await self.carry_out(
            actor,
            role,
            command.do,
            target or "",
            asked,
            lambda: self.logbook.carry_out(command, actor.user, self.controller.apply),
        )

    async def test_destinations(self, name: str, actor: Actor) -> Any:
        """Have the station send a test. It may wake somebody, so it is audited as a command is."""

        async def send() -> Outcome:
            try:
                return Outcome(None, await self.station.ask(SendTest(name, actor.user)))
            except RunError as error:
                raise Unavailable(str(error)) from None

        return (await self.carry_out(actor, "operator", "test", name, None, send)).after

    async def start_batch(self, order: BatchOrder) -> Outcome:
        """Raises as `order` does. The outcome's `after` is the batch's plan."""
        asked = {"recipe": order.recipe.file, "unit": order.unit, "parameters": order.parameters}
        plans = []

        async def work() -> Outcome:
            plan, outcome = await self.batches.start(order, self.controller.apply)
            plans.append(plan)
            return outcome

        await self.carry_out(order.actor, "operator", "batch", order.id, asked, work)
        try:
            await self.batches.store()
        except RunError as error:
            raise RunError(f"it has started, but its record is behind: {error}") from None
        return Outcome(None, plans[0])

    async def carry_out(
        self,
        actor: Actor,
        role: Role,
        action: str,
        target: str,
        asked: Any,
        work: Callable[[], Awaitable[Outcome]],
    ) -> Outcome:
        """Do the work if the actor has the role. The request is on record before it has effect.

        A failing disk does not keep an operator from the plant: the work is done all the same, and
        the error says so.
        """
        async with self._place_in_line(actor, action, target, asked):
            try:
                return await self._carry_out(actor, role, action, target, asked, work)
            finally:
                self.batches.audited()

    async def record(self, action: str, target: str, before: Any = None, after: Any = None) -> None:
        """Put something that scanrig itself did on the audit trail."""
        wall = self._wall()
        with suppress(RunError):
            await self._disk.do(
                lambda: self._trail.record(wall, SCANRIG, action, target, before, after)
            )
        self.batches.audited()

    async def record_refusal(self, refused: Refused) -> None:
        """Audit a request that was turned down early, unless it repeats one or is in a flood."""
        actor, action, target, asked, why = refused
        if len(shown := repr(asked)) > _LONGEST_REFUSED:
            asked = shown = f"{shown[:_LONGEST_REFUSED]}…"
        action, target = action[:_LONGEST_REFUSED], target[:_LONGEST_REFUSED]
        if monotonic() - self._refusals_since > REFUSAL_PERIOD:
            self._refusals, self._refusals_since = set(), monotonic()
        key = repr((actor, action, target, shown, why))
        if key in self._refusals or len(self._refusals) > MOST_REFUSALS:
            return
        self._refusals.add(key)
        if len(self._refusals) > MOST_REFUSALS:
            flood = (
                f"more than {MOST_REFUSALS} early refusals; the rest of this hour's are left out"
            )
            await self.record("gap", _TRAIL, after=flood)
            return
        wall, trail = self._wall(), self._trail
        with suppress(RunError):
            await self._disk.do(
                lambda: trail.finish(
                    trail.begin(wall, actor, action, target, asked), wall, None, None, why
                )
            )

    def signal(self, signal: Signal) -> None:
        """Raise or clear a system alarm, now and in every later control process."""
        if self.signals.get(signal.name) != signal:
            self.signals[signal.name] = signal
            self.controller.signal(signal)

    def disk_trouble(self, store: str, trouble: str) -> None:
        """Say why one of the stores cannot be written, or with no reason that it can."""
        if trouble and not self._troubles.get(store):
            structlog.get_logger().error("storage failed", reason=trouble)
        self._troubles[store] = trouble
        detail = "; ".join(filter(None, self._troubles.values()))
        # The alarm may stand from before a restart. A small write is no proof that it is over.
        if detail or "state" in self._troubles or "system.storage" in self.signals:
            self.signal(Signal(name="system.storage", active=bool(detail), detail=detail))
        if trouble and store == _TRAIL and not self._mending:
            self._mending = asyncio.create_task(self._mend_the_trail())

    async def _mend_the_trail(self) -> None:
        """Say on the trail that it has failed. This also finds out when it works again."""
        while True:
            await asyncio.sleep(1.0)
            await self._disk.idle()
            await self.record("gap", _TRAIL, after="entries before this one may be missing")
            if not self._troubles[_TRAIL]:
                self._mending = None
                return

    async def _feed(self, command: Set, role: Role, actor: Actor) -> Outcome:
        """Set a tag with `audit = false`. The trail shows who feeds it, and what was refused."""
        name, value = command.name, command.value
        last = self._feeds_audited.get((actor, name))
        if last is None or monotonic() - last >= FEED_AUDIT_PERIOD:
            outcome = await self.carry_out(
                actor, role, "set", name, value, lambda: self.controller.apply(command)
            )
            self._feeds_audited[actor, name] = monotonic()
            return outcome
        async with self._place_in_line(actor, "set", name, value):
            try:
                require(actor, role)
                outcome = await self.controller.apply(command)
                if outcome.refusal:
                    raise InputError(outcome.refusal)
            except (InputError, Unavailable) as refusal:
                await self.record_refusal(Refused(actor, "set", name, value, str(refusal)))
                raise
            try:
                await self.controller.store()
            except RunError as error:
                raise RunError(f"{_NOT_STORED}: {error}") from None
            return outcome

    @asynccontextmanager
    async def _place_in_line(
        self, actor: Actor, action: str, target: str, asked: Any
    ) -> AsyncIterator[None]:
        if self._waiting >= MOST_WAITING:
            why = f"{MOST_WAITING} commands are waiting already; try again"
            await self.record_refusal(Refused(actor, action, target, asked, why))
            raise RunError(why)
        self._waiting += 1
        try:
            yield
        finally:
            self._waiting -= 1

    async def _carry_out(
        self,
        actor: Actor,
        role: Role,
        action: str,
        target: str,
        asked: Any,
        work: Callable[[], Awaitable[Outcome]],
    ) -> Outcome:
        wall, trail, numbers, troubles = self._wall(), self._trail, [], []

        async def on_disk(writing: Awaitable[object]) -> None:
            try:
                await writing
            except RunError as error:
                troubles.append(str(error))

        def begin() -> None:
            numbers.append(trail.begin(wall, actor, action, target, asked))

        async def finish(outcome: Outcome) -> None:
            def write() -> None:
                if not numbers:
                    begin()
                trail.finish(numbers[0], wall, *outcome)

            await on_disk(self._disk.do(write))

        with suppress(RunError):
            await self._disk.do(begin)
        try:
            require(actor, role)
            outcome = await work()
            if outcome.refusal:
                raise InputError(outcome.refusal)
        except (InputError, Unavailable) as refusal:
            await finish(Outcome(refusal=str(refusal)))
            raise
        await asyncio.gather(finish(outcome), on_disk(self.controller.store()))
        if troubles:
            raise RunError(f"{_NOT_STORED}: {troubles[0]}")
        return outcome

    def _wall(self) -> float:
        return self.mirror.wall if self.controller.simulated else time()

    def _hear(self, message: Any) -> Any:
        if isinstance(message, Order):
            return self.order(*message)
        if isinstance(message, TestOrder):
            return self.test_destinations(*message)
        if isinstance(message, BatchOrder):
            return self.start_batch(message)
        if isinstance(message, Refused):
            return self.record_refusal(message)
        if isinstance(message, Instruction):
            return self.controller.instruct(message)
        return self.signal(message)

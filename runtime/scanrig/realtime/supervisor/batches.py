"""Starts batches, and keeps their records up to date, for a run and for a demo alike."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from time import monotonic

from scanrig.core.commands import Outcome, StartBatch
from scanrig.core.errors import InputError, RunError, Unavailable
from scanrig.messaging.messages import BatchOrder, Loaded, News, Rewound, Update
from scanrig.messaging.mirror import Mirror
from scanrig.project.recipes import fit_recipe
from scanrig.realtime.supervisor.disk import SLOW, Disk
from scanrig.records.audit import Entry, audit_entries, present_seal
from scanrig.records.batches import record
from scanrig.records.batches.follower import BatchFollower
from scanrig.records.batches.record import BatchSummary
from scanrig.records.batches.starting import BatchPlan, plan_batch
from scanrig.records.logbook import LogbookEntry, read_logbook

ACTION = "batch"
"""What the audit trail calls the start of a batch."""
LOOK = 1.0
"""Seconds between two looks at the records' health."""
OVERLAP = 200
"""So many of the audit trail's entries are looked through again, for those that a crash kept out of
a record, or that had no outcome yet."""

# Seconds. A flood of events shares its writes.
_BETWEEN_WRITES = 0.2
_FOR_THE_LOGBOOK = ("sample", "note", "calibrate")
_RECORD, _VALUES = "batch's record", "batch's values"


class BatchKeeper:
    """A listener of the mirror. What cannot be written yet waits, and is an alarm."""

    def __init__(
        self, mirror: Mirror, folder: Path, simulated: bool, on_trouble: Callable[[str, str], None]
    ) -> None:
        """`folder` is the state folder, and `on_trouble` is as for a `Disk`."""
        self._mirror, self._folder, self._simulated = mirror, folder, simulated
        self._on_trouble = on_trouble
        self._disk = Disk(_RECORD, on_trouble)
        self._batches: dict[str, BatchFollower] = {}
        self._busy: dict[BatchFollower, None] = {}
        """Those that are open, or have something left to write."""
        self._trail = _TrailReader(folder, catch_up=not simulated)
        self._logbook: dict[int, LogbookEntry] | None = None
        """Its entries by number, as they were last read."""
        self._due, self._trail_is_due = asyncio.Event(), True
        self._starting, self._storing = asyncio.Lock(), asyncio.Lock()
        for summary in record.list_batches(folder):
            self._know(summary)
        mirror.listeners.append(self._hear)

    async def plan(self, order: BatchOrder) -> BatchPlan:
        """What a batch would start with, or `InputError` with the reason why it cannot."""
        record.check_id(order.id)
        recipe = fit_recipe(order.recipe, self._mirror.layout.spec, order.unit)
        plan = plan_batch(self._mirror, recipe, order.parameters)
        if missing := [it["name"] for it in plan["parameters"] if it["value"] is None]:
            raise InputError(f"{order.recipe.file}: parameters.{missing[0]}: is missing; add it")
        # A record that is void must be gone before its id is looked for.
        with suppress(RunError):
            await self.store()
        await asyncio.to_thread(self._require_unused, order.id)
        if plan["refusal"]:
            raise InputError(f"{order.id} cannot start: {plan['refusal']}")
        return plan

    async def start(
        self, order: BatchOrder, apply: Callable[[StartBatch], Awaitable[Outcome]]
    ) -> tuple[BatchPlan, Outcome]:
        """Begin a batch's record, and then have control start it."""
        async with self._starting:
            plan = await self.plan(order)
            values, sequence = (
                {it["name"]: it["value"] for it in plan["parameters"]},
                plan["sequence"],
            )
            batch = self._know(_not_started(order.id, plan["unit"], plan["recipe"], sequence))
            batch.is_asked_for, batch.is_unsure = True, False
            asked = {"user": order.actor.user, "via": order.actor.via, **order.recipe._asdict()}
            batch.add(self._mirror.wall, "recipe", **asked, plan=plan, simulated=self._simulated)
            batch.describe()
            batch.add(self._mirror.wall, "calibrations", in_force=self._calibrations(batch))
            try:
                await self._begin_record(batch)
                outcome = await apply(StartBatch(name=order.id, sequence=sequence, args=values))
                batch.is_void = bool(outcome.refusal)
                return plan, outcome
            except (InputError, Unavailable):
                batch.is_void = True
                raise
            finally:
                # If control went down over the command, its next status says what came of it.
                batch.is_asked_for = False
                self._due.set()

    def audited(self) -> None:
        """The audit trail has a new entry."""
        self._trail_is_due = True
        self._due.set()

    async def keep(self) -> None:
        """Store what is due, until cancelled."""
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(LOOK if self._busy else None):
                    await self._due.wait()
            self._due.clear()
            try:
                await self.store()
            except RunError:
                await asyncio.sleep(LOOK)
                await self._disk.idle()
                self._due.set()
            await asyncio.sleep(_BETWEEN_WRITES)

    async def store(self) -> None:
        """Return once all that has happened is in the records, or raise `RunError`."""
        async with self._storing:
            failures = []
            if self._trail_is_due and (self._batches or self._mirror.layout.spec.sequences):
                # The trail has an alarm of its own, and its trouble must not hold up the events.
                with suppress(InputError, RunError):
                    await self._copy_changes()
            for batch in list(self._busy):
                try:
                    await self._store(batch)
                except RunError as error:
                    failures.append(str(error))
            self._watch_values()
            if failures:
                self._on_trouble(_RECORD, failures[0])
                raise RunError(failures[0])

    async def close(self) -> None:
        """Write what is left. A simulation starts afresh each time, so its batches end with it."""
        for batch in self._busy:
            if self._simulated and batch.is_open:
                batch.is_void = batch.summary["started"] is None
                batch.end(batch.last_known(), "interrupted", "the simulation was ended")
            if batch.historian:
                batch.historian.end_row()
        with suppress(RunError):
            await self.store()
        writers = [it.historian.writer for it in self._busy if it.historian]
        await asyncio.gather(*(asyncio.to_thread(it.close, 2 * SLOW) for it in writers))

    def _know(self, summary: BatchSummary) -> BatchFollower:
        folder = self._folder / record.FOLDER / summary["id"]
        batch = BatchFollower(self._mirror, folder, self._simulated, summary)
        self._batches[summary["id"]] = batch
        if batch.is_open:
            self._busy[batch] = None
        return batch

    def _calibrations(self, batch: BatchFollower) -> dict[str, object]:
        known = self._mirror.status.calibrations
        return {name: it["in_force"] for name, it in known.items() if batch.concerns(name)}

    def _require_unused(self, wanted: str) -> None:
        """Two ids that differ only in case would be one folder on Windows, or on a memory stick."""
        listed = {it["id"]: it for it in record.list_batches(self._folder)}
        listed |= {it.summary["id"]: it.summary for it in list(self._busy)}
        if used := next((it for it in listed if it.lower() == wanted.lower()), None):
            known = self._batches.get(used)
            if known and known.is_void:
                raise Unavailable(f"what is left of {used} cannot be deleted yet; mend the disk")
            state = listed[used]["state"]
            raise InputError(f"the id {used} is taken, by a batch that is {state}; choose another")

    async def _begin_record(self, batch: BatchFollower) -> None:
        try:
            async with self._storing:
                await self._store(batch)
        except RunError as error:
            raise Unavailable(f"{batch.summary['id']} was not started: {error}") from None

    async def _copy_changes(self) -> None:
        self._trail_is_due = False
        is_catching_up = self._trail.is_new
        entries = await asyncio.to_thread(self._trail.read)
        for entry in entries:
            action, target = entry["action"], entry["target"]
            for batch in self._batches.values():
                # A clock that was set back must not keep a change out of a batch that runs.
                runs = batch.is_open and batch.summary["started"] and not is_catching_up
                if action == ACTION:
                    belongs = target == batch.summary["id"] and entry["outcome"] != "refused"
                else:
                    belongs = (runs or batch.spans(entry["time"])) and batch.concerns(target)
                # What an instructor does would give the hidden faults away.
                if belongs and not action.startswith("instructor."):
                    key = f"change {entry['number']} {entry['time']}"
                    batch.add(entry["time"], "change", key=key, **_without_time(entry))
                    self._busy[batch] = None

        if is_catching_up or any(it["action"] in _FOR_THE_LOGBOOK for it in entries):
            await self._copy_logbook()

    async def _copy_logbook(self) -> None:
        """A sample belongs to the batch in which it was drawn, even if that has long ended."""
        before, entries = self._logbook, await asyncio.to_thread(read_logbook, self._folder)
        self._logbook = {it["number"]: it for it in entries}
        if before is None:
            entries = sorted(entries, key=lambda it: it["entered"])[-OVERLAP:] * (
                not self._simulated
            )
        for entry in entries:
            if before and before.get(entry["number"]) == entry:
                continue
            versions = [*entry.get("earlier", ()), entry]
            key = f"logbook {entry['number']} {versions[0]['entered']}"
            for batch in self._batches.values():
                if any(batch.takes_in(it["at"]) for it in versions) and batch.concerns(
                    entry["name"]
                ):
                    batch.add(entry["entered"], entry["kind"], **entry, key=key)
                    self._busy[batch] = None

    async def _store(self, batch: BatchFollower) -> None:
        if batch.is_void:
            await self._disk.do(batch.remove)
            del self._busy[batch], self._batches[batch.summary["id"]]
            return
        if batch.historian and not batch.is_open and batch.waiting:
            # Whoever sees that a batch has ended must find all of its values.
            writer, deadline = batch.historian.writer, monotonic() + SLOW
            while not writer.hurry() and not writer.trouble and monotonic() < deadline:  # noqa: ASYNC110
                await asyncio.sleep(0.02)
        if batch.is_behind:
            await self._disk.do(
                partial(self._write, batch, batch.summary.copy(), len(batch.waiting))
            )
        if batch.is_open or batch.is_void or batch.is_behind:
            return
        if not batch.historian or batch.historian.writer.hurry():
            historian, batch.historian = batch.historian, None
            del self._busy[batch]
            if historian:
                await asyncio.to_thread(historian.writer.close, SLOW)

    def _write(self, batch: BatchFollower, summary: BatchSummary, count: int) -> None:
        batch.write(summary, count, present_seal(self._folder))

    def _watch_values(self) -> None:
        troubles = [
            f"cannot write the values of {it.summary['id']}: {trouble}"
            for it in self._busy
            if it.historian and (trouble := it.historian.writer.trouble)
        ]
        if self._batches:
            self._on_trouble(_VALUES, troubles[0] if troubles else "")

    def _hear(self, news: News) -> None:
        if isinstance(news, Rewound):
            for batch in self._batches.values():
                batch.rewind(news)
                if batch.waiting or batch.is_void:
                    self._busy[batch] = None
        elif isinstance(news, Update) and news.status.control != "down":
            self._take_up_unknown(news)
        for batch in self._busy:
            if batch.is_open and isinstance(news, Update):
                batch.follow(news)
            elif batch.is_open and isinstance(news, Loaded):
                batch.reload(news)
            if batch.is_behind or batch.is_void:
                self._due.set()

    def _take_up_unknown(self, update: Update) -> None:
        """Control may run a batch whose record has ended, or is gone."""
        for unit, running in update.status.batches.items():
            batch = self._batches.get(running["id"])
            if batch is None or batch.summary["state"] == "unreadable":
                self._know(_not_started(running["id"], unit, "", running["sequence"]))
            elif not batch.is_open and not batch.is_void:
                batch.reopen()
                self._busy[batch] = None


class _TrailReader:
    """Gives each entry of the audit trail once, and again when it has got its outcome."""

    def __init__(self, folder: Path, catch_up: bool) -> None:
        """With `catch_up`, the first call gives the last entries of the run before."""
        self.is_new = True
        self._folder, self._catch_up = folder, catch_up
        self._newest: tuple[int, float] | None = None
        self._unfinished: set[tuple[int, float]] = set()

    def read(self) -> list[Entry]:
        """What is new, the oldest first. It blocks."""
        found = list(islice(self._unseen(), OVERLAP if self.is_new else None))[::-1]
        was_new, self.is_new = self.is_new, False
        if not was_new:
            self._unfinished = {_key(it) for it in found if it["outcome"] == "unknown"}
        return [] if was_new and not self._catch_up else found

    def _unseen(self) -> Iterator[Entry]:
        seen_before, entries = self._newest, audit_entries(self._folder)
        for place, entry in enumerate(entries):
            if not place:
                self._newest = _key(entry)
            if _key(entry) == seen_before:
                older = [entry, *islice(entries, OVERLAP if self._unfinished else 0)]
                yield from (it for it in older if _key(it) in self._unfinished)
                return
            yield entry


def _key(entry: Entry) -> tuple[int, float]:
    """A new trail counts from 1 again."""
    return entry["number"], entry["time"]


def _without_time(entry: Entry) -> dict[str, object]:
    return {key: value for key, value in entry.items() if key != "time"}


def _not_started(batch: str, unit: str, recipe: str, sequence: str) -> BatchSummary:
    return BatchSummary(
        id=batch,
        unit=unit,
        recipe=recipe,
        sequence=sequence,
        state="starting",
        started=None,
        ended=None,
        step=None,
    )

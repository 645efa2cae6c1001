"""The part of the command path that enters samples, notes and calibrations in the logbook."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from scanrig.core.commands import (
    AddNote,
    Calibrate,
    EnterSample,
    OperatorCommand,
    Outcome,
    RecallCalibration,
    unit_among,
)
from scanrig.core.durations import format_duration
from scanrig.core.errors import InputError, RunError
from scanrig.messaging.messages import News, Rewound
from scanrig.messaging.mirror import Mirror
from scanrig.realtime.supervisor.disk import Disk
from scanrig.records.history import timestamp
from scanrig.records.logbook import LogbookEntry, add_entry, read_logbook

Apply: TypeAlias = Callable[[OperatorCommand], Awaitable[Outcome]]

CLOCK_SLACK = 5.0
"""Seconds by which a client's clock may be ahead. Such a time is taken for the present."""
OLDEST = 366 * 86400.0
"""Seconds. A time further back than this is a slip of the year."""


class LogbookKeeper:
    """The scan has no wall clock and knows no users, so who and when are settled here."""

    def __init__(self, mirror: Mirror, folder: Path, wall: Callable[[], float]) -> None:
        """`wall` gives the Unix time, which in a simulation is the simulation's."""
        self._mirror, self._folder, self._wall = mirror, folder, wall
        # Whoever makes an entry hears of a failure at once, so it needs no alarm.
        self._disk = Disk("logbook", lambda _name, _trouble: None)
        self._in_turn = asyncio.Lock()
        self._rewinding: set[asyncio.Task[None]] = set()
        mirror.listeners.append(self._hear)

    async def carry_out(self, command: OperatorCommand, user: str, apply: Apply) -> Outcome:
        """Apply any command through `apply`, and enter it if it is one for the logbook."""
        if not isinstance(command, EnterSample | AddNote | Calibrate):
            return await apply(command)
        async with self._in_turn:
            now = self._wall()
            entry = {"name": command.name, "at": now, "entered": now, "user": user}
            if isinstance(command, Calibrate):
                stamped = command.model_copy(update={"by": user, "time": now})
                return await self._calibrate(stamped, entry, apply)
            if isinstance(command, EnterSample):
                return await self._sample(command, entry, apply)
            if command.unit is not None:
                unit_among(command.unit, self._mirror.layout.spec.units)
            note = {"text": command.text, "at": _checked_time(command.at, now)}
            return Outcome(None, {"number": await self._add("note", entry | note), **note})

    async def recalled(self) -> list[RecallCalibration]:
        """The calibrations in force, for a control whose stored state may be lost or behind."""
        last, recalled = {}, []
        if any(tag.calibration for tag in self._mirror.layout.spec.tags.values()):
            with suppress(RunError):
                entries = sorted(await self._read(), key=lambda it: it["number"])
                last = {it["name"]: it for it in entries if it["kind"] == "calibration"}
        for name, entry in last.items():
            # An entry that somebody has edited must not keep control from starting.
            with suppress(ValueError, TypeError):
                since = (kept := entry["in_force"]) and kept.get("since")
                age = max(self._wall() - since, 0.0) if since else None
                recalled.append(
                    RecallCalibration(name=name, kept=kept, changed=entry["entered"], age=age)
                )
        return recalled

    async def _calibrate(self, command: Calibrate, entry: LogbookEntry, apply: Apply) -> Outcome:
        outcome = await apply(command)
        if command.step in ("accept", "undo") and not outcome.refusal:
            text = outcome.after["text"] if outcome.after else "no calibration"
            text = text if command.step == "accept" else f"undone, back to {text}"
            try:
                await self._add("calibration", entry | {"text": text, "in_force": outcome.after})
            except RunError as error:
                raise RunError(f"it is in force, but {error}") from None
        return outcome

    async def _sample(self, command: EnterSample, entry: LogbookEntry, apply: Apply) -> Outcome:
        """The tag holds the sample that was drawn last, whichever was entered last."""
        value = command.accepted(self._mirror.layout.spec)
        entries = await self._read()
        samples = {
            it["number"]: it
            for it in entries
            if (it["kind"], it["name"]) == ("sample", command.name)
        }
        latest = next(reversed(samples.values()), None)
        before, sample = (
            None,
            dict[str, Any](value=value, at=_checked_time(command.at, entry["at"])),
        )
        if command.corrects is not None:
            if not (replaced := samples.pop(command.corrects, None)):
                raise InputError(f"{command.name} has no sample {command.corrects} in the logbook")
            before = {"value": replaced["value"], "at": replaced["at"]}
            sample |= {"reason": command.reason} | (
                {"at": before["at"]} if command.at is None else {}
            )
        drawn_last = max([sample, *reversed(samples.values())], key=lambda it: it["at"])
        if drawn_last is not latest:
            age = entry["entered"] - drawn_last["at"]
            outcome = await apply(
                EnterSample(name=command.name, value=drawn_last["value"], age=age)
            )
            if outcome.refusal:
                return outcome
        corrects = {} if command.corrects is None else {"corrects": command.corrects}
        try:
            number = await self._add("sample", entry | sample | corrects)
        except RunError as error:
            if drawn_last is latest:
                raise
            raise RunError(f"the control logic has the value, but {error}") from None
        return Outcome(before, {"number": command.corrects or number, **sample})

    async def _read(self) -> list[LogbookEntry]:
        return await self._disk.do(lambda: read_logbook(self._folder))

    async def _add(self, kind: str, entry: LogbookEntry) -> int:
        try:
            return await self._disk.do(lambda: add_entry(self._folder, {"kind": kind, **entry}))
        except RunError as error:
            raise RunError(f"it is not in the logbook: {error}") from None

    def _hear(self, news: News) -> None:
        if isinstance(news, Rewound):
            self._rewinding.add(task := asyncio.create_task(self._rewind(news.wall)))
            task.add_done_callback(self._rewinding.discard)

    async def _rewind(self, wall: float) -> None:
        async with self._in_turn:
            with suppress(RunError):
                if any(it["entered"] > wall for it in await self._read()):
                    await self._add("rewound", {"at": wall})


def _checked_time(at: float | None, now: float) -> float:
    if at is not None and at > now + CLOCK_SLACK:
        ahead = format_duration(round(at - now))
        raise InputError(f"{timestamp(at)} is {ahead} in the future; check the date and time zone")
    if at is not None and at < now - OLDEST:
        raise InputError(f"{timestamp(at)} is over a year ago; check the date")
    return now if at is None else min(at, now)

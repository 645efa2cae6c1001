"""Run a test on the clock: the real control process, its drivers, and the plant behind sockets."""

import asyncio
from collections.abc import Sequence

from scanrig.core.commands import Command, Outcome
from scanrig.core.durations import TOLERANCE, format_duration
from scanrig.core.errors import RunError
from scanrig.core.image import Event
from scanrig.core.scan import scan
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.values import GOOD
from scanrig.messaging.messages import Sample
from scanrig.realtime.control.remote import ControlProcess, Ending
from scanrig.realtime.control.requests import Begin, Report, StepTimes
from scanrig.simulation.served.free_run import UNSEEN, FreeRun
from scanrig.simulation.served.placing import pointed_at, private_places, usual_via
from scanrig.testing.clocked import notes_on, run_on_the_clock
from scanrig.testing.observation import Observation, Observer
from scanrig.testing.splicing import Splice
from scanrig.testing.trial import Trial


def observe_realtime(trial: Trial, via: str | None, speed: float, drawn: bool) -> Observation:
    """With no `via`, the bus is that of the project's first device."""
    bench = _Bench(trial, via or usual_via(trial.project), speed, drawn)
    error, interrupted = run_on_the_clock(bench.run, bench.close)
    return bench.observation(error, interrupted)


class _Bench:
    """The plant runs in this process, and keeps the scenario's time."""

    def __init__(self, trial: Trial, via: str, speed: float, drawn: bool) -> None:
        self._trial, self._via, self._speed = trial, via, speed
        self._observer = Observer(trial, drawn)
        self._splice = Splice(self._observer.add)
        self._plant = FreeRun(trial.project, seed=trial.seed, speed=speed)
        self._plant.script, self._plant.outside = trial.script(), False
        self._plant.on_sample, self._plant.in_a_test = self._plant_sampled, True
        self._control = ControlProcess(self._reported)
        self._playing: asyncio.Task[None] | None = None
        self._watching: asyncio.Task[Ending] | None = None
        self._news = asyncio.Event()
        events = [event for _, event, _ in self._plant.script.waiting]
        self._opening = [event for event in events if not event.at and event.when is None]
        self._latest: Sample | None = None
        self._warnings: list[str] = []
        self._sampled = 0.0
        self._step_times: dict[str, float] = {}
        self._reports = self._lost = self._scans = self._skipped = self._lateness = 0

    async def run(self) -> None:
        places = await self._plant.start(private_places(self._plant.project, self._via))
        project = pointed_at(self._plant.project, places, speed=self._speed)
        # These belong in the first scan, which gives no answers. A rehearsal of it does.
        commands = [it for event in self._opening for it in self._plant.script.commands(event)]
        for outcome in scan(project.new_program(), 0.0, (), (), commands).outcomes:
            self._answered(0.0, outcome)
        begin = Begin(
            project, commands=commands, speed=self._speed, every_scan=True, awaits_workers=True
        )
        self._warnings = await self._control.begin(begin)
        self._playing = asyncio.create_task(self._play())
        self._watching = asyncio.create_task(self._control.watch())
        await asyncio.wait([self._playing, self._watching], return_when=asyncio.FIRST_COMPLETED)
        if not self._playing.done():
            raise RunError(self._watching.result().reason or "control has ended")
        self._playing.result()
        if self._lost:
            raise RunError("some scans could not be recorded in time; lower --speed")

    async def close(self) -> None:
        if self._playing and self._watching:
            self._playing.cancel()
            self._control.finish()
            await asyncio.wait([self._watching])
        await self._control.close()
        await self._plant.stop()

    def observation(self, error: str, interrupted: bool) -> Observation:
        events, end = self._observer.events, self._splice.time + TOLERANCE
        happened = [event for event in (*self._plant.events, *events) if event.time <= end]
        events[:] = sorted(happened, key=lambda event: event.time)
        notes = self._warnings + notes_on(self._plant, self._trial, finished=not error)
        if self._scans:
            late = format_duration(self._lateness / 1e9)
            notes.append(f"{self._scans} scans, {self._skipped} skipped, at most {late} late")
        trace = self._observer.trace(self._plant.script.origin)
        return Observation(
            trace, error, interrupted, notes=notes, plant_ended=bool(self._plant.ended)
        )

    async def _play(self) -> None:
        await self._plant.run(self._trial.duration)
        while self._splice.time < self._sampled:
            self._news.clear()
            await self._news.wait()

    @property
    def _behind(self) -> float:
        """In whole periods, so that scans and samples still fall together."""
        period = self._trial.project.spec.period
        return round(self._plant.slipped / period) * period

    def _plant_sampled(self, due: Sequence[EventSpec]) -> None:
        plant = self._plant
        now = self._sampled = plant.rig.time
        self._splice.plant_sampled(now, plant.rig.truth, self._behind)
        for event in due:
            for command in () if event in self._opening else plant.script.commands(event):
                self._order(now, command)
        if (step_times := plant.rig.step_times()) != self._step_times:
            self._step_times = step_times
            self._control.tell(StepTimes(step_times))
        if latest := self._latest:
            # The scenario's conditions may read what only the controller knows.
            for slot, value in enumerate(latest.values):
                if plant.quality[slot] is UNSEEN:
                    plant.row[slot], plant.quality[slot] = value, latest.suspect.get(slot, GOOD)

    def _order(self, now: float, command: Command) -> None:
        def answered(answer: "asyncio.Future[Outcome]") -> None:
            # With no answer control has ended, which fails the run by itself.
            if not answer.cancelled() and not answer.exception():
                self._answered(now, answer.result())

        self._control.command(command).add_done_callback(answered)

    def _answered(self, now: float, outcome: Outcome) -> None:
        if refusal := outcome.refusal:
            self._observer.events.append(Event(now, "refused", "scenario", "refused", refusal))

    def _reported(self, report: Report) -> None:
        self._lost += report.number - self._reports
        self._reports = report.number + 1
        update, behind = report.update, self._behind
        self._splice.scanned(update.samples)
        self._observer.events += [it._replace(time=it.time - behind) for it in update.events]
        self._latest = update.samples[-1] if update.samples else self._latest
        for timing in report.timings.values():
            self._scans += len(timing.lateness)
            self._skipped += timing.skipped
            self._lateness = max([self._lateness, *timing.lateness])
        self._news.set()

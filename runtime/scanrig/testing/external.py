"""Run tests against another controller: be only the plant, and judge from the plant's side."""

import asyncio
from collections.abc import Callable, Iterable
from time import monotonic

from scanrig.core.commands import Set
from scanrig.core.durations import format_duration
from scanrig.core.errors import InputError, RunError
from scanrig.core.image import Event
from scanrig.core.schema.scenario import EventSpec
from scanrig.simulation.faults import strikes_a_task
from scanrig.simulation.script import in_words
from scanrig.simulation.served.free_run import UNSEEN, FreeRun
from scanrig.simulation.served.placing import OWN, external_places, registers_in_words
from scanrig.testing.clocked import notes_on, run_on_the_clock
from scanrig.testing.observation import Contact, Observation, Observer
from scanrig.testing.trial import Trial
from scanrig.testing.verdicts import moment

PATIENCE = 300.0
"""How many seconds the controller has for its first write."""

_LOOK_AGAIN = 0.02
"""Real seconds between two looks at the controller's traffic."""
_LINK_FAULTS = ("link_loss", "slow_reply")


class ExternalBench:
    """Runs one test file after another. The servers stay open while the wiring is the same."""

    def __init__(
        self, via: str | None, host: str, speed: float, drawn: bool, say: Callable[[str], None]
    ) -> None:
        """`say` talks to whoever operates the controller. Call `close` after the last file."""
        self._via, self._host, self._speed = via or OWN, host, speed
        self._drawn, self._say = drawn, say
        self._runner = asyncio.Runner()
        self._plant: FreeRun | None = None

    def observe(self, trial: Trial) -> Observation:
        """Run one file. It begins with the controller's first write."""
        if not trial.project.spec.devices:
            fix = "add [devices]"
            raise InputError(f"{trial.source.path}: its project has no device to serve; {fix}")
        plant = FreeRun(trial.project, seed=trial.seed, speed=self._speed, wait=True)
        run = _Run(trial, plant, self._drawn, self._say)

        async def work() -> None:
            await self._serve(trial, plant)
            await run.play()

        async def finish() -> None:
            await plant.served.hang_up()

        error, interrupted = run_on_the_clock(work, finish, runner=self._runner)
        return run.observation(error, interrupted)

    def close(self) -> None:
        """Close the servers."""
        with self._runner:
            self._runner.run(self._stop())

    async def _serve(self, trial: Trial, plant: FreeRun) -> None:
        if self._plant and await plant.take_over(self._plant):
            self._plant, places = plant, plant.served.places
        else:
            await self._stop()
            plant.served.say = self._say
            try:
                places = await plant.start(external_places(plant.project, self._via, self._host))
            except BaseException:
                await plant.stop()
                raise
            self._plant = plant
        if urls := [place.url for place in places if not place.connects]:
            self._say(f"waiting for a controller at {' and '.join(urls)}")
        for line in registers_in_words(trial.project, places):
            self._say(line)

    async def _stop(self) -> None:
        plant, self._plant = self._plant, None
        if plant:
            await plant.stop()


class _Run:
    """One test file's run. It ends early if the controller falls silent."""

    def __init__(
        self, trial: Trial, plant: FreeRun, drawn: bool, say: Callable[[str], None]
    ) -> None:
        self._trial, self._plant, self._drawn, self._say = trial, plant, drawn, say
        plant.script, plant.on_sample, plant.in_a_test = trial.script(), self._sampled, True
        # A run that would not fit in memory is refused before anybody connects.
        self._observer = Observer(trial, drawn)
        self._begun = self._last_sample = False
        self._complaint = ""
        self._pressed: dict[str, tuple[str, int]] = {}
        """For each button that is down, its device and that one's requests before the press."""
        self._undone: list[str] = []
        self._assumed: set[str] = set()
        self._hindered = False
        """A link fault has been under way at some time."""
        self._changes, self._last_change = 0, ""
        """How often the polled PLCs have changed an output, and when they last did."""

    async def play(self) -> None:
        devices = self._trial.project.spec.devices
        running = asyncio.create_task(self._plant.run(self._trial.duration))
        try:
            await self._await_controller(running)
            while not (await asyncio.wait([running], timeout=_LOOK_AGAIN))[0]:
                self._watch(devices)
            running.result()
        finally:
            running.cancel()
        if not self._complaint:
            await self._await_last_signs()
        if complaint := self._complaint or self._plant.served.failure or self._never_ran():
            raise RunError(complaint)

    def observation(self, error: str, interrupted: bool) -> Observation:
        plant, contacts = self._plant, []
        self._observer.events += plant.events
        notes = notes_on(plant, self._trial, finished=not error)
        if not error and (polled := plant.served.silence.only_answering()):
            notes.append(
                f"the PLC last changed an output {self._last_change}, and nothing shows that its "
                f'program ran after that; give {polled[0]} a "heartbeat"'
            )
        for device, it in plant.served.traffic.items():
            # To its traffic, each read of a PLC's outputs is a write of them by the controller.
            writes = plant.served.clients.get(device, it).writes
            counts = it.requests, writes, it.refusals, it.reconnects
            contacts.append(Contact(device, *counts, round(it.gap(), 3)))
            for refused in it.causes.values():
                times = "once" if refused.count == 1 else f"{refused.count} times"
                notes.append(f"{device} refused, {times}, {refused}")
        trace = self._observer.trace(plant.script.origin)
        return Observation(
            trace,
            error,
            interrupted,
            True,
            notes,
            contacts,
            self._undone,
            self._assumed,
            plant_ended=bool(plant.ended),
        )

    async def _await_last_signs(self) -> None:
        """Only a sign of life after the end shows that the controller lived until then."""
        served, rig = self._plant.served, self._plant.rig
        hindered = rig.offline | rig.delays.keys()
        if hindered:
            for name in [name for name, it in rig.faults.items() if it.kind in _LINK_FAULTS]:
                rig.end_fault(name)
            await served.publish(rig.sensed)
        # The first sign after a link fault may be old: a request that was held up, or a heartbeat
        # that moved on before the PLC hung.
        for _ in range(2 if self._hindered else 1):
            since = monotonic()
            while not self._complaint and (awaited := served.silence.awaited(since)):
                self._watch(awaited)
                await asyncio.sleep(_LOOK_AGAIN)
        if hindered and self._complaint:
            self._complaint += f"; the link to {min(hindered)} was given back as the test ended"

    def _never_ran(self) -> str:
        """What is wrong if the PLC did only what a stopped one does too, or ""."""
        if self._last_change or not (polled := self._plant.served.silence.only_answering()):
            return ""
        fix = f'give {polled[0]} a "heartbeat", or have the test make an output change'
        return f"the PLC answered, but changed no output, so its program may not have run; {fix}"

    async def _await_controller(self, running: "asyncio.Task[None]") -> None:
        served, began = self._plant.served, monotonic()
        while not self._begun and not running.done():
            if served.failure:
                raise RunError(served.failure)
            if monotonic() - began > PATIENCE:
                within = f"within {format_duration(PATIENCE)}"
                for name, client in served.clients.items():
                    if not client.reached:
                        raise RunError(f"{name} did not answer {within}: {client.trouble}")
                raise RunError(f"no controller wrote an output {within}")
            if served.controller_came():
                self._plant.begin()
            await asyncio.sleep(_LOOK_AGAIN)

    def _watch(self, devices: Iterable[str]) -> None:
        self._plant.allow_for_stall()
        self._complaint = self._complaint or self._plant.served.failure
        for device in devices:
            self._complaint = self._complaint or self._plant.served.silence.complaint(device)

    def _now(self) -> str:
        origin, time = self._plant.script.origin, self._plant.rig.time
        return "in the set-up" if origin is None else f"at {moment(time - origin)}"

    def _check_pulses(self, due: list[EventSpec]) -> None:
        """Fail a press that the controller cannot have seen: what follows it proves nothing."""
        tags, traffic = self._trial.project.spec.tags, self._plant.served.traffic
        for name in [name for event in due for name in event.set if name in self._pressed]:
            device, requests = self._pressed.pop(name)
            if traffic[device].requests == requests and device not in self._plant.rig.offline:
                why = f"{device} had no request during the pulse of {name}; make it longer"
                refused = Event(self._plant.rig.time, "refused", "scenario", "refused", why)
                self._observer.events.append(refused)
        for name in [name for event in due for name in event.pulse]:
            if on := tags[name].input:
                self._pressed[name] = on, traffic[on].requests

    def _sampled(self, due: list[EventSpec]) -> None:
        plant, trial = self._plant, self._trial
        if not self._begun:
            symbols = trial.symbols.items()
            seen = {name for name, it in symbols if plant.quality[it.slot] is not UNSEEN}
            self._begun, self._observer = True, Observer(trial, self._drawn, seen)
        self._observer.add(plant.row, plant.quality)
        self._check_pulses(due)
        self._hindered |= bool(plant.rig.offline or plant.rig.delays)
        if (changes := sum(it.changes for it in plant.served.clients.values())) > self._changes:
            self._changes, self._last_change = changes, self._now()
        # The plant cannot slow or end a task of the outside controller's.
        faults = [it.fault for it in due if it.fault and strikes_a_task(it.fault.kind)]
        if undone := [*map(in_words, plant.undone), *(f"fault {it.label}" for it in faults)]:
            self._undone.append(f"{self._now()}: {', '.join(undone)}")
            self._assumed |= {it.name for it in plant.undone if isinstance(it, Set)}
            self._say(f"operator, {self._undone[-1]}")
        # It ends a sample late, so that an expectation on `device.NAME.online` has its breach.
        if self._last_sample:
            raise RunError(self._complaint)
        self._last_sample = bool(self._complaint)

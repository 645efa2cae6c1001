"""Run a test against another controller: be only the plant, and judge from the plant's side."""

import asyncio
import json
from collections.abc import Callable, Iterator

from scanrig.core.durations import format_duration
from scanrig.core.errors import InputError, RunError
from scanrig.core.schema.scenario import EventSpec
from scanrig.project.loading import Project
from scanrig.simulation.script import commands_of
from scanrig.simulation.served.free_run import UNSEEN, FreeRun
from scanrig.simulation.served.placing import (
    OWN,
    Placement,
    carrier_of,
    given_registers,
    public_places,
)
from scanrig.testing.clocked import notes_on, run_on_the_clock
from scanrig.testing.observation import Observation, Observer
from scanrig.testing.trial import Trial
from scanrig.testing.verdicts import moment

PATIENCE = 300.0
"""How many seconds the controller has for its first write."""


def observe_external(
    trial: Trial, via: str | None, host: str, speed: float, drawn: bool, say: Callable[[str], None]
) -> Observation:
    """The scenario begins with the controller's first write. `say` talks to whoever operates it."""
    if not trial.project.spec.devices:
        raise InputError(f"{trial.source.path}: its project has no device to serve; add [devices]")
    plant = FreeRun(trial.project, seed=trial.seed, speed=speed, wait=True)
    wanted = _places(plant.project, via or OWN, host)
    observer: Observer | None = None
    asked: list[str] = []

    def sample(due: list[EventSpec]) -> None:
        nonlocal observer
        if observer is None:
            symbols = trial.symbols.items()
            seen = {name for name, it in symbols if plant.quality[it.slot] is not UNSEEN}
            observer = Observer(trial, drawn, seen)
        observer.add(plant.row, plant.quality)
        if orders := ", ".join(order for event in due for order in _orders(event)):
            asked.append(f"at {moment(plant.rig.time)}: {orders}")
            say(f"operator, {asked[-1]}")

    async def work() -> None:
        places = await plant.start(wanted)
        say(f"waiting for a controller at {' and '.join(place.url for place in places)}")
        for name, (register, wire_type) in given_registers(trial.project, places).items():
            say(f"{name} is served at {register}, as {wire_type}")
        running = asyncio.create_task(plant.run(trial.duration))
        try:
            await asyncio.wait([running], timeout=PATIENCE)
            if observer is None and not running.done():
                raise RunError(f"no controller wrote an output within {format_duration(PATIENCE)}")
            await running
        finally:
            running.cancel()

    # A run that would not fit in memory is refused before anybody connects.
    unused = Observer(trial, drawn)
    plant.on_sample = sample
    error, interrupted = run_on_the_clock(work, plant.stop)
    observer = observer or unused
    observer.events += plant.events
    notes = [f"left to the operator {each}" for each in asked]
    notes += notes_on(plant, trial, finished=not error)
    return Observation(observer.trace(), error, interrupted, external=True, notes=notes)


def _places(project: Project, via: str, host: str) -> list[Placement]:
    """Each device on its own driver's server, or all of them on the bus asked for."""
    places = []
    for place in public_places(project, host, None, None):
        devices = [it for it in place.devices if place.driver == carrier_of(project, it, via)]
        places += [place._replace(devices=tuple(devices))] if devices else []
    return places


def _orders(event: EventSpec) -> Iterator[str]:
    for command in commands_of(event):
        words = " ".join(filter(None, [command.do, getattr(command, "name", None)]))
        asked = command.asked()
        yield words if asked is None else f"{words} = {json.dumps(asked)}"

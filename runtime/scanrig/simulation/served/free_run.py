"""A served plant that keeps its own time, whoever controls it."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any

import structlog

from scanrig.core.commands import Set
from scanrig.core.durations import TOLERANCE
from scanrig.core.errors import InputError, RunError
from scanrig.core.image import Event
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.values import GOOD, Quality, bad
from scanrig.drivers.quiet_log import QuietLog
from scanrig.project.loading import Project
from scanrig.simulation.checks import check_simulation, row_length
from scanrig.simulation.rig import Rig
from scanrig.simulation.script import Script, acts_on_plant, commands_of, summary
from scanrig.simulation.served.placing import Placement, with_registers
from scanrig.simulation.served.served_rig import ServedRig

UNSEEN = bad("inside the controller")

# Inputs are refreshed four times a scan, within these bounds in real seconds.
_SHORTEST_TICK, _LONGEST_TICK = 0.001, 0.1
# A plant that cannot keep up works this long between answers, and its clock slips.
_LONGEST_BURST = 0.05


class FreeRun:
    """Plays the plant's part of the scenario. An operator's part is the controller's business.

    Once in each period of the plant's time it fills `row` and `quality`, at the places in
    `symbols`, and calls `on_sample` with the scenario's events that were due. A signal that
    cannot be told from the plant's side has the quality `UNSEEN`. A writable tag has the value
    that the scenario gave it.
    """

    def __init__(
        self, project: Project, *, seed: int | None = None, speed: float = 1.0, wait: bool = False
    ) -> None:
        """With `wait` the plant stands still until the first write. Raises `InputError`."""
        self.symbols = check_simulation(project)
        self.project = with_registers(project)
        spec = self.project.spec
        self.rig = Rig(spec, project.catalog, seed)
        # A device's watchdog counts real seconds, as the controller that feeds it does.
        self.rig.watchdogs = {name: limit * speed for name, limit in self.rig.watchdogs.items()}
        self.rig.frozen, self.rig.speed, self.rig.on_the_clock = wait, speed, True
        self.served = ServedRig(self.project, self.rig, self._written_to)
        self.script = Script(spec.scenario.events, self.symbols)
        self.on_sample: Callable[[list[EventSpec]], None] = lambda due: None
        self.events: list[Event] = []
        """What the scenario has done to the plant so far."""
        self.row: list[Any] = [0.0] * row_length(self.symbols)
        self.quality: list[Quality] = [UNSEEN] * len(self.row)
        self.slipped = 0.0
        """How far its clock has fallen behind, in its own seconds."""
        self._speed, self._wait, self._period = speed, wait, spec.period
        self._shadow = project.new_program()
        self._inside = set(self._shadow.writers) - set(self.rig.commanded)
        self._sensed = self.rig.sense()
        self._samples = 0
        self._zero: float | None = None
        self._end = math.inf
        self._failure: RunError | None = None
        self._log = QuietLog()

    async def start(self, places: list[Placement]) -> list[Placement]:
        """Listen, and give the places with their real ports. Call `stop` even if this raises."""
        await self.served.start(places, self._sensed)
        await self.served.publish(self._sensed)
        return self.served.places

    async def run(self, duration: float = math.inf) -> None:
        """Keep the plant moving up to this time on its clock, or until cancelled."""
        self._end = duration
        if not self._wait:
            self._zero = monotonic()
        tick = min(max(self._period / self._speed / 4, _SHORTEST_TICK), _LONGEST_TICK)
        while self._zero is None or self.rig.time < duration - TOLERANCE:
            self._catch_up()
            if self._failure:
                raise self._failure
            self._sensed = self.rig.sense()
            await self.served.publish(self._sensed)
            await asyncio.sleep(tick)

    async def stop(self) -> None:
        """Close the servers."""
        await self.served.stop()

    def _written_to(self) -> None:
        if self._zero is None and self._wait:
            self._zero = monotonic()
        else:
            self._catch_up()

    def _catch_up(self) -> None:
        if self._zero is None or self._failure:
            return
        self.rig.frozen, began = False, monotonic()
        target = min((began - self._zero) * self._speed, self._end)
        try:
            while (due := self._samples * self._period) <= target + TOLERANCE:
                self.rig.advance(due)
                self._samples += 1
                self._sample(due)
                if monotonic() - began > _LONGEST_BURST:
                    before, self._zero = self._zero, monotonic() - due / self._speed
                    self.slipped += (self._zero - before) * self._speed
                    self._log("warning", "the plant cannot keep up; its clock slips")
                    return
            self.rig.advance(target)
        except RunError as failure:
            self._failure = failure

    def _sample(self, now: float) -> None:
        due = self.script.take_due(now, self.row, self.quality)
        for event in due:
            if acts_on_plant(event):
                self.rig.perform(event)
                self.events.append(Event(now, "plant", "scenario", "event", summary(event)))
                structlog.get_logger().info("scenario", time_s=now, does=summary(event))
            for command in commands_of(event):
                if isinstance(command, Set):
                    with suppress(InputError):
                        command.apply(self._shadow, now)
        image, rig = self._shadow.image, self.rig
        self.row = [*image.values, *rig.truth, now]
        self.quality = [UNSEEN] * len(image.values) + [GOOD] * (len(rig.truth) + 1)
        for name in rig.project.tags.keys() - self._inside:
            slot = self.symbols[name].slot
            self.row[slot], self.quality[slot] = self._sensed.get(name) or (
                rig.commanded.get(name, self.row[slot]),
                GOOD,
            )
        for name, verdict in rig.verdicts.items():
            self.quality[self.symbols[name].slot] = verdict
        self.on_sample(due)

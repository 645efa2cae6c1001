"""A served plant that keeps its own time, whoever controls it."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any

import structlog

from scanrig.core.commands import Command, Set
from scanrig.core.durations import TOLERANCE
from scanrig.core.errors import InputError, PlantEnded, RunError
from scanrig.core.image import Event
from scanrig.core.names import device_signal
from scanrig.core.operating import accept_value
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.values import GOOD, Quality, bad
from scanrig.drivers.quiet_log import QuietLog
from scanrig.project.loading import Project
from scanrig.simulation.checks import check_simulation, row_length
from scanrig.simulation.rig import Rig
from scanrig.simulation.script import Script, in_words
from scanrig.simulation.served.placing import Placement, with_registers
from scanrig.simulation.served.served_rig import ServedRig
from scanrig.simulation.served.silence import silence_limits

UNSEEN = bad("inside the controller")

# Inputs are refreshed four times a scan, within these bounds in real seconds.
_SHORTEST_TICK, _LONGEST_TICK = 0.001, 0.1
# A plant that cannot keep up works this long between answers, and its clock slips.
_LONGEST_BURST = 0.05
# A tick that comes this many real seconds late shows that the process has stalled.
_LONGEST_DELAY = 0.1


class FreeRun:
    """Plays the plant's part of the scenario. An operator's part is the controller's business.

    Once in each period of the plant's time it fills `row` and `quality`, at the places in
    `symbols`, and calls `on_sample` with the scenario's events that were due. A signal that
    cannot be told from the plant's side has the quality `UNSEEN`. A writable tag has the value
    that the scenario gave it, and a tag `inside` a PLC the one that was last read there.
    """

    def __init__(
        self, project: Project, *, seed: int | None = None, speed: float = 1.0, wait: bool = False
    ) -> None:
        """With `wait` the plant stands still until the first write. Raises `InputError`.

        It always waits for the PLCs that it connects to.
        """
        self.symbols = check_simulation(project)
        self.project = with_registers(project)
        spec = self.project.spec
        self.rig = Rig(spec, project.catalog, seed)
        self.rig.keep_pace(speed, frozen=wait)
        self.served = ServedRig(self.project, self.rig, self._written_to)
        self.script = Script(spec.scenario.events, self.symbols, spec.tags)
        self.outside = True
        """The controller takes no commands, so the plant forces its inputs for it."""
        self.in_a_test = False
        """The controller is judged, so the plant does not make up for a stall of its own."""
        self.undone: list[Command] = []
        """The commands of the last sample's events that are left to the controller's operator."""
        self.on_sample: Callable[[list[EventSpec]], None] = lambda due: None
        self.events: list[Event] = []
        """What the scenario has done to the plant so far."""
        self.row: list[Any] = [0.0] * row_length(self.symbols)
        self.quality: list[Quality] = [UNSEEN] * len(self.row)
        self.slipped = 0.0
        """How far its clock has fallen behind, in its own seconds."""
        self._speed, self._wait, self._period = speed, wait, spec.period
        self._tick = min(max(self._period / speed / 4, _SHORTEST_TICK), _LONGEST_TICK)
        self._awake = 0.0
        self._shadow = project.new_program()
        self._inside = set(self._shadow.writers) - set(self.rig.commanded)
        self._sensed = self.rig.sense()
        self._samples = 0
        self._zero: float | None = None
        self._duration = math.inf
        self._failure: RunError | None = None
        self._setting: set[asyncio.Task[None]] = set()
        self._log = QuietLog()

    async def start(self, places: list[Placement]) -> list[Placement]:
        """Listen, and give the places with their real ports. Call `stop` even if this raises."""
        await self.served.start(places, self._sensed)
        await self.served.publish(self._sensed)
        return self.served.places

    async def take_over(self, earlier: "FreeRun") -> bool:
        """In place of `start`: use the servers of a run that has ended, if its wiring is ours."""
        if _wiring(self.project) != _wiring(earlier.project):
            return False
        self.served = earlier.served
        self.served.hand_to(self.rig, self._written_to)
        await self.served.publish(self._sensed)
        await self.served.connect()
        return True

    def begin(self) -> None:
        """Start the plant's clock, unless it runs already or a PLC has yet to be reached."""
        if self._zero is None and self.served.reached:
            self._zero = self._awake = monotonic()
            self.served.silence.restart()

    def allow_for_stall(self) -> None:
        """In a test, leave out the time since the last call if this process has stalled in it.

        No controller was answered meanwhile, so none could see a pulse, react or show life.
        """
        now = monotonic()
        lost, self._awake = now - self._awake - self._tick, now
        if self.in_a_test and self._zero is not None and lost > _LONGEST_DELAY:
            self.served.silence.leave_out(lost)
            if self.rig.time < self._end - TOLERANCE:
                self._slip_to(self._zero + lost)

    async def run(self, duration: float = math.inf) -> None:
        """Keep the plant moving up to this time on the scenario's clock, its end, or a cancel."""
        self._duration = duration
        try:
            while self._zero is None or self.rig.time < self._end - TOLERANCE or self._setting:
                if not self._wait:
                    self.begin()
                self._catch_up()
                if self._failure:
                    break
                self._sensed = self.rig.sense()
                await self.served.publish(self._sensed)
                await asyncio.sleep(self._tick)
        finally:
            for task in self._setting:
                task.cancel()
        if self._failure and not self.ended:
            raise self._failure

    async def stop(self) -> None:
        """Close the servers."""
        await self.served.stop()

    @property
    def ended(self) -> str:
        """What the plant said as it came to its regular end, or "" if it has not."""
        return str(self._failure) if isinstance(self._failure, PlantEnded) else ""

    @property
    def _end(self) -> float:
        origin = self.script.origin
        return math.inf if origin is None else origin + self._duration

    def _written_to(self) -> None:
        if self._zero is not None or not self._wait:
            self._catch_up()
        elif self.served.controller_came():
            self.begin()

    def _catch_up(self) -> None:
        if self._zero is None or self._failure:
            return
        self.allow_for_stall()
        self.rig.frozen, began = False, self._awake
        target = (began - self._zero) * self._speed
        try:
            while (due := self._samples * self._period) <= min(target, self._end) + TOLERANCE:
                self.rig.advance(due)
                self._samples += 1
                self._sample(due)
                if monotonic() - began > _LONGEST_BURST:
                    self.allow_for_stall()
                    self._slip_to(self._awake - due / self._speed)
                    return
            self.rig.advance(min(target, self._end))
        except RunError as failure:
            self._failure = failure

    def _slip_to(self, zero: float) -> None:
        assert self._zero is not None
        self.slipped += (zero - self._zero) * self._speed
        self._zero = zero
        self._log("warning", "the plant cannot keep up; its clock slips")

    def _sample(self, now: float) -> None:
        # A set-up step lasts until the PLC has confirmed its setpoints.
        held = self._setting and self.script.origin is None
        due = [] if held else self.script.take_due(now, self.row, self.quality)
        self.undone = []
        for event in due:
            self._perform(event, now)
        if due:
            # A reaction is timed from here, so the row must show what the events did to the inputs.
            self._sensed = self.rig.sense()
        image, rig = self._shadow.image, self.rig
        self.row = [*image.values, *rig.truth, now]
        self.quality = [UNSEEN] * len(image.values) + [GOOD] * (len(rig.truth) + 1)
        for name in rig.project.tags.keys() - self._inside:
            slot = self.symbols[name].slot
            self.row[slot], self.quality[slot] = self._sensed.get(name) or (
                rig.commanded.get(name, self.row[slot]),
                GOOD,
            )
        for name, reading in self.served.inside().items():
            slot = self.symbols[name].slot
            self.row[slot], self.quality[slot] = reading
        for name, verdict in rig.verdicts.items():
            self.quality[self.symbols[name].slot] = verdict
        for device in rig.project.devices if self.outside else ():
            slot = self.symbols[device_signal(device, "online")].slot
            online = device not in rig.offline and self.served.silence.online(device)
            self.row[slot], self.quality[slot] = online, GOOD
        self.on_sample(due)

    def _perform(self, event: EventSpec, now: float) -> None:
        if done := self.script.plant_part(event):
            self.rig.perform(event)
            self._note(Event(now, "plant", "scenario", "event", done))
        for command in self.script.commands(event):
            if self.outside and self.rig.overrides.stand_in(command, now):
                self._note(Event(now, "force", "scenario", "event", in_words(command)))
                continue
            if isinstance(command, Set) and command.name in self.served.inside():
                self._setting.add(task := asyncio.create_task(self._set_inside(command, now)))
                task.add_done_callback(self._setting.discard)
                continue
            self.undone.append(command)
            if isinstance(command, Set):
                with suppress(InputError):
                    command.apply(self._shadow, now)

    async def _set_inside(self, command: Set, now: float) -> None:
        name, tag = command.name, self.project.spec.tags[command.name]
        try:
            await self.served.set_inside(name, accept_value(name, tag, command.value))
        except (InputError, RunError) as error:
            self._failure = self._failure or RunError(str(error))
        else:
            self._note(Event(now, "plant", "scenario", "event", in_words(command)))

    def _note(self, event: Event) -> None:
        self.events.append(event)
        if (origin := self.script.origin) is None:
            structlog.get_logger().info("set-up", does=event.text)
        else:
            time = round(event.time - origin, 9)
            structlog.get_logger().info("scenario", time_s=time, does=event.text)


def _wiring(project: Project) -> object:
    """All that its servers are made from."""
    spec = project.spec
    tables = [*spec.devices.items(), *spec.tags.items()]
    return project.folder, silence_limits(spec), [(name, it.model_dump()) for name, it in tables]

"""The field of a demo in which an outside controller writes the outputs."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from time import monotonic
from typing import Any, Literal, TypeAlias

from scanrig.core.errors import InputError, RunError
from scanrig.core.schema.scenario import EventSpec
from scanrig.core.values import GOOD, Quality, Reading, Value, bad
from scanrig.project.loading import Project
from scanrig.simulation.served.placing import OWN, external_places
from scanrig.simulation.served.served_field import ServedField
from scanrig.simulation.served.served_rig import Sensed

Contact: TypeAlias = Literal["waiting", "talking", "silent"]

NOT_COME = bad("no controller has come yet")
_QUALITY: dict[Contact, Quality] = {
    "waiting": NOT_COME,
    "talking": GOOD,
    "silent": bad("the outside controller is silent"),
}
# The inputs are shown twice for each scan, within these bounds in real seconds.
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 0.005, 0.05
_REFUSAL_SHOWN = 10.0
"""Real seconds for which a refusal is news after the last one."""


class OutsideField(ServedField):
    """A `ServedField` at the project's own addresses, whose outputs only its clients write."""

    def __init__(
        self,
        project: Project,
        seed: int | None,
        via: str | None,
        host: str,
        speed: float,
        say: Callable[[str], None],
    ) -> None:
        """It listens on `host`, with each device on its own bus, or all on the one in `via`.

        `speed` is the first pace. `say` hears where the plant will write, before it does.
        """
        self._first_speed, self._say = speed, say
        self.forced: Sensed = {}
        """The inputs that the controller is shown in place of the sensors' own."""
        self._outputs = {name: tag.output for name, tag in project.spec.tags.items() if tag.output}
        self._begun = False
        self._refused: dict[str, tuple[int, float]] = {}
        """How often each refusal had happened when it was last seen to, and when that was."""
        super().__init__(project, seed, external_places(project, via or OWN, host))

    @property
    def waiting(self) -> bool:
        """Whether the controller has still to come."""
        served = self.served
        if not self._begun and served.reached and served.controller_came():
            self._begun = True
            served.silence.restart()
        return not self._begun

    def contact(self, device: str) -> Contact:
        """How it stands between the controller and a device."""
        if self.waiting:
            return "waiting"
        if device in self.rig.offline or not self.served.silence.online(device):
            return "silent"
        return "talking" if self._has_come(device) else "waiting"

    def written(self) -> Sensed:
        """Each output as its device holds it, and each tag that is read from the controller."""
        quality = {device: _QUALITY[self.contact(device)] for device in self.served.traffic}
        held, tags = self.rig.commanded, self.rig.project.tags
        found = {name: (held[name], quality[device]) for name, device in self._outputs.items()}
        for name, (value, own) in self.served.inside().items():
            of_device = quality[str(tags[name].inside)]
            found[name] = value, own if of_device is GOOD else of_device
        return found

    def where(self) -> list[str]:
        """Where the plant listens, and where it writes, in sentences."""
        found = []
        for connects, does in ((False, "listens at"), (True, "connects and WRITES to")):
            if urls := [it.url for it in self.places if it.connects == connects]:
                found.append(f"The plant {does} {' and '.join(urls)}.")
        return found

    def troubles(self) -> list[str]:
        """What is wrong between the plant and the controller just now."""
        served, found, now = self.served, [], monotonic()
        for device, traffic in served.traffic.items():
            for cause in list(traffic.causes.values()):
                said = f"{device} refused {cause}"
                if self._refused.get(said, (0, 0.0))[0] != cause.count:
                    self._refused[said] = cause.count, now
                found += [said] * (now - self._refused[said][1] < _REFUSAL_SHOWN)
            if (client := served.clients.get(device)) and client.trouble:
                found.append(f"{device}: {client.trouble}")
            elif not self.waiting and (complaint := served.silence.complaint(device)):
                found.append(complaint)
        return found

    def set_pace(self, speed: float, frozen: bool) -> None:
        """Tell the controller the pace. `speed` is simulated seconds per real second."""
        self.rig.keep_pace(speed, frozen)
        interval = self.rig.project.period / speed / 2
        self._interval = min(max(interval, _SHORTEST_INTERVAL), _LONGEST_INTERVAL)

    def set_input(self, name: str, value: Value) -> None:
        """Change an input that no plant drives. It is served at once, even while frozen."""
        self.rig.overrides.given[name] = value, GOOD
        self.rig.sense()

    def set_inside(self, name: str, value: Value) -> None:
        """Write one of the controller's own setpoints, or raise `InputError` with why not."""
        work = asyncio.run_coroutine_threadsafe(self.served.set_inside(name, value), self._loop)
        try:
            work.result()
        except RunError as error:
            raise InputError(str(error)) from None

    def sample(self, now: float, events: Sequence[EventSpec]) -> tuple[list[Reading], list[Any]]:
        """As any field's, but the plant does not go on while it cannot be served."""
        if self._failure:
            raise self._failure
        return super().sample(now, events)

    def actuate(self, outputs: Mapping[str, Value]) -> None:
        """The scan writes nothing."""

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Put the plant back. The outputs stay, since the controller does not go back with it."""

        async def between_writes() -> None:
            held = self.rig.commanded
            try:
                ServedField.restore(self, snapshot)
            finally:
                self.rig.commanded = held

        asyncio.run_coroutine_threadsafe(between_writes(), self._loop).result()

    def _prepare(self) -> None:
        self.served.say = self._say
        self.set_pace(self._first_speed, frozen=True)
        # A PLC that is there before the first scan would otherwise read zeros, and latch its trips.
        self.rig.sense()

    def _has_come(self, device: str) -> bool:
        traffic, is_written = self.served.traffic[device], device in self.served.silence.written
        return (traffic.last_write if is_written else traffic.last_request) is not None

    def _shown(self) -> Sensed:
        return self.rig.sensed | self.rig.clock() | self.forced

    def _leave(self) -> None:
        """The outputs are the controller's to the end."""

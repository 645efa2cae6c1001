"""The plant as the client of a PLC, for a device with `plant_connects`."""

import asyncio
import json
from collections.abc import Callable, Iterator, Mapping
from time import monotonic

import numpy as np

from scanrig.core.errors import InputError, RunError
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import Quality, Value, bad
from scanrig.drivers.conditioning import to_raw
from scanrig.drivers.link import Link
from scanrig.drivers.poller import FIRST_RETRY, LONGEST_RETRY
from scanrig.drivers.registry import driver_name
from scanrig.drivers.server import Client, ServedDevice, TagServer
from scanrig.drivers.turning import turned
from scanrig.drivers.valve_gate import ValveGate
from scanrig.drivers.wire_types import CLAMPED, LIMITS, is_finite
from scanrig.project.loading import Project
from scanrig.simulation.cards import open_circuit
from scanrig.simulation.rig import Rig

# With no `poll` there are four exchanges in a scan, within these bounds in real seconds.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.01, 0.05
_PRESS = 0.5
"""Real seconds for which a momentary setpoint is true, so that a slow PLC scan sees it too."""
_FLOAT32_PRECISION = 1e-6
_NO_ANSWER = bad("the PLC does not answer")


class PlantClient(TagServer):
    """Stands where a device's server would: it writes what is published, and reads the outputs.

    It never gives up. What the PLC refuses goes into `traffic` and `failure`, for its owner to
    judge. Nothing is written before every tag has been read once, since a PLC that lacks one may
    be another machine than was meant.
    """

    hesitates = True

    def __init__(
        self,
        project: Project,
        name: str,
        served: ServedDevice,
        say: Callable[[str], None],
        rig: Rig,
    ) -> None:
        """Open nothing yet. Raises `InputError` if a certificate or a password cannot be read.

        Args:
            project: the project, with the tags' directions as the controller has them.
            name: the device.
            served: its `on_write` takes the outputs after each read, as if the PLC had written
                them. Its `delay` is added to the pause between two exchanges.
            say: hears what the user should know at once, as sentences.
            rig: tells the plant's speed, and which inputs it does not drive.
        """
        spec, (device, tags) = project.spec, turned(project.spec, name)
        self.name, self.url = name, device.url
        self._tags = {key: spec.tags[key] for key in tags}
        self._setpoints = [key for key, tag in self._tags.items() if tag.inside and tag.writable]
        for key in self._setpoints:
            # No project may have a tag that is both read and written, but a link can.
            own = project.catalog.driver(driver_name(device)).Tag.of(tags[key])
            tags[key] = own.model_copy(update={"input": name})
        self._link = Link(
            name, device, tags, project.folder, ValveGate((), monotonic), project.catalog.driver
        )
        self._served, self._traffic, self._say = served, served.traffic, say
        usual = min(max(spec.period / rig.speed / 4, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        self._pause = device.poll or usual
        self.reached = False
        """The PLC has taken the sensors, and has given every output since."""
        self.failure = ""
        """The first thing that the PLC refused."""
        self.writes = 0
        """How many of the plant's writes the PLC has taken since `start`."""
        self.changes = 0
        """How many reads since `start` found a change that the plant did not write."""
        self._last_read: dict[str, Value] = {}
        self.inside: dict[str, tuple[Value, Quality]] = {
            key: (tag.first_value(), _NO_ANSWER) for key, tag in self._tags.items() if tag.inside
        }
        """The PLC's own tags, as they were last read."""
        self._at_rest = {key: it for key, it in rig.overrides.at_rest().items() if key in tags}
        self._sensed: dict[str, tuple[Value, Quality]] = {}
        self._changed: dict[str, tuple[Value, Value]] = {}
        """For each setpoint that was set, what the PLC held before and what it was given."""
        self._said: set[str] = set()
        self._online, self._counted, self._may_write = True, False, False
        self._turn, self._setting = asyncio.Lock(), asyncio.Lock()
        self._task: asyncio.Task[None] | None = None

    @property
    def trouble(self) -> str:
        """Why the last exchange failed, or "" if it did not."""
        return self._link.failure

    async def start(self) -> None:
        """Say where it will write, and then begin to connect. It may start again after `stop`."""
        self.reached, self._may_write, self.failure, self.writes = False, False, "", 0
        self.changes, self._last_read = 0, {}
        self._said.clear()
        for line in self._plan():
            self._say(line)
        self._task = asyncio.create_task(self._run(), name=f"plant at {self.name}")

    async def publish(self, values: Mapping[str, tuple[Value, Quality]]) -> None:
        self._sensed |= {k: values[k] for k, tag in self._tags.items() if tag.input and k in values}

    def set_online(self, device: str, online: bool) -> None:
        """While it is offline, the plant hangs up and asks nothing."""
        self._online = online

    async def set(self, name: str, value: Value) -> None:
        """Write a setpoint once, and see it read back. Raises `RunError` with why not."""
        try:
            async with self._setting:
                await self._set(name, value)
        except RunError as error:
            asked = json.dumps(self._tags[name].shown(value))
            raise RunError(f"{self.name} did not take {name} = {asked}: {error}") from None

    async def stop(self) -> None:
        """Put the setpoints and buttons back, and hang up. The sensors keep their last values."""
        if not (task := self._task):
            return
        self._task = None
        # An exchange that is cut off would cost the connection.
        async with self._turn:
            task.cancel()
        await asyncio.wait([task])
        await self._put_back()
        resting = {name: _raw(self._tags[name], it) for name, it in self._at_rest.items()}
        if self._may_write and resting and not await self._link.write(resting):
            self._say(f"{', '.join(resting)} could not be put back in {self.name}: {self.trouble}")
        await self._hang_up()

    async def _set(self, name: str, value: Value) -> None:
        before, quality = self.inside[name]
        if not (self._online and self.reached and quality.level != "bad"):
            raise RunError(quality.reason or _NO_ANSWER.reason)
        if name in self._changed:
            before = self._changed[name][0]
        # A button that was found pressed must not be pressed again at the end.
        self._changed[name] = False if self._tags[name].momentary else before, value
        await self._write_setpoint(name, value)
        if not self._tags[name].momentary:
            await self._read_back(name, value)
        elif value:
            # The PLC may clear it by itself, so reading it back would prove nothing.
            await asyncio.sleep(_PRESS)
            await self._write_setpoint(name, False)

    async def _put_back(self) -> None:
        """Give each setpoint that was set its earlier value, unless it has changed again since."""
        changed, self._changed = self._changed, {}
        if changed:
            async with self._turn:
                await self._read()
        for name, (before, given) in changed.items():
            tag, (held, quality) = self._tags[name], self.inside[name]
            known = quality.level != "bad"
            if known and _same(tag, held, before):
                continue
            if known and not _same(tag, held, given):
                now, was = tag.shown(held), tag.shown(before)
                self._say(f"{name} is left at {now} in {self.name}, where it was {was} before")
                continue
            try:
                await self._write_setpoint(name, before)
                self._say(f"{name} is back at {tag.shown(before)} in {self.name}")
            except RunError as error:
                left = f"{name} may still be {tag.shown(given)} in {self.name}"
                self._say(f"{left}; set it back to {tag.shown(before)} yourself: {error}")

    def _plan(self) -> Iterator[str]:
        driver = self._link.driver
        unit = f", unit {driver.device.unit_id}" if hasattr(driver.device, "unit_id") else ""
        written = [key for key, tag in self._tags.items() if tag.input or key in self._setpoints]
        does = "WILL WRITE there:" if written else "only reads there"
        yield f"the plant connects to {self.name} at {self.url}{unit}, and {does}"
        for key in written:
            tag, when = self._tags[key], "over and over"
            if tag.inside:
                when = "when it is set, and back at the end"
            elif key in self._at_rest:
                when += f", as {json.dumps(tag.shown(self._at_rest[key]))} until it is set"
            shape = " × ".join(str(it) for it in (tag.length, tag.type) if it)
            yield f"  {key} to {driver.address(key)}{f' ({shape})' * bool(shape)}, {when}"

    async def _run(self) -> None:
        retry = FIRST_RETRY
        while True:
            async with self._turn:
                answered = await (self._exchange() if self._online else self._hang_up())
            if answered or not self._online:
                retry = FIRST_RETRY
                await asyncio.gather(asyncio.sleep(self._pause), self._served.hesitate())
                continue
            if self.trouble:
                self._say_once(f"{self.name} does not answer: {self.trouble}; trying again")
            await asyncio.sleep(max(retry, self._link.least_rest()))
            retry = min(2 * retry, LONGEST_RETRY)

    async def _exchange(self) -> bool:
        """Write the sensors, and read the outputs. False if that could not be done."""
        if not self._may_write:
            if (first := await self._read()) is None:
                return False
            if first.keys() != self._link.inbox.conditioners.keys():
                self._say_once(f"nothing is written to {self.name} until all of it can be read")
                return False
            self._may_write = True
        outbox = self._link.outbox
        outbox.put({name: self._reading(name, *it) for name, it in self._sensed.items()})
        if (due := outbox.due()) and await self._write(due) is None:
            return False
        if (held := await self._read()) is None:
            return False
        outputs = {k: _tidied(self._tags[k], it) for k, it in held.items() if self._tags[k].output}
        outputs = {name: value for name, value in outputs.items() if self._can_act(name, value)}
        self.reached |= len(outputs) == sum(bool(tag.output) for tag in self._tags.values())
        try:
            await self._served.on_write(outputs, Client(self.url))
        except InputError as error:
            self.failure = self.failure or f"{self.name} holds what cannot be an output: {error}"
        return True

    def _can_act(self, name: str, value: Value) -> bool:
        """Whether the plant takes an output. One far outside its range may be wrongly scaled."""
        low, high = self._tags[name].range or (-np.inf, np.inf)
        if (low <= np.min(value) and np.max(value) <= high) or self._served.clamps(name, value):
            return True
        fault = f"{self.name} holds {name} outside its range of {low:g} to {high:g}"
        self.failure = self.failure or f"{fault}: {np.round(value, 6)}"
        fix = 'check its scaling and "order", or give the device a "clamp_percent"'
        self._say_once(f"{fault}, so the plant does not take it; {fix}")
        return False

    async def _read(self) -> dict[str, Value] | None:
        """Every value that the PLC gave, or None if it did not answer."""
        if not self._note(await self._link.read(monotonic)):
            return None
        held = {}
        for name, value, quality, _ in self._link.inbox.take():
            if name in self.inside:
                self.inside[name] = value, quality
            if quality.level == "bad":
                self._refused(f"a read of {name}", quality.reason)
            else:
                held[name] = value
        own = {name: np.copy(it) for name, it in held.items() if name not in self._setpoints}
        self.changes += any(np.any(it != self._last_read.get(k, it)) for k, it in own.items())
        self._last_read |= own
        return held

    async def _write(self, values: dict[str, Value]) -> dict[str, str] | None:
        """Why each value was refused, or None if the PLC did not answer."""
        if not self._note(await self._link.write(values)):
            return None
        refused = {name: why for name, why in self._link.outbox.refused.items() if name in values}
        self.writes += len(refused) < len(values)
        for name, why in refused.items():
            # A sensor beyond what its node can hold is saturated, as on a card.
            if not (CLAMPED in why and self._tags[name].input):
                self._refused(f"a write of {name}", why)
        return refused

    async def _write_setpoint(self, name: str, value: Value) -> None:
        async with self._turn:
            refused = await self._write({name: value})
            if refused is None:
                # The first try may only find out that the old connection is dead.
                refused = await self._write({name: value})
        if refused is None or refused:
            raise RunError(refused[name] if refused else self.trouble)

    async def _read_back(self, name: str, value: Value) -> None:
        # A PLC may show a write only after its next scan.
        tag, until = self._tags[name], monotonic() + self._link.device.timeout
        while True:
            late = monotonic() > until
            async with self._turn:
                held = (await self._read() or {}).get(name)
            if held is not None and _same(tag, held, value):
                return
            if late and held is None:
                raise RunError(f"it cannot be read back: {self.inside[name][1].reason}")
            if late and held is not None:
                hint = "; if the PLC clears it, add momentary = true" if value is True else ""
                raise RunError(f"it reads back as {tag.shown(held)}{hint}")
            await asyncio.sleep(self._pause)

    async def _hang_up(self) -> bool:
        if self._link.connected:
            await self._link.close()
        return self._note(False)

    def _note(self, answered: bool) -> bool:
        """Enter a step of the link in the record, and hand its result on."""
        if self._link.connected != self._counted:
            self._counted = self._link.connected
            (self._traffic.connect if self._counted else self._traffic.disconnect)()
        if answered:
            self._traffic.request()
        else:
            self.inside = {name: (value, _NO_ANSWER) for name, (value, _) in self.inside.items()}
        return answered

    def _refused(self, request: str, reason: str) -> None:
        self.failure = self.failure or f"{self.name} refused {request}: {reason}"
        # An OPC UA status names no node, and each tag is a cause of its own.
        self._traffic.refuse(request, f"{reason} ({request.rpartition(' ')[2]})")

    def _reading(self, name: str, value: Value, quality: Quality) -> Value:
        """A sensor's raw value. A client cannot fail a request, so a bad one is an open circuit."""
        tag = self._tags[name]
        if quality.level != "bad" and is_finite(value):
            return _raw(tag, value)
        if failed := open_circuit(tag):
            return _raw(tag, failed[0])
        self._say_once(f'{name} is bad, and is written as 0; give it a "range" or "invalid"')
        return np.zeros(tag.length) if tag.length else 0.0

    def _say_once(self, line: str) -> None:
        if line not in self._said:
            self._said.add(line)
            self._say(line)


def _raw(tag: TagSpec, value: Value) -> Value:
    """A sensor's value as its card would give it, which saturates at the ends of its type."""
    if tag.kind == "bool":
        return bool(value)
    raw = np.clip(to_raw(tag, value), *LIMITS[tag.type or "float64"])
    return raw if tag.length else float(raw)


def _tidied(tag: TagSpec, value: Value) -> Value:
    """An output, without the rounding that may have put an end of its range just outside."""
    if not tag.range or not _same(tag, value, inside := np.clip(value, *tag.range)):
        return value
    return inside if tag.length else float(inside)


def _same(tag: TagSpec, held: Value, value: Value) -> bool:
    """Whether what the PLC holds is this value, as nearly as the tag's type can hold it."""
    one, other = to_raw(tag, held), to_raw(tag, value)
    if tag.kind == "bool" or (tag.type or "float").startswith("float"):
        return bool(np.allclose(one, other, rtol=_FLOAT32_PRECISION, atol=0.0))
    return bool(np.array_equal(np.round(one), np.round(other)))

"""What every driver promises, tried against a server that plays its device."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Mapping
from os import PathLike
from typing import TypeAlias

import numpy as np

from scanrig.core.errors import InputError, unknown
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD, Quality, Value, bad
from scanrig.drivers.conditioning import Conditioner, from_raw, to_raw
from scanrig.drivers.driver import UNCONFIRMED, Driver, LinkError
from scanrig.drivers.registry import driver_name, has_server, make_driver
from scanrig.drivers.server import Client, ServedDevice, TagServer
from scanrig.drivers.wire_types import CLAMPED, LIMITS
from scanrig.project.loading import Project, load
from scanrig.simulation.served.placing import LOOPBACK, Placement, as_carried, pointed_at

MakeServer: TypeAlias = Callable[[str, Mapping[str, ServedDevice]], TagServer]
Sample: TypeAlias = dict[str, tuple[Value, Quality]]

_LONGEST_CLAUSE = 120.0
_BEYOND_EVERY_INTEGER = 1e30


class _NoSuchTag(Exception):
    """The device has no tag that a clause could be tried on."""


def check_driver(
    project: Project | str | PathLike[str],
    device: str,
    *,
    server: MakeServer | None = None,
    skip: Collection[str] = (),
) -> list[str]:
    """Hold a device's driver to the contract, and return the names of the clauses that it kept.

    `project` is a file or a loaded project, and `device` the name of one of its devices, whose tags
    are used. The real device is not contacted: it is played on loopback by the driver's own server,
    or by `server(url, devices)`. `skip` names clauses that the protocol cannot keep. A clause for
    which the device has no tag is left out. The first one that is broken raises `AssertionError`.
    """
    project = project if isinstance(project, Project) else load(project)
    if device not in project.spec.devices:
        raise InputError(unknown("device", device, project.spec.devices))
    for name in set(skip) - _CLAUSES.keys():
        raise InputError(unknown("clause", name, _CLAUSES))
    return asyncio.run(
        _Bench(project, device, server).run([it for it in _CLAUSES if it not in skip])
    )


class _Bench:
    """One driver and its server. Each clause leaves them connected, with every input good."""

    driver: Driver
    server: TagServer

    def __init__(self, project: Project, name: str, make_server: MakeServer | None) -> None:
        self.project, self.name = project, name
        self.driver_name = driver_name(project.spec.devices[name])
        cls = project.catalog.driver(self.driver_name)
        if not (make_server or has_server(cls)):
            raise InputError(
                f"{cls.__name__} has no server to play its device; give one as server="
            )
        self.make_server = make_server or cls.server
        self.device, self.tags = as_carried(project, name, self.driver_name)
        self.url = cls.listen_url(self.device.url, LOOPBACK, 0)
        self.inputs = [key for key, tag in self.tags.items() if tag.input]
        self.outputs = [key for key, tag in self.tags.items() if tag.output]
        self.written: dict[str, Value] = {}
        self.locked = False

    async def run(self, clauses: list[str]) -> list[str]:
        await self.serve()
        kept = []
        try:
            self.driver = self.new_driver(self.tags)
            try:
                for name in clauses:
                    kept += [name] * await self._keeps(name)
            finally:
                await self.driver.close()
        finally:
            await self.server.stop()
        return kept

    async def _keeps(self, name: str) -> bool:
        try:
            async with asyncio.timeout(_LONGEST_CLAUSE):
                await self.driver.close()
                await self.driver.connect()
                await _CLAUSES[name](self)
        except _NoSuchTag:
            return False
        except Exception as error:
            fault = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
            raise AssertionError(f"{self.driver_name} breaks {name}: {fault}{error}") from error
        return True

    async def serve(self) -> None:
        played = ServedDevice(self.tags, frozenset(self.outputs), self._take, self.device)
        self.server = self.make_server(self.url, {self.name: played})
        await self.show(0)
        await self.server.start()
        self.url = self.server.url

    def new_driver(self, names: Collection[str]) -> Driver:
        spec = pointed_at(self.project, [Placement(self.url, self.driver_name, (self.name,))]).spec
        tags = {name: spec.tags[name] for name in names}
        folder, catalog = self.project.folder, self.project.catalog
        return make_driver(spec.devices[self.name], tags, folder, catalog.driver)

    def raw(self, names: Collection[str], turn: int) -> dict[str, Value]:
        """Raw values that differ from turn to turn and, where they can, from tag to tag."""
        return {name: _raw(self.tags[name], at + turn) for at, name in enumerate(names)}

    async def show(self, turn: int) -> None:
        raw = self.raw(self.inputs, turn)
        await self.server.publish({k: (from_raw(self.tags[k], it), GOOD) for k, it in raw.items()})

    async def expect_inputs(self, turn: int, but: str = "") -> Sample:
        sample = await self.driver.read()
        _expect(sample.keys() == set(self.inputs), f"read gave {[*sample]}, not {self.inputs}")
        for name, wanted in self.raw(self.inputs, turn).items():
            value, quality = sample[name]
            if name != but:
                right = quality is GOOD and type(value) is type(wanted) and _same(value, wanted)
                _expect(right, f"{name} read as {value!r} ({quality}), not as {wanted!r} (good)")
        return sample

    async def refusals(self, raw: Mapping[str, Value]) -> dict[str, str]:
        answers = await self.driver.write(raw)
        return {name: why for name, why in answers.items() if why != UNCONFIRMED}

    def expect_written(self, raw: Mapping[str, Value]) -> None:
        for name, value in raw.items():
            held, wanted = self.written.get(name), from_raw(self.tags[name], value)
            _expect(held is not None and _same(held, wanted), f"{name} is {held}, not {wanted}")

    async def _take(self, values: dict[str, Value], client: Client) -> None:
        if self.locked:
            raise InputError("locked")
        self.written |= values


async def _reads_raw_values(bench: _Bench) -> None:
    for turn in (1, 2, 0):
        await bench.show(turn)
        await bench.expect_inputs(turn)


async def _passes_off_no_bad_value(bench: _Bench) -> None:
    for name in _some(bench.inputs):
        tag = bench.tags[name]
        await bench.server.publish({name: (tag.first_value(), bad("broken wire"))})
        raw, quality = (await bench.expect_inputs(0, but=name))[name]
        level = Conditioner(tag).accept(raw, quality, 0.0)[1].level
        _expect(level == "bad", f"the device has no value of {name}, yet it read as {raw!r}")
        await bench.show(0)


async def _writes(bench: _Bench) -> None:
    for turn in (0, 1):
        raw = bench.raw(_some(bench.outputs), turn)
        refused = await bench.refusals(raw)
        _expect(refused == {}, f"write returned {refused!r}, not {{}}")
        # A write that gets no reply has arrived once a later request is answered.
        await bench.driver.read()
        bench.expect_written(raw)


async def _clamps_and_says_so(bench: _Bench) -> None:
    tags = {name: bench.tags[name] for name in bench.outputs}
    for name in _some([k for k, it in tags.items() if _is_unbounded_integer(it)]):
        reason = (await bench.driver.write({name: _BEYOND_EVERY_INTEGER})).get(name, "")
        _expect(CLAMPED in reason, f'the reason for {name} is "{reason}", without "{CLAMPED}"')
        bench.expect_written({name: float(LIMITS[tags[name].type or ""][1])})


async def _reports_a_refusal(bench: _Bench) -> None:
    for name in _some(bench.outputs):
        bench.locked = True
        refused = await bench.refusals(bench.raw([name], 0))
        bench.locked = False
        _expect(refused.keys() == {name}, f"{name} was refused, but write returned {refused!r}")
        # A server refuses what is outside a tag's range, and the neighbours must not suffer.
        if ends := bench.tags[name].range:
            raw, bench.written = bench.raw(bench.outputs, 0), {}
            beyond = to_raw(bench.tags[name], raw[name] * 0 + 2 * ends[1] - ends[0])
            refused = await bench.refusals(raw | {name: beyond})
            _expect(refused.keys() == {name}, f"with {name} too high, write returned {refused!r}")
            bench.expect_written({key: value for key, value in raw.items() if key != name})


async def _has_nothing_good_from_an_offline_device(bench: _Bench) -> None:
    bench.server.set_online(bench.name, False)
    try:
        usable = [k for k, it in (await bench.driver.read()).items() if it[1].level != "bad"]
        _expect(not usable, f"{usable} still read as usable")
    except LinkError as error:
        _expect(bool(str(error)), "the LinkError does not say what happened")
    bench.server.set_online(bench.name, True)


async def _raises_on_a_lost_link_and_connects_again(bench: _Bench) -> None:
    driver, writer = bench.driver, bench.new_driver(bench.outputs)
    try:
        await writer.connect()
        _expect(await writer.read() == {}, "with no inputs, read must return {}")
        await bench.server.stop()
        await _expect_link_error("read", driver.read())
        await _expect_link_error("read with no inputs", writer.read())
        if bench.outputs:
            await _expect_link_error("write", writer.write(bench.raw(bench.outputs, 0)))
    finally:
        await writer.close()
    await driver.close()
    await _expect_link_error("connect", driver.connect())
    await driver.close()
    await driver.close()
    await bench.serve()
    await driver.connect()
    await bench.expect_inputs(0)


_CLAUSES: dict[str, Callable[[_Bench], Awaitable[None]]] = {
    "reads": _reads_raw_values,
    "bad_values": _passes_off_no_bad_value,
    "writes": _writes,
    "clamping": _clamps_and_says_so,
    "refusals": _reports_a_refusal,
    "offline": _has_nothing_good_from_an_offline_device,
    "lost_link": _raises_on_a_lost_link_and_connects_again,
}


def _raw(tag: TagSpec, turn: int) -> Value:
    """A raw value that any format carries: a small whole number, or else an end of the range."""
    if tag.kind == "bool":
        return turn % 2 == 0
    if tag.states:
        return float(turn % len(tag.states))
    choices = [float(number) for number in range(1, 100)]
    if tag.range:
        low, high = sorted(float(to_raw(tag, end)) for end in tag.range)
        inside = [whole for step in choices if (whole := low // 1 + step) < high]
        choices = inside if len(inside) > 1 else [low, high]
    choices = [number for number in choices if number not in tag.invalid]
    numbers = [choices[(turn + at) % len(choices)] for at in range(tag.length or 1)]
    return np.array(numbers) if tag.length else numbers[0]


def _is_unbounded_integer(tag: TagSpec) -> bool:
    return "int" in (tag.type or "") and not (tag.range or tag.states or tag.length)


def _same(one: Value, other: Value) -> bool:
    return np.shape(one) == np.shape(other) and np.allclose(one, other, rtol=1e-6)


def _some(names: list[str]) -> list[str]:
    if not names:
        raise _NoSuchTag
    return names


def _expect(holds: bool, complaint: str) -> None:
    if not holds:
        raise AssertionError(complaint)


async def _expect_link_error(what: str, step: Awaitable[object]) -> None:
    try:
        await step
    except LinkError:
        return
    raise AssertionError(f"with the device gone, {what} raised no LinkError")

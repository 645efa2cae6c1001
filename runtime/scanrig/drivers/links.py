"""All devices of a project, as the scan sees them."""

import asyncio
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

from scanrig.core.schema.project import ProjectSpec
from scanrig.core.values import Reading, Value
from scanrig.drivers.cadence import Cadence
from scanrig.drivers.link import Link
from scanrig.drivers.poller import Poller
from scanrig.drivers.receipts import Delivery, Shortfall
from scanrig.drivers.registry import FindDriver, driver_name, installed_driver
from scanrig.drivers.valve_gate import ValveGate

_LONGEST_FINAL_GAP = 5.0
# Seconds that a device gets for its last write, on top of its timeouts.
_SPARE_FINAL_TIME = 5.0
# Seconds for the last writes to devices that can shut each other out. With the valves' gap, this
# stays within TimeoutStopSec in deploy/scanrig.service.
_SHARED_FINAL_TIME = 20.0


class Links:
    """In real time use `start`, `take` and `send`; in lock-step, `read` and `write`."""

    def __init__(
        self,
        project: ProjectSpec,
        folder: Path,
        clock: Callable[[], float],
        find_driver: FindDriver = installed_driver,
    ) -> None:
        """`clock` gives seconds on the scan's clock. Timeouts and ages are in real seconds."""
        self._folder, self._clock = folder, clock
        self._cadence = Cadence(project.period)
        self._gate = ValveGate(project.valve_groups.values(), clock)
        self._links = {
            name: self._make_link(project, name, find_driver) for name in project.linked_devices()
        }
        self._pollers: dict[str, Poller] = {}
        self._started = False
        self._made = monotonic()

    async def start(self) -> None:
        """Begin to poll, and return once every device has had its first try."""
        self._started = self._gate.timed = True
        await self._start(self._links.values(), self._pollers)

    def take(self, now: float) -> list[Reading]:
        """What is new since the last scan: inputs, inputs gone stale, and health tags."""
        news: list[Reading] = []
        for poller in self._pollers.values():
            news += poller.take(now)
        return news

    def send(self, outputs: Mapping[str, Value], *, on_the_beat: bool = True) -> None:
        """Hand over a scan's outputs. They replace any that have not been written yet."""
        if on_the_beat:
            self._cadence.beat(monotonic())
        now = self._clock()
        for poller in self._pollers.values():
            poller.send(outputs)
            poller.link.receipts.queued(now)

    def expect_scan(self, when: float) -> None:
        """Say, after `send`, when on the monotonic clock the next scan needs its inputs."""
        self._cadence.next = when

    def delivery(self, exact: Collection[str]) -> Delivery:
        """What the devices have confirmed. The `exact` outputs may not lag even for a moment."""
        confirmed: dict[str, Value | None] = {}
        shortfalls: dict[str, Shortfall] = {}
        now = self._clock()
        for link in self._links.values():
            confirmed |= link.receipts.confirmed
            shortfalls |= link.receipts.shortfalls(now, exact, link.failure, link.withheld)
        return Delivery(confirmed, shortfalls)

    async def catch_up(self) -> None:
        """Have every link write the last scan's outputs and poll at once, and wait for that."""
        pollers = list(self._pollers.values())
        for poller in pollers:
            poller.hurry()
        for poller in pollers:
            await poller.idle.wait()

    async def read(self, now: float) -> list[Reading]:
        """Poll every device once."""
        news: list[Reading] = []
        for link in self._links.values():
            await link.read(lambda: now)
            news += link.take(now)
        return news

    async def write(self, outputs: Mapping[str, Value]) -> None:
        """Write to every device, and wait for the answers."""
        for link in self._links.values():
            link.outbox.put(outputs)
            await link.write(link.outbox.due())
        for link in self._links.values():
            await link.release()

    async def stop(self, final: Mapping[str, Value] | None) -> dict[str, str]:
        """Write the final values and close. Returns why, for each device that did not take them."""
        self._started = False
        failures = await self._retire(self._links.values(), final or {})
        self._pollers = {}
        return failures

    async def reconfigure(
        self, project: ProjectSpec, find_driver: FindDriver = installed_driver
    ) -> None:
        """Change over to another project. Outputs that it drops or moves are left safe.

        Until this returns, `take` and `send` go on in the terms of the old project.
        """
        kept = {
            name: link
            for name, link in self._links.items()
            if link.device == project.devices.get(name)
            and link.tags == project.tags_on(name)
            and type(link.driver) is find_driver(driver_name(link.device))
        }
        links = {
            name: kept.get(name) or self._make_link(project, name, find_driver)
            for name in project.linked_devices()
        }
        retired = [link for name, link in self._links.items() if name not in kept]
        driven = {
            link.driver.place(name)
            for link in (links.values() if retired else ())
            for name in link.outbox.tags
        }
        abandoned = {
            name: tag.safe_value()
            for link in retired
            for name, tag in link.outbox.tags.items()
            if link.driver.place(name) not in driven
        }
        await self._retire(retired, abandoned)
        pollers = {name: poller for name, poller in self._pollers.items() if name in kept}
        if self._started:
            await self._start([link for name, link in links.items() if name not in kept], pollers)
        for link in retired:
            if link.name in links:
                links[link.name].errors += link.errors
        self._links, self._pollers = links, pollers
        self._gate.regroup(project.valve_groups.values())
        self._cadence.retune(project.period)
        for link in kept.values():
            # A new group has yet to see its valves shut, even those that are written on change.
            link.outbox.forget(self._gate.unconfirmed())

    def snapshot(self) -> dict[str, Any]:
        """What the links remember of the past, as JSON holds it."""
        return {
            "conditioners": {
                name: each.snapshot()
                for link in self._links.values()
                for name, each in link.inbox.conditioners.items()
                if each.active
            },
            "errors": {name: link.errors for name, link in self._links.items()},
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take up a snapshot, on links that have not been used yet."""
        for device, link in self._links.items():
            link.errors = int(snapshot["errors"][device])
            # A link that is lost counts as failing to write only while it has outputs in hand.
            link.outbox.put({name: tag.safe_value() for name, tag in link.outbox.tags.items()})
            for name, each in link.inbox.conditioners.items():
                if each.active:
                    each.restore(snapshot["conditioners"][name])

    def _make_link(self, project: ProjectSpec, name: str, find_driver: FindDriver) -> Link:
        return Link(
            name,
            project.devices[name],
            project.tags_on(name),
            self._folder,
            self._gate,
            find_driver,
        )

    async def _start(self, links: Collection[Link], pollers: dict[str, Poller]) -> None:
        async def first_try(poller: Poller) -> None:
            # An absent device fails within one timeout. One that answers may need a few.
            with suppress(TimeoutError):
                await asyncio.wait_for(poller.tried.wait(), 3 * poller.link.device.timeout)

        pollers |= {link.name: Poller(link, self._cadence, self._clock) for link in links}
        try:
            await asyncio.gather(*(first_try(pollers[link.name]) for link in links))
        except asyncio.CancelledError:
            await asyncio.gather(*(pollers[link.name].stop() for link in links))
            raise

    async def _retire(self, links: Collection[Link], final: Mapping[str, Value]) -> dict[str, str]:
        """Give these links their last writes and close them. Returns why, for each that failed."""
        reasons: dict[Link, str] = {}
        began = monotonic()

        async def write_at(url: str) -> None:
            sharers = [link for link in links if link.device.url == url]
            pollers = [self._pollers[it.name] for it in sharers if it.name in self._pollers]
            await asyncio.gather(*(poller.stop() for poller in pollers))
            # A dead unit keeps its gateway busy, so those that were answering go first.
            answering = [link for link in sharers if link.online]
            silent = [link for link in sharers if not link.online]
            for group in (answering, silent):
                whys = await asyncio.gather(*(self._write_last(it, final, began) for it in group))
                reasons.update(zip(group, whys, strict=True))

        try:
            await asyncio.gather(*map(write_at, dict.fromkeys(link.device.url for link in links)))
            if waiting := [link for link in links if link.withheld]:
                await asyncio.sleep(min(self._gate.longest_gap, _LONGEST_FINAL_GAP))
                self._gate.timed = False
                await asyncio.gather(*(link.release() for link in waiting))
                self._gate.timed = self._started
            found = {
                link.name: reasons[link] or _shortfall(link, link in waiting) for link in links
            }
            return {name: reason for name, reason in found.items() if reason}
        finally:
            await asyncio.gather(*(link.close() for link in links))

    async def _write_last(self, link: Link, final: Mapping[str, Value], began: float) -> str:
        """Try twice, in a time that counts from `began`. Returns why it failed, or nothing."""
        link.outbox.put(final)
        link.outbox.refused = {}
        values = link.outbox.wanted
        # Devices at one URL take turns, and dead ones must not use up the time of a sound one.
        sharers = [it for it in self._links.values() if it.device.url == link.device.url]
        allowed = _SPARE_FINAL_TIME + sum(2 * it.device.timeout for it in sharers)
        hold_up = link.driver.longest_hold_up() if len(sharers) > 1 else 0.0
        until = began + max(allowed, _SHARED_FINAL_TIME if hold_up else 0.0)

        async def try_once() -> bool:
            async with asyncio.timeout(max(until - monotonic(), 2 * link.device.timeout)):
                return await link.write(values)

        try:
            if await try_once():
                return ""
            # The first try may only find out that the old connection is dead, or that a gateway
            # still waits on a request of the process before this one.
            await asyncio.sleep(self._made + hold_up - monotonic())
            return "" if await try_once() else link.failure
        except TimeoutError:
            return "the device is too slow"


def _shortfall(link: Link, waited: bool) -> str:
    if waited and not link.connected:
        return link.failure
    reasons = link.outbox.refused | dict.fromkeys(link.withheld, "another valve may still be open")
    return "; ".join(f"{name}: {reason}" for name, reason in reasons.items())

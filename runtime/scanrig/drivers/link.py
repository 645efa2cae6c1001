"""One device's connection: what is read and written over it, and how healthy it is."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from time import monotonic

from scanrig.core.errors import InputError
from scanrig.core.names import device_signal
from scanrig.core.schema.devices import DeviceSpec
from scanrig.core.schema.tags import TagSpec
from scanrig.core.values import GOOD, Reading, Value
from scanrig.drivers.driver import UNCONFIRMED, LinkError
from scanrig.drivers.inbox import Inbox
from scanrig.drivers.outbox import Outbox
from scanrig.drivers.quiet_log import QuietLog
from scanrig.drivers.receipts import Receipts
from scanrig.drivers.registry import FindDriver, installed_driver, make_driver
from scanrig.drivers.valve_gate import ValveGate

LONGEST_STEP = 120.0
"""Seconds after which a driver that has missed its own timeouts is given up on."""
_RECONNECT_PAUSE = 0.04


class Link:
    """Does one step at a time, and never raises: a failure becomes quality and health."""

    def __init__(
        self,
        name: str,
        device: DeviceSpec,
        tags: Mapping[str, TagSpec],
        folder: Path,
        gate: ValveGate,
        find_driver: FindDriver = installed_driver,
    ) -> None:
        self.name, self.device, self.tags = name, device, tags
        self.inbox = Inbox(device, tags)
        self.outbox = Outbox(device, tags)
        self.receipts = Receipts(self.outbox, device.heartbeat)
        self.connected = False
        self.online = False
        self.failure = ""
        """Why the device is offline."""
        self.errors = 0
        self.sampled = 0.0
        """When the last successful poll began, on the monotonic clock."""
        self.ride_through = False
        self.forgives = False
        """The next failure only costs the connection, since the poller will try once more."""
        self.withheld: set[str] = set()
        """Valves that are to open, and wait for others to shut."""
        self.driver = make_driver(device, tags, folder, find_driver)
        if device.plant_connects:
            # Loading has checked it the other way round only, as the plant uses it.
            made = self.driver
            for key, message in made.check({name: made.device}, made.tags, made.folder):
                raise InputError(f"{key}: {message}")
        self._gate = gate
        self._health: dict[str, Value] = {}
        self._has_written = False
        self._log = QuietLog(device=name)

    async def read(self, clock: Callable[[], float]) -> bool:
        """Poll every input, connecting if need be. False if the device did not answer."""
        return await self._attempt(lambda: self._read(clock))

    async def write(self, values: dict[str, Value]) -> bool:
        """Write these outputs, connecting if need be. False if the device did not answer."""
        self.withheld = set()
        self.receipts.turn_begins()
        if values and not await self._attempt(lambda: self._write(values)):
            return False
        self.receipts.turn_ends()
        return await self.release()

    async def release(self) -> bool:
        """Open the withheld valves whose turn has come. False if the device did not answer."""
        wanted = self.outbox.wanted
        self.withheld = {valve for valve in self.withheld if wanted.get(valve)}
        if not any(map(self._gate.may_open, self.withheld)):
            return True
        return await self._attempt(lambda: self._write(dict.fromkeys(self.withheld, True)))

    async def reconnect(self, patience: float) -> bool:
        """Get a fresh connection, from a device that may refuse one for `patience` seconds."""
        until = monotonic() + patience
        while monotonic() < until:
            self.forgives = True
            connected = await self._attempt(lambda: asyncio.sleep(0))
            self.forgives = False
            if connected:
                return True
            await asyncio.sleep(_RECONNECT_PAUSE)
        return await self._attempt(lambda: asyncio.sleep(0))

    def least_rest(self) -> float:
        """Seconds that the driver asks to be left alone after a failure."""
        return self.driver.least_rest()

    async def close(self) -> None:
        """Free the connection."""
        self.connected = False
        self.withheld = set()
        self.outbox.forget(self.outbox.tags)
        await self.driver.close()

    def take(self, now: float, *, fresh: bool = True) -> list[Reading]:
        """News of the inputs and of the health tags. Without `fresh` data it counts as offline."""
        news = self.inbox.take()
        outbox = self.outbox
        health: dict[str, Value] = {
            "online": self.online and fresh,
            "write_failed": bool(outbox.refused or (self.failure and outbox.wanted)),
            "errors": float(self.errors),
        }
        self._has_written |= bool(health["write_failed"]) or not outbox.tags
        if self.ride_through and not self._has_written:
            # Until a write has been tried, a failure from before a restart must not seem over.
            del health["write_failed"]
        if health != self._health:
            changed = (item for item in health.items() if item not in self._health.items())
            news += [Reading(device_signal(self.name, k), v, GOOD, now) for k, v in changed]
            self._health = health
        return news

    async def _read(self, clock: Callable[[], float]) -> None:
        began, now = monotonic(), clock()
        self.inbox.deliver(await self.driver.read(), now)
        self.sampled = began
        if strayed := self.driver.strayed():
            self.outbox.forget(strayed)
            self._gate.forget(strayed)
            for name, reason in strayed.items():
                self.receipts.doubt([name], reason)
        if not self.online:
            self._log("info", "device online")
        self.online, self.failure = True, ""

    async def _write(self, values: dict[str, Value]) -> None:
        values = dict(values)
        self.withheld = self._gate.admit(values)
        if not values:
            return
        raw, refused = self.outbox.raw(values)
        self.receipts.sending(values)
        answers = await self.driver.write(raw)
        refused |= {name: why for name, why in answers.items() if why != UNCONFIRMED}
        if refused:
            self.errors += 1
            if refused.keys() - self.outbox.refused.keys():
                self._log("warning", "write failed", outputs=refused)
        self._has_written = True
        self.outbox.confirm(values, refused)
        unconfirmed = answers | refused
        self._gate.confirm(values, unconfirmed)
        self.receipts.confirm(values, unconfirmed)

    async def _attempt(self, step: Callable[[], Awaitable[None]]) -> bool:
        try:
            async with asyncio.timeout(max(LONGEST_STEP, 10 * self.device.timeout)):
                if not self.connected:
                    await self.driver.connect()
                    self.connected = True
                    self._gate.forget(self.outbox.tags)
                await step()
        except LinkError as error:
            self._fail(str(error))
        except TimeoutError:
            self._fail("the driver did not return")
        except Exception as error:
            # A fault in one driver must take neither the scan nor the other devices with it.
            self._log("error", "driver fault", exc_info=True)
            self._fail(f"driver fault: {type(error).__name__}")
        else:
            return True
        await self.close()
        return False

    def _fail(self, reason: str) -> None:
        if self.forgives:
            self.forgives = False
            self.errors += 1
            self._log("info", "trying once more", reason=reason)
            return
        if reason != self.failure:
            self._log("warning", "device offline", reason=reason)
        self.online, self.failure = False, reason
        self.errors += 1
        self.receipts.doubt(self.outbox.tags, reason)
        self.inbox.fail(reason, ride_through=self.ride_through)

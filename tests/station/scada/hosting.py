"""A station whose host is the test: a program that scans when told to."""

import asyncio
from pathlib import Path

from scanrig.core.errors import InputError, RunError
from scanrig.core.scan import scan
from scanrig.core.values import GOOD, Reading
from scanrig.drivers.receipts import Delivery, Shortfall
from scanrig.messaging import mirror as mirror_module
from scanrig.messaging.authority import require
from scanrig.messaging.confirmation import Confirmation
from scanrig.messaging.messages import Loaded
from scanrig.messaging.mirror import Mirror
from scanrig.messaging.watcher import Watcher
from scanrig.project.loading import load
from scanrig.station.context import Station
from scanrig.station.scada.service import ScadaService

TANK = Path(__file__).with_name("tank.toml")
MODBUS = Path(__file__).with_name("modbus.toml")
OPCUA = {"scada": {"opcua": {"listen": "127.0.0.1:0"}}}


async def until(condition):
    """Poll an async condition until it holds."""
    async with asyncio.timeout(60):
        while not await condition():  # noqa: ASYNC110
            await asyncio.sleep(0.02)


class Host:
    """The service's loop runs only while a test is in `run` or `call`."""

    def __init__(self, folder, *overlays):
        self.folder, self.overlays = folder, overlays
        self.mirror = Mirror(load(TANK, overlays))
        self.service = ScadaService(Station(self.mirror, folder, False, self._answer, print))
        self._runner = asyncio.Runner()
        self.run = self._runner.run
        self._now = 0.0

    def __enter__(self):
        self._silence, mirror_module.SILENCE = mirror_module.SILENCE, 1e9
        self.reset()
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        mirror_module.SILENCE = self._silence
        self.run(self.service.stop())
        self._runner.close()

    def start(self):
        self.urls = self.run(self.service.start())
        self.url = self.urls[0] if self.urls else None

    def call(self, function, *arguments, **options):
        """Run a blocking client, once the service has taken up the news."""
        self.run(asyncio.sleep(0.01))
        return self.run(asyncio.to_thread(function, *arguments, **options))

    def reset(self):
        self.orders, self.refusals = [], {}
        self.reload()
        self.scan(temp=25.0)
        return self

    def reload(self, *more):
        self.program = load(TANK, [*self.overlays, *more]).new_program()
        self._watcher = Watcher(self.program)
        self.mirror.apply(Loaded(load(TANK, [*self.overlays, *more])))

    def scan(self, *commands, temp=None, quality=GOOD, online=True):
        self._now += 0.1
        readings = [Reading("device.skid.online", online, GOOD, self._now)]
        if temp is not None:
            readings.append(Reading("temp", temp, quality, self._now))
        scanned = scan(self.program, self._now, ["control"], readings, commands)
        self._watcher.note(self._now, scanned.events)
        update, tags = self._watcher.take(0.0).as_update(), self.mirror.project.spec.tags
        lost = {} if online else dict.fromkeys(tags, Shortfall("no link", self._now))
        self.mirror.apply(Confirmation().add_to(update, tags, Delivery({}, lost), self._now))
        return scanned.outcomes

    def go_down(self):
        self.mirror.apply(self.mirror.down("killed", self._now))

    async def _answer(self, order):
        command, actor = order
        require(actor, command.role_needed(self.mirror.layout))
        if self.mirror.status.control == "down":
            raise RunError("control is down")
        if command.name in self.refusals:
            raise self.refusals[command.name]
        [outcome] = self.scan(command)
        if outcome.refusal:
            raise InputError(outcome.refusal)
        self.orders.append((command.name, command.value, *actor))
        return outcome

"""The sending services in a thread of the test's own process, fed by scans that the test makes."""

import asyncio
import threading
from dataclasses import replace
from pathlib import Path
from time import time

from scanrig.core.commands import parse
from scanrig.core.scan import scan
from scanrig.messaging.messages import Loaded
from scanrig.messaging.mirror import Mirror
from scanrig.messaging.watcher import Watcher
from scanrig.project.loading import load
from scanrig.station.context import Station
from scanrig.station.sending.heartbeat import HeartbeatService
from scanrig.station.sending.mqtt import MqttService
from scanrig.station.sending.notify import NotifyService

LAB = Path(__file__).with_name("lab.toml")


class Lab:
    """Control, as far as a mirror sees it. Each call of `scan` is one second."""

    def __init__(self, overlay):
        self.mirror = Mirror(load(LAB, [overlay]))
        self.watcher = Watcher(self.mirror.project.new_program())
        self.now, self.epoch = 0.0, time()

    def scan(self, *commands, **status):
        self.now += 1
        program = self.watcher.program
        commands = [parse(it) if isinstance(it, dict) else it for it in commands]
        result = scan(program, self.now, list(program.tasks), (), commands)
        assert not [it.refusal for it in result.outcomes if it.refusal]
        self.watcher.note(self.now, result.events)
        update = self.watcher.take(self.epoch, current=True).as_update()
        self.mirror.apply(update._replace(status=replace(update.status, **status)))


class Host:
    """It may be entered again, as a station that has been restarted."""

    def __init__(self, folder, overlay, simulated=False):
        self.lab, self.signals, self._folder = Lab(overlay), {}, folder
        self._simulated = simulated

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._thread.start()
        self.station = Station(self.lab.mirror, self._folder, self._simulated, None, self._signal)
        self.station.urls = ["http://127.0.0.1:8080"]
        self._services = [it(self.station) for it in (NotifyService, HeartbeatService, MqttService)]
        for service in self._services:
            self._run(service.start())
        self.scan()
        return self

    def __exit__(self, *_):
        for service in self._services:
            self._run(service.stop())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def scan(self, *commands, **status):
        self._call(lambda: self.lab.scan(*commands, **status))

    def set(self, name, value):
        self.scan({"do": "set", "name": name, "value": value})

    def reload(self, overlay):
        self._call(lambda: self.lab.mirror.apply(Loaded(load(LAB, [overlay]))))
        self.scan()

    def destination(self, name):
        return self._call(self.station.destinations)[name]

    def test(self, name=""):
        return self._run(self.station.send_test(name, "ada"))

    def _signal(self, signal):
        self.signals[signal.name] = signal.active and signal.detail

    def _call(self, function):
        async def call():
            return function()

        return self._run(call())

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(120)

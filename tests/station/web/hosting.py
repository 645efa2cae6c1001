"""A web service in a thread of the test's own process, whose news the test makes up."""

import asyncio
import threading
from dataclasses import replace

from scanrig.core.errors import RunError
from scanrig.messaging.messages import Loaded
from scanrig.messaging.mirror import Mirror
from scanrig.messaging.watcher import Watcher
from scanrig.project.loading import load
from scanrig.station.context import Station
from scanrig.station.web.service import WebService
from tests.station.web.stations import TANK


class Host:
    """Control never takes a command here. Tests of commands start a real station."""

    def __init__(self, folder, overlay=None, simulated=False, **table):
        table = {"listen": "127.0.0.1:0"} | table
        self.mirror = Mirror(load(TANK, [{"station": table}, overlay or {}]))
        self.service = WebService(Station(self.mirror, folder, simulated, self._refuse, print))
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)

    def __enter__(self):
        self._thread.start()
        try:
            [self.url] = self.run(self.service.start())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        try:
            self.run(self.service.stop())
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(60)

    def tell(self, *news):
        """No frame goes out between these."""

        async def apply():
            for it in news:
                self.mirror.apply(it)

        self.run(apply())

    def update(self, project=None, **status):
        """Tell it the first values of its project or a new one, with changes to the status."""
        program = (project or self.mirror.project).new_program()
        update = Watcher(program).take(0.0, current=True).as_update()
        loaded = [Loaded(project)] if project else []
        self.tell(*loaded, update._replace(status=replace(update.status, **status)))

    async def _refuse(self, order):
        raise RunError("control is down")

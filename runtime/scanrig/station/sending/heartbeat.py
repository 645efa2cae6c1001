"""Fetches `[heartbeat]`'s URL while control runs, so that its silence can wake somebody."""

import asyncio
import base64
import re
from functools import partial
from time import monotonic, time
from urllib.parse import unquote, urlsplit

from scanrig.core.durations import format_duration
from scanrig.core.errors import InputError, RunError
from scanrig.project.destinations import secret_url
from scanrig.station.context import Station
from scanrig.station.requests import Destination
from scanrig.station.sending.service import (
    FAILURES_BEFORE_ALARM,
    SendingService,
    Threads,
    cause_in,
    retry_pause,
)

TIMEOUT = 10.0
# Some services answer 200 to a ping that they drop, and say so only in the body.
_IGNORED = re.compile(rb"OK \((not found|rate limited)\)")


class HeartbeatService(SendingService):
    """The requests stop while control is stopped, waits or is down, and with this process."""

    ALARM = "system.heartbeat"

    def __init__(self, station: Station) -> None:
        super().__init__(station)
        self._threads = Threads()
        self._pinging: asyncio.Task[None] | None = None
        self._table: object = None
        self._due, self._failures, self._trouble = 0.0, 0, ""
        self._answered: float | None = None

    def destinations(self) -> dict[str, Destination]:
        """The heartbeat, if there is one."""
        if not (spec := self.station.mirror.project.spec.heartbeat):
            return {}
        found = Destination(
            address=spec.url or f"${spec.url_env}",
            sends=f"every {format_duration(spec.every)} while control runs",
            state="ok" if self._answered else "untried",
            trouble=self._trouble,
            last_sent=self._answered,
            waiting=0,
        )
        if self._failures >= FAILURES_BEFORE_ALARM:
            found["state"] = "failing"
        elif not self._control_runs():
            found["state"] = "paused"
        elif self._failures:
            found["state"] = "retrying"
        return {"heartbeat": found}

    async def test(self, name: str, user: str) -> None:
        """Send one request now."""
        if not self._control_runs():
            raise RunError("control does not run, and a ping would say that it does")
        if trouble := await self._ping():
            raise RunError(trouble)

    async def tick(self) -> None:
        """Begin a request if one is due."""
        project = self.station.mirror.project
        if (table := project.document.get("heartbeat")) != self._table:
            await self.finish()
            self._table, self._pinging, self._answered = table, None, None
            self._due, self._failures, self._trouble = 0.0, 0, ""
        is_idle = self._pinging is None or self._pinging.done()
        if (spec := project.spec.heartbeat) and is_idle and self._is_due():
            self._pinging = asyncio.create_task(self._beat(spec.every))

    async def finish(self) -> None:
        """Drop the request that is under way."""
        if self._pinging:
            self._pinging.cancel()

    def _control_runs(self) -> bool:
        return self.station.mirror.present_status().control == "running"

    def _is_due(self) -> bool:
        return monotonic() >= self._due and self._control_runs()

    async def _beat(self, every: float) -> None:
        began = monotonic()
        pause = min(every, retry_pause(self._failures)) if await self._ping() else every
        self._due = began + pause

    async def _ping(self) -> str:
        """Returns why it failed, if it did."""
        try:
            url = secret_url(self.station.mirror.project, None)
            await self._threads.run(partial(_fetch, url))
        except InputError as error:
            self._failures, self._trouble = self._failures + FAILURES_BEFORE_ALARM, str(error)
        except RunError as error:
            self._failures, self._trouble = self._failures + 1, str(error)
        else:
            self._failures, self._trouble, self._answered = 0, "", time()
        return self._trouble


def _fetch(url: str) -> None:
    from urllib.request import Request, urlopen

    if not url.lower().startswith(("http://", "https://")):
        raise InputError('the URL does not begin with "https://" or "http://"')
    try:
        parts = urlsplit(url)
        login, _, host = parts.netloc.rpartition("@")
        request = Request(parts._replace(netloc=host).geturl(), headers={"User-Agent": "scanrig"})
        if login:
            encoded = base64.b64encode(unquote(login).encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {encoded}")
        with urlopen(request, timeout=TIMEOUT) as answer:
            body = answer.read(100)
    except Exception as error:
        raise RunError(cause_in(str(error))) from None
    if ignored := _IGNORED.match(body):
        raise RunError(f"the server ignored the ping: {ignored[1].decode()}")

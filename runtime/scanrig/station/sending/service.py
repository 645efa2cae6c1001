"""What the services that send have in common: their state, their alarm and their threads."""

import asyncio
import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from typing import ClassVar, TypeVar

import structlog

from scanrig.core.errors import RunError
from scanrig.station.context import Station
from scanrig.station.requests import Destination

Result = TypeVar("Result")

TICK = 0.25
"""Seconds between two looks at what is due."""
FAILURES_BEFORE_ALARM = 4
FIRST_RETRY, LONGEST_RETRY = 2.0, 60.0
PATIENCE = 30.0
"""Seconds after which an attempt has failed, even if its server still trickles an answer."""
MOST_STUCK = 4
"""Threads that may hang on one server."""

# A library's own words may quote the URL, so only these are ever shown.
_CAUSES = (
    (r"error=([45]\d\d)\b|HTTP Error (\d{3})", "the server answered with HTTP status {}"),
    (r"\((53[045]), b", "the mail server refused the login, with code {}"),
    (r"\(([45]\d\d), b", "the mail server refused it, with code {}"),
    (r"Sending email to .* failed", "the mail server refused the message"),
    (r"CERTIFICATE_VERIFY_FAILED", "the server's certificate is not trusted for this address"),
    (r"timed out|Timeout", "the server did not answer in time"),
    (r"Connection refused", "the server refused the connection"),
    (r"not known|name resolution|No address", "the server's name is not known"),
    (r"unreachable|No route", "the network does not reach the server"),
    (r"\[SSL|STARTTLS", "no TLS connection came about"),
    (r"closed|reset|aborted|Broken pipe", "the server hung up"),
)


def cause_in(text: str) -> str:
    """Why sending failed, judged from a library's words, and with none of them."""
    for sign, cause in _CAUSES:
        if found := re.search(sign, text):
            return cause.format(*filter(None, found.groups()))
    return "the server did not take it"


def retry_pause(failures: int) -> float:
    """Seconds until the next attempt, after so many failures in a row."""
    return min(FIRST_RETRY * 2.0 ** min(failures - 1, 16), LONGEST_RETRY)


class Threads:
    """Runs blocking work for one server or file. What hangs holds up neither pages nor the end."""

    def __init__(self) -> None:
        self._places = threading.Semaphore(MOST_STUCK)

    async def run(self, work: Callable[[], Result]) -> Result:
        """Give the work's result, raise what it raised, or raise `RunError` if it hangs."""
        done: Future[Result] = Future()
        done.set_running_or_notify_cancel()

        def attempt() -> None:
            try:
                done.set_result(work())
            except Exception as error:
                done.set_exception(error)
            finally:
                self._places.release()

        if self._places.acquire(blocking=False):
            threading.Thread(target=attempt, name="sending", daemon=True).start()
            waiting = asyncio.wrap_future(done)
            try:
                if (await asyncio.wait([waiting], timeout=PATIENCE))[0]:
                    return waiting.result()
            finally:
                waiting.cancel()
        raise RunError("no answer came in time")


class SendingService(ABC):
    """A station service that sends. Under `demo` it never begins.

    A destination that cannot be reached or is set up wrongly is its alarm, and no failure to start.
    """

    ALARM: ClassVar[str]

    def __init__(self, station: Station) -> None:
        self.station = station
        self._running: asyncio.Task[None] | None = None
        self._told = ""
        station.senders.append(self)

    async def start(self) -> list[str]:
        """Begin, unless the plant is simulated."""
        if not self.station.simulated:
            self._running = asyncio.create_task(self._keep_going())
        return []

    def outdated(self) -> bool:
        """Never: `tick` follows a new project."""
        return False

    async def stop(self) -> None:
        """End, and keep what was not sent."""
        running, self._running = self._running, None
        if running:
            running.cancel()
            await self.finish()

    @abstractmethod
    def destinations(self) -> dict[str, Destination]:
        """How each of its destinations stands, by its table's name."""

    @abstractmethod
    async def test(self, name: str, user: str) -> None:
        """Send a test to one of them, or raise `InputError` or `RunError`."""

    @abstractmethod
    async def tick(self) -> None:
        """Begin whatever is due. It waits for no server."""

    @abstractmethod
    async def finish(self) -> None:
        """Wind up, within a few seconds."""

    async def _keep_going(self) -> None:
        while True:
            try:
                await self.tick()
                self._tell_of_trouble()
            except Exception:
                # One fault must not silence it for the rest of the run.
                structlog.get_logger().error("sending failed", exc_info=True)
                await asyncio.sleep(FIRST_RETRY)
            await asyncio.sleep(TICK)

    def _tell_of_trouble(self) -> None:
        failing = {name: it for name, it in self.destinations().items() if it["state"] == "failing"}
        trouble = "; ".join(f"{name}: {it['trouble']}" for name, it in failing.items())
        if trouble and trouble != self._told:
            structlog.get_logger().error("cannot send", reason=trouble)
        # The alarm is control's, and may stand from before this process began.
        status = self.station.mirror.status
        shown = self.ALARM in status.alarms and status.alarms[self.ALARM]["active"]
        if trouble != self._told or (shown != bool(trouble) and status.control != "down"):
            self._told = trouble
            self.station.signal(self.ALARM, bool(trouble), trouble)

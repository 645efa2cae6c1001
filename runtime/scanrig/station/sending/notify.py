"""Tells the recipients of `[notify.NAME]` what needs a person, through Apprise."""

import asyncio
import json
import logging
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from time import monotonic, time
from typing import Any
from urllib.parse import urlsplit

import structlog

from scanrig.core.durations import format_duration
from scanrig.core.errors import InputError, RunError
from scanrig.core.schema.sending import NotifySpec
from scanrig.messaging.messages import News, Update
from scanrig.project.destinations import apprise_for, secret_url
from scanrig.project.loading import Project
from scanrig.records.locking import replace_file
from scanrig.station.context import Station
from scanrig.station.requests import Destination
from scanrig.station.sending import concerns
from scanrig.station.sending.pager import OpenConcern, Pager, SendingPace, units_of
from scanrig.station.sending.service import FAILURES_BEFORE_ALARM, SendingService, Threads, cause_in

FILE = "notify.json"
DOWN_FOR, STARTING_FOR = 10.0, 120.0
"""Seconds for which control may be down, or take over its first start, before anybody is told."""
STORE_EVERY = 2.0
LAST_WORDS = 2.0
"""Seconds that the end of a run waits for messages under way, and then for the disk."""

_ANSWERED = ("acknowledged", "normal")
_attempt = threading.local()


@dataclass
class _Recipient:
    table: Any
    """Its table in the project's document, by which a reload's change is noticed."""
    threads: Threads = field(default_factory=Threads)
    job: asyncio.Task[Any] | None = None
    trouble: str = ""
    is_set_up_wrongly: bool = False
    last_sent: float | None = None


class NotifyService(SendingService):
    """Each recipient is served apart, so that one that hangs keeps no other waiting."""

    ALARM = "system.notify"

    def __init__(self, station: Station) -> None:
        super().__init__(station)
        self._pager, self._path = Pager(), station.folder / FILE
        self._project: Project | None = None
        self._recipients: dict[str, _Recipient] = {}
        self._down_since: float | None = None
        self._disk = Threads()
        self._storing: asyncio.Task[None] | None = None
        self._stored_changes, self._store_at = 0, 0.0
        self._disk_trouble = ""

    async def start(self) -> list[str]:
        """Take up what the last run had told whom, and begin."""
        if not self.station.simulated:
            if self.station.mirror.project.spec.notify:
                await self._restore()
            self.station.mirror.listeners.append(self._hear)
        return await super().start()

    def destinations(self) -> dict[str, Destination]:
        """Each recipient, as `notify.NAME`."""
        found = {}
        for name, spec in self.station.mirror.project.spec.notify.items():
            it = self._recipients.get(name) or _Recipient(None)
            failures = self._pager.paces.get(name, SendingPace()).failures
            is_failing = it.is_set_up_wrongly or failures >= FAILURES_BEFORE_ALARM
            waiting = len(self._pager.due(monotonic(), name)) if it.table else 0
            found[f"notify.{name}"] = destination = Destination(
                address=spec.url or f"${spec.url_env}",
                sends=_in_words(name, spec),
                state="ok" if it.last_sent else "untried",
                trouble=it.trouble or self._disk_trouble,
                last_sent=it.last_sent,
                waiting=waiting,
            )
            if it.trouble:
                destination["state"] = (
                    "failing" if is_failing else "retrying" if waiting else "failed"
                )
        return found

    async def test(self, name: str, user: str) -> None:
        """Send a message that says who asked for it."""
        self._follow_project()
        mirror, name = self.station.mirror, name.removeprefix("notify.")
        spec = mirror.project.spec.notify[name]
        body = (
            f"{concerns.one_line(user)} sent this test to {name}, who gets {_in_words(name, spec)}."
        )
        title, link = concerns.titled(mirror, "test message"), self._link(spec)
        if trouble := await self._send(name, title, f"{body}\n\n{link}".rstrip(), "info"):
            raise RunError(trouble)

    async def tick(self) -> None:
        """Begin a message to each recipient for whom one is due."""
        self._follow_project()
        now = monotonic()
        self._watch_control(now)
        for name, it in self._recipients.items():
            if (it.job is None or it.job.done()) and (cases := self._pager.take(now, name)):
                it.job = asyncio.create_task(self._tell(name, cases))
        is_idle = self._storing is None or self._storing.done()
        if is_idle and now >= self._store_at and self._pager.changes != self._stored_changes:
            self._storing = asyncio.create_task(self._store())

    async def finish(self) -> None:
        """Store who has been told what."""
        self.station.mirror.listeners.remove(self._hear)
        jobs = [
            job for job in (self._storing, *(it.job for it in self._recipients.values())) if job
        ]
        if jobs:
            for job in (await asyncio.wait(jobs, timeout=LAST_WORDS))[1]:
                job.cancel()
        if self._pager.changes != self._stored_changes:
            with suppress(TimeoutError):
                async with asyncio.timeout(LAST_WORDS):
                    await self._store()

    def _hear(self, news: News) -> None:
        self._follow_project()
        mirror = self.station.mirror
        if not (self._recipients or self._pager.cases) or not isinstance(news, Update):
            return
        # The status does not show an alarm that was acknowledged and has come again since.
        for event in news.events:
            if event.kind == "alarm" and event.state in _ANSWERED:
                self._pager.close(f"alarm {event.name}")
        if news.status.control != "down":
            self._down_since = None
            for case in self._pager.follow(
                monotonic(), concerns.concerns_in(mirror), all_known=True
            ):
                assert case.concern
                case.first_values = concerns.values_of(mirror, case.concern)

    def _watch_control(self, now: float) -> None:
        if (
            not self._recipients
            or (status := self.station.mirror.present_status()).control != "down"
        ):
            return
        if self._down_since is None:
            self._down_since = now
        if now - self._down_since >= (STARTING_FOR if status.reason == "starting" else DOWN_FOR):
            down = [concerns.control_down(status.reason)]
            self._pager.follow(self._down_since, down, all_known=False)

    def _follow_project(self) -> None:
        if (project := self.station.mirror.project) is self._project:
            return
        self._project, self._pager.recipients = project, project.spec.notify
        tables = {name: project.document["notify"][name] for name in project.spec.notify}
        for name, it in list(self._recipients.items()):
            if it.table != tables.get(name):
                if it.job:
                    it.job.cancel()
                del self._recipients[name]
                self._pager.paces.pop(name, None)
        for name in tables.keys() - self._recipients.keys():
            self._recipients[name] = it = _Recipient(tables[name])
            it.job = asyncio.create_task(self._look_over(it, project, name))

    async def _look_over(self, it: _Recipient, project: Project, name: str) -> None:
        """Find out now, and not in the night, that a recipient can never be reached."""
        try:
            await it.threads.run(lambda: apprise_for(secret_url(project, name)))
        except InputError as error:
            it.trouble, it.is_set_up_wrongly = str(error), True
        except RunError:
            # The machine is slow. The first message will tell.
            return

    async def _tell(self, name: str, cases: list[OpenConcern]) -> None:
        mirror, epoch = self.station.mirror, time() - monotonic()
        told = [(case, case.occurrence) for case in cases]
        items = [
            concerns.Mention(it.concern, epoch + it.since, it.first_values, name in it.told)
            for it in cases
            if it.concern
        ]
        is_critical = any(it.concern.priority == "critical" for it in items)
        title, body = concerns.compose(mirror, items, self._link(self._pager.recipients[name]))
        if await self._send(name, title, body, "failure" if is_critical else "warning"):
            self._pager.failed(monotonic(), name)
        else:
            self._pager.sent(monotonic(), name, told)
            structlog.get_logger().info("notified", recipient=name, title=title)

    async def _send(self, name: str, title: str, body: str, kind: str) -> str:
        """Returns why it failed, if it did."""
        it = self._recipients[name]
        try:
            url = secret_url(self.station.mirror.project, name)
            await it.threads.run(partial(_deliver, url, title, body, kind))
        except (InputError, RunError) as error:
            it.trouble, it.is_set_up_wrongly = str(error), isinstance(error, InputError)
        else:
            it.trouble, it.is_set_up_wrongly, it.last_sent = "", False, time()
            self._pager.reached(name)
        return it.trouble

    def _link(self, spec: NotifySpec) -> str:
        """The station's address, or nothing if there are no pages."""
        if spec.link:
            return spec.link.rstrip("/")
        station = self.station.mirror.project.spec.station
        served = next((url for url in self.station.urls if url.startswith("http")), "")
        if not (station and station.hosts and served):
            return served.rstrip("/")
        parts, host = urlsplit(served), station.hosts[0]
        return f"{parts.scheme}://{f'[{host}]' if ':' in host else host}:{parts.port}"

    async def _restore(self) -> None:
        try:
            stored = json.loads(await self._disk.run(self._path.read_bytes))
            self._pager.restore(monotonic(), time() - monotonic(), stored)
        except FileNotFoundError:
            return
        except Exception as error:
            # Without it people are told again, which is the safe side.
            structlog.get_logger().warning(f"{FILE} is not used", reason=str(error))

    async def _store(self) -> None:
        changes, content = self._pager.changes, self._pager.stored(time() - monotonic())
        try:
            await self._disk.run(partial(_write, self._path, content))
        except (OSError, RunError) as error:
            why = getattr(error, "strerror", None) or error
            self._disk_trouble = f"cannot write {FILE}, so a restart may repeat messages: {why}"
        else:
            self._stored_changes, self._disk_trouble = changes, ""
        self._store_at = monotonic() + STORE_EVERY


def _in_words(name: str, spec: NotifySpec) -> str:
    parts = ["every priority" if spec.priority == "low" else f"{spec.priority} and above"]
    if units := ", ".join(filter(None, units_of(name, spec))):
        parts[0] += f" of {units}"
    parts += [f"after {format_duration(spec.after)}"] if spec.after else []
    parts += [f"again every {format_duration(spec.repeat)}"] if spec.repeat else []
    return ", ".join(parts)


def _deliver(url: str, title: str, body: str, kind: str) -> None:
    sender = apprise_for(url)
    _attempt.said = said = list[str]()
    logging.getLogger("apprise").addFilter(_note_warning)
    try:
        # Declared as text, a body is escaped for the services that take HTML or Markdown.
        with sender.notify(body, title, kind, body_format="text") as result:
            if result:
                return
    except Exception as error:
        said.append(str(error))
    raise RunError(cause_in("\n".join(said)))


def _note_warning(record: logging.LogRecord) -> bool:
    """Apprise warns while it handles an error, and leaves the error itself out."""
    if record.levelno >= logging.WARNING and hasattr(_attempt, "said"):
        _attempt.said.append(f"{record.getMessage()} {sys.exception() or ''}")
    return True


def _write(path: Path, content: dict[str, Any] | None) -> None:
    """With nothing open there is no file."""
    if content is None:
        path.unlink(missing_ok=True)
    else:
        replace_file(path, json.dumps(content))

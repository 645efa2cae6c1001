"""Puts on the audit trail when safe outputs do not reach a device, and when at last they do."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from scanrig.messaging.confirmation import failed_by_device, summary
from scanrig.messaging.messages import News, Update
from scanrig.messaging.mirror import Mirror


class SafetyRecord:
    """A listener of the mirror. A stop on the trail would otherwise pass for a safe plant."""

    def __init__(self, mirror: Mirror, record: Callable[..., Coroutine[Any, Any, None]]) -> None:
        self._mirror, self._record = mirror, record
        self._unsafe: set[str] = set()
        self._writing: set[asyncio.Task[None]] = set()

    def __call__(self, news: News) -> None:
        """Compare an update with what is on record."""
        if not isinstance(news, Update):
            return
        mirror, status = self._mirror, news.status
        if status.control == "running" and not status.stopped_units:
            self._unsafe.clear()
            return
        failed = failed_by_device(
            {
                name: it
                for name, it in status.unconfirmed.items()
                if status.control_of(name) != "running"
            }
        )
        for device in failed.keys() - self._unsafe:
            text = summary(failed[device], mirror.layout.tags, news.epoch, mirror.sample.time)
            self._write("unconfirmed", device, text)
        for event in news.events:
            if (event.kind, event.state) == ("output", "confirmed") and event.name in self._unsafe:
                self._write("confirmed", event.name, "the device has confirmed its outputs")
        self._unsafe = set(failed)

    def _write(self, action: str, device: str, text: str) -> None:
        task = asyncio.create_task(self._record(action, device, after=text))
        self._writing.add(task)
        task.add_done_callback(self._writing.discard)

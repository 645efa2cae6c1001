"""The latest that is known of a controller in another process."""

from collections.abc import Callable
from dataclasses import replace
from time import monotonic, time
from typing import Any

import structlog

from scanrig.core.values import GOOD, Quality, bad, plain
from scanrig.messaging.messages import Loaded, News, Sample, Update
from scanrig.messaging.status import Status
from scanrig.project.loading import Project

SILENCE = 2.5
"""Seconds without an update after which every value is bad. Updates come twice a second or more,
whatever the scan period is."""

_DOWN = bad("control is down")
_SILENT = bad("no news from control")


class Mirror:
    """Applies news, and passes it on to `listeners` in the same order."""

    sample: Sample

    def __init__(self, project: Project) -> None:
        self.listeners: list[Callable[[News], None]] = []
        self.epoch = time()
        self._heard = monotonic()
        self._load(project, 0.0)
        self.status = self._first_status.down("starting")

    @property
    def silent(self) -> bool:
        """Whether updates have stopped coming."""
        return monotonic() - self._heard > SILENCE

    @property
    def wall(self) -> float:
        """The Unix time of the last scan. In a simulation it runs at the simulation's speed."""
        return self.epoch + self.sample.time

    def apply(self, news: News) -> None:
        """Take up one message."""
        if isinstance(news, Loaded):
            self._load(news.project, self.sample.time)
            self.status = replace(
                self._first_status, control=self.status.control, trainer=self.status.trainer
            )
        elif isinstance(news, Update):
            self.epoch, self.status, self._heard = news.epoch, news.status, monotonic()
            if news.samples:
                self.sample = news.samples[-1]
        for listener in list(self.listeners):
            try:
                listener(news)
            except Exception:
                structlog.get_logger().error("listener failed", exc_info=True)

    def read(self, name: str) -> tuple[Any, Quality]:
        """A tag's value and quality, or `InputError`. A bad value is the last good one."""
        slot = self.layout.slot(name)
        quality = _SILENT if self.silent else self.sample.suspect.get(slot, GOOD)
        return self.sample.values[slot], quality

    def tag(self, name: str) -> dict[str, Any]:
        """A tag as JSON holds it: `value`, `quality` and `reason`. A bad value is None.

        A tag with states has its index in `value`, and its name in `state`.
        """
        value, quality = self.read(name)
        is_bad = quality.level == "bad"
        found: dict[str, Any] = {
            "value": None if is_bad else plain(value),
            "quality": quality.level,
            "reason": quality.reason,
        }
        if (tag := self.layout.tags[name]).states:
            found["state"] = None if is_bad else tag.shown(value)
        return found

    def down(self, reason: str, now: float) -> Update:
        """The update that says that control does not run, at a time on the scan's clock."""
        sample = Sample(now, self.sample.values, dict.fromkeys(range(len(self.names)), _DOWN))
        return Update(self.epoch, [sample], [], self.status.down(reason))

    def _load(self, project: Project, now: float) -> None:
        self.project = project
        self.layout = layout = project.layout
        self.names = list(layout.tags)
        """The tag in each slot of a sample: the project's, then the built-in ones."""
        self._first_status = Status(
            control="running",
            blocks={name: block.first_settings for name, block in layout.blocks.items()},
            alarms={},
            interlocks={},
            forces={},
            manual=layout.first_manual,
            holds={},
        )
        suspect = dict.fromkeys(range(len(self.names)), _DOWN)
        self.sample = Sample(now, list(layout.first_values), suspect)

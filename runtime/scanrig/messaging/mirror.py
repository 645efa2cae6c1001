"""The latest that is known of a controller in another process."""

import gc
from collections.abc import Callable
from dataclasses import replace
from time import monotonic, time
from typing import Any

import structlog

from scanrig.core.values import GOOD, Quality, bad, plain, uncertain
from scanrig.messaging.confirmation import in_words
from scanrig.messaging.messages import Loaded, News, Sample, Update
from scanrig.messaging.status import Status, Unconfirmed
from scanrig.project.loading import Project

SILENCE = 2.5
"""Seconds without an update after which every value is bad. Updates come twice a second or more,
whatever the scan period is."""

# Python looks for cyclic garbage after a fixed number of new objects, and now and then goes through
# all of them. Both grow with the project, so left alone its cost would grow with the square.
# A keyframe has about four objects for each tag, and no cycle. The few that are held at a time must
# not set off a collection, since a command would wait for it.
_COLLECT_AFTER, _COLLECT_AFTER_PER_TAG = 700, 12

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
        self.status = self._all_awaited(self._first_status.down("starting"))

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
            before, tags = self.status, self.layout.tags
            unconfirmed = {name: it for name, it in before.unconfirmed.items() if name in tags}
            self.status = replace(
                self._first_status,
                control=before.control,
                trainer=before.trainer,
                unconfirmed=unconfirmed,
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
        if quality is GOOD and name in self.status.unconfirmed:
            quality = self.doubt(name)
        return self.sample.values[slot], quality

    def doubt(self, name: str) -> Quality:
        """The quality of an output that its device has not confirmed."""
        output = self.status.unconfirmed[name]
        if output["pending"]:
            return uncertain(f"waiting for {output['device']} to confirm")
        return uncertain(in_words(output, self.layout.tags[name], self.epoch, self.sample.time))

    def present_status(self) -> Status:
        """The status to show. Once updates have stopped, control counts as down."""
        if not self.silent:
            return self.status
        down = self.status.control == "down"
        return self._all_awaited(self.status if down else self.status.down(_SILENT.reason))

    def unconfirmed(self) -> dict[str, dict[str, Any]]:
        """The outputs that are not confirmed, as the command line gets them: in Unix time."""
        tags, epoch, now = self.layout.tags, self.epoch, self.sample.time
        return {
            name: {**it, "since": epoch + it["since"], "text": in_words(it, tags[name], epoch, now)}
            for name, it in self.present_status().unconfirmed.items()
        }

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
        tag = self.layout.tags[name]
        if tag.whole and not is_bad:
            found["value"] = int(value)
        if tag.states:
            found["state"] = None if is_bad else tag.shown(value)
        return found

    def down(self, reason: str, now: float) -> Update:
        """The update that says that control does not run, at a time on the scan's clock."""
        sample = Sample(now, self.sample.values, dict.fromkeys(range(len(self.names)), _DOWN))
        return Update(self.epoch, [sample], [], self.status.down(reason))

    def _all_awaited(self, status: Status) -> Status:
        """The status of a time in which there is no word of any output."""
        awaited = {
            name: Unconfirmed(
                device=device, reason=status.reason, pending=True, since=self.sample.time, last=None
            )
            for name, tag in self.layout.tags.items()
            if (device := tag.output)
        }
        return replace(status, unconfirmed={**awaited, **status.unconfirmed})

    def _load(self, project: Project, now: float) -> None:
        self.project = project
        self.layout = layout = project.layout
        gc.set_threshold(_COLLECT_AFTER + _COLLECT_AFTER_PER_TAG * len(layout.tags))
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

"""Follows one batch through a run's news, and gathers what its record is still to get."""

import shutil
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from scanrig.core.errors import InputError, RunError
from scanrig.core.image import Event
from scanrig.core.schema.history import HistorySpec
from scanrig.messaging.messages import Loaded, Rewound, Sample, Update
from scanrig.messaging.mirror import Mirror
from scanrig.records.batches import record
from scanrig.records.batches.record import SAME_TIME, BatchSummary, RecordEntry, drawn_within
from scanrig.records.batches.starting import concerns, describe_project, totals_of
from scanrig.records.historian import Historian
from scanrig.records.history import History
from scanrig.records.store import LONGEST_TEXT, stored_events
from scanrig.records.writer import HistoryWriter

VALUES_PAUSE = 5.0
"""Seconds between two writes of values. Every running batch wears the disk by them."""
MOST_WAITING = 50_000
"""Entries that may wait for a failing disk. Of more, only the number is kept."""
ACTIVE = ("running", "held")

_FOR_EVER = HistorySpec().model_copy(update={"retention": np.inf, "max_size": np.inf})
# A status may be a scan ahead of the events. After so many seconds they are not coming.
_EVENTS_LAG = 2.0


class BatchFollower:
    """It belongs to the event loop, but for `write` and `remove`, which are for the disk's thread.

    Events tell how a batch goes on. Where they may have been lost, control's status decides.
    """

    def __init__(
        self, mirror: Mirror, folder: Path, simulated: bool, summary: BatchSummary
    ) -> None:
        self.folder, self.summary = folder, summary
        self.waiting: list[RecordEntry] = []
        self.historian: Historian | None = None
        self.is_void = False
        """It never started, or a backtrack has undone its start. Its record is to go."""
        self.is_asked_for = False
        """Its start is on the way to control."""
        self.is_unsure = True
        """Events may have been missed."""
        self._mirror, self._simulated = mirror, simulated
        self._agreed = monotonic()
        self._control = "running"
        self._heard: float | None = None
        self._lost, self._last_added = 0, 0.0
        self._stored = summary.copy()
        self._keyed: dict[str, RecordEntry] | None = None
        self._described: dict[str, Any] | None = None

    @property
    def is_open(self) -> bool:
        """Whether news may still bear on it."""
        return self.summary["state"] in ("starting", *ACTIVE) and not self.is_void

    @property
    def is_behind(self) -> bool:
        """Whether the disk lacks something."""
        return bool(self.waiting) or self.summary != self._stored

    def takes_in(self, drawn: float) -> bool:
        """Whether a sample or note of this Unix time belongs to the batch."""
        return not self.is_void and drawn_within(self.summary, drawn)

    def spans(self, time: float) -> bool:
        """Whether a Unix time falls within the batch."""
        started, ended = self.summary["started"], self.summary["ended"]
        if started is None or self.is_void:
            return False
        return started - SAME_TIME <= time <= (np.inf if ended is None else ended + SAME_TIME)

    def concerns(self, name: str) -> bool:
        """Whether a tag, block, alarm or unit belongs in its record."""
        return concerns(self._mirror.layout.spec, self.summary["unit"], name)

    def add(self, time: float, kind: str, /, **fields: Any) -> None:
        """Have an entry written. One with a `key` replaces an earlier one with the same."""
        if len(self.waiting) >= MOST_WAITING and kind in ("alarm", "change"):
            self._lost += 1
            return
        if self._lost:
            lost, self._lost = self._lost, 0
            self._tell(time, "record", "gap", f"{lost} entries could not be stored in time")
        self._last_added = time if kind == "backtrack" else max(time, self._last_added)
        self.waiting.append({"time": time, "kind": kind, **fields})

    def describe(self) -> None:
        """Put the project on record. `write` leaves out one that is there already."""
        self.add(
            self._mirror.wall, "project", **describe_project(self._mirror, self.summary["unit"])
        )

    def follow(self, update: Update) -> None:
        """Take in the news of some scans."""
        summary, is_down = self.summary, update.status.control == "down"
        was_unsure, self.is_unsure = self.is_unsure, is_down
        if was_unsure and not is_down and not self._has_own_event(update):
            self._believe_status(update)
            if self.is_open and summary["started"] is not None:
                self.describe()
        if self._simulated and not is_down:
            self._note_control(update)
        samples = self._take_events(update) if self.is_open else []
        if samples:
            self._values().add(update._replace(samples=samples))
            self._heard = update.epoch + samples[-1].time
        if self.historian and not self.is_open:
            self.historian.end_row()
        sequence = update.status.sequences.get(summary["sequence"])
        seen = sequence and (sequence["batch"], sequence["state"], sequence["step"])
        if is_down or seen == (summary["id"], summary["state"], summary["step"]):
            self._agreed = monotonic()
        elif monotonic() - self._agreed > _EVENTS_LAG:
            self.is_unsure = True

    def reload(self, news: Loaded) -> None:
        """Go on with a changed project."""
        if self.historian:
            self.historian.follow(news)
        self.describe()

    def rewind(self, news: Rewound) -> None:
        """Undo what came after a time."""
        started, ended = self.summary["started"], self.summary["ended"]
        if started is None or (ended is not None and ended <= news.wall + SAME_TIME):
            # A sample may have been entered after the end.
            if self._last_added > news.wall + SAME_TIME:
                self.add(news.wall, "backtrack")
            return
        if started > news.wall + SAME_TIME:
            self.is_void = True
            return
        self._values().follow(news)
        self.add(news.wall, "backtrack")
        # The step's own entry is on record, so the status is not to add one.
        self.summary.update({"state": "running", "ended": None, "step": None})
        self.is_unsure, self._heard, self._control = True, news.wall, ""

    def reopen(self) -> None:
        """Control has come back from a state that was stored just before the batch's end."""
        self.summary.update({"state": "running", "ended": None})
        self._tell(self._mirror.wall, "batch", "resumed", "control went on from before its end")
        self.is_unsure = True

    def end(self, time: float, state: str, text: str = "", last: Sample | None = None) -> None:
        """Close the record. `last` is the scan in which the batch ended, if that is known."""
        if last:
            layout, totals = self._mirror.layout, {}
            for name in totals_of(layout, self.summary["unit"]):
                value, doubt = last.values[layout.slot(name)], last.suspect.get(layout.slot(name))
                is_number = isinstance(value, float) and np.isfinite(value)
                totals[name] = {
                    "value": value if is_number else None,
                    "quality": f"{doubt.level}: {doubt.reason}" if doubt else "good",
                }
            self.add(time, "totals", totals=totals)
        else:
            self._tell(time, "batch", state, text)
        self.summary.update({"state": state, "ended": time})

    def write(self, summary: BatchSummary, count: int, seal: str) -> None:
        """Store the first `count` entries that wait, and how it stood then. Raises `OSError`."""
        if self._keyed is None:
            written = record.written_entries(self.folder)
            self._keyed = {it["key"]: it for it in written if "key" in it}
            self._described = next((it for it in written[::-1] if it["kind"] == "project"), None)
        taken, entries, described = self.waiting[:count], [], self._described
        for entry in taken:
            if entry["kind"] == "project":
                if described and _hashes(described) == _hashes(entry):
                    continue
                described = entry
            if "key" not in entry or self._keyed.get(entry["key"]) != entry:
                entries.append(entry)
        is_due = bool(entries) or summary != self._stored
        is_lost = summary["started"] is not None and not (self.folder / record.FILE).exists()
        if is_lost and self._stored["ended"] is None:
            why = "the record was moved or deleted while the batch ran, and a new one has begun"
            gap = {"time": self._mirror.wall, "kind": "record", "name": "", "state": "gap"}
            entries = [gap | {"text": why}, *filter(None, [described]), *entries]
        elif is_lost:
            # Somebody has taken an old record away.
            is_due = False
        if is_due:
            record.append(self.folder, summary, seal, entries)
        self._keyed |= {it["key"]: it for it in entries if "key" in it}
        self._described, self._stored = described, summary
        del self.waiting[: len(taken)]

    def remove(self) -> None:
        """Delete the record of a batch that is void. Raises `OSError`."""
        if self.historian:
            self.historian.writer.close()
        with suppress(FileNotFoundError):
            shutil.rmtree(self.folder)

    def _note_control(self, update: Update) -> None:
        """A simulation has no event for a stop of control, so the status must tell."""
        control = update.status.control_of(self.summary["sequence"])
        if control != self._control and self.is_open:
            self._control = control
            self.add(self._mirror.wall, "control", name="control", state=control, text="")

    def _has_own_event(self, update: Update) -> bool:
        return any(it.kind == "batch" and it.text == self.summary["id"] for it in update.events)

    def _take_events(self, update: Update) -> list[Sample]:
        """Gives those of the update's samples that are of the batch."""
        summary, samples = self.summary, update.samples
        for event, stored in zip(
            update.events, stored_events(update, self._mirror.layout), strict=True
        ):
            is_own = event.kind == "batch" and event.text == summary["id"]
            if is_own and event.state == "started" and summary["started"] is None:
                summary.update({"state": "running", "started": stored.time})
                samples = self._from_the_start(event, samples)
            if summary["started"] is None or event.kind == "plant" or not self.concerns(event.name):
                continue
            fields = stored._replace(text=stored.text[:LONGEST_TEXT])._asdict()
            self.add(fields.pop("time"), fields.pop("kind"), **fields)
            if event.name == summary["sequence"] and event.kind == "step":
                summary["step"] = event.state
            if event.name == summary["sequence"] and event.state in ACTIVE:
                summary["state"] = event.state if event.kind == "sequence" else summary["state"]
            if is_own and event.state != "started":
                samples = [it for it in samples if it.time <= event.time]
                self.end(
                    stored.time, event.state, last=samples[-1] if samples else self._mirror.sample
                )
                break
        return [] if summary["started"] is None else samples

    def _from_the_start(self, start: Event, samples: list[Sample]) -> list[Sample]:
        """A total's tag shows the last batch's sum until its block has run."""
        layout = self._mirror.layout
        slots = [layout.slot(name) for name in totals_of(layout, self.summary["unit"])]
        later = [it for it in samples if it.time > start.time]
        if not (at_start := [it for it in samples if it.time == start.time]):
            return later
        values = at_start[-1].values.copy()
        for slot in slots:
            values[slot] = values[slot] * 0
        return [at_start[-1]._replace(values=values), *later]

    def _believe_status(self, update: Update) -> None:
        summary, now = self.summary, self._mirror.wall
        sequence = update.status.sequences.get(summary["sequence"])
        if not sequence or sequence["batch"] != summary["id"]:
            if summary["started"] is None:
                self.is_void = not self.is_asked_for
            else:
                why = f"{summary['sequence']} no longer runs it, as after a cold start"
                self.end(self.last_known(), "interrupted", why)
            return
        if summary["started"] is None:
            running = update.status.batches.get(summary["unit"])
            summary["started"] = started = update.epoch + running["since"] if running else now
            self._tell(started, "batch", "started", summary["id"])
            summary["step"] = ""
        announced = any(it[1:3] == ("step", summary["sequence"]) for it in update.events)
        if sequence["step"] and summary["step"] not in (None, sequence["step"]) and not announced:
            began = max(summary["started"] or 0.0, self.last_known())
            self._tell(began, "step", sequence["step"], "its exact start was not recorded")
        summary["step"] = sequence["step"]
        if sequence["state"] in ACTIVE:
            summary["state"] = sequence["state"]
        else:
            self.end(self.last_known(), sequence["state"], "its exact end was not recorded")

    def last_known(self) -> float:
        """The last Unix time at which the batch is known to have run."""
        times = [self.summary["started"], self._heard]
        if self._heard is None:
            with suppress(InputError, RunError, OSError):
                times += [it["time"] for it in record.written_entries(self.folder) if "state" in it]
                times.append(History(self.folder).end())
        return max(filter(None, times), default=self._mirror.wall)

    def _tell(self, time: float, kind: str, state: str, text: str) -> None:
        self.add(time, kind, name=self.summary["sequence"], state=state, text=text, priority=None)

    def _values(self) -> Historian:
        if self.historian is None:
            writer = HistoryWriter(self.folder, _FOR_EVER, VALUES_PAUSE)
            self.historian = Historian(self._mirror, writer, self._simulated, self.concerns)
        return self.historian


def _hashes(project: RecordEntry) -> list[Any]:
    return [project.get(key) for key in ("sha256", "files", "scanrig")]

"""A batch's record on disk: a folder with `record.jsonl`, and a history of its own.

`record.jsonl` is a chain, like the audit trail, so it only grows and a power cut can cost no more
than the line that was being written. Each line has some `entries`, and under `batch` how the batch
stood after them, so that a list of batches reads only last lines.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

from scanrig.core.errors import InputError, RunError, unknown
from scanrig.records import chain
from scanrig.records.history import History
from scanrig.records.locking import sync_folder

FOLDER, FILE = "batches", "record.jsonl"
LONGEST_ID = 64
SAME_TIME = 1e-5
"""Seconds. A time comes back as a sum whose last bits may differ."""

_ID = re.compile(rf"[A-Za-z0-9]([A-Za-z0-9._-]{{0,{LONGEST_ID - 2}}}[A-Za-z0-9_-])?")

RecordEntry: TypeAlias = dict[str, Any]
"""One thing on record, with a Unix `time` and a `kind`. See docs/reference/formats.md."""


class BatchSummary(TypedDict):
    """How a batch stands: an item of `batch list --json`."""

    id: str
    unit: str
    recipe: str
    sequence: str
    state: str
    """The sequence's state; "starting" until control has taken the start; "interrupted" if the
    sequence lost it; "unreadable" if the record is."""
    started: float | None
    ended: float | None
    step: str | None
    """The active step, or the one in which it ended."""


def check_id(batch: str) -> str:
    """Give back an id that can name a folder on any system, or raise `InputError`."""
    if not _ID.fullmatch(batch):
        raise InputError(
            f"{batch!r:.80} cannot be a batch's id; use up to {LONGEST_ID} letters from A to Z, "
            'digits, "-", "_" and ".", begin with a letter or digit, like EC-0412'
        )
    return batch


def folder_of(state: Path, batch: str) -> Path:
    """Where a batch's record is, within a state folder."""
    return state / FOLDER / check_id(batch)


def append(folder: Path, summary: BatchSummary, seal: str, entries: Sequence[RecordEntry]) -> None:
    """Add a line with the audit trail's `seal`, and wait for the disk. Raises `OSError`."""
    is_new = not folder.exists()
    folder.parent.mkdir(mode=0o700, exist_ok=True)
    line = {"batch": summary, "seal": seal, "entries": entries}
    chain.append(folder / FILE, line, new_entry=True)
    if is_new:
        sync_folder(folder.parent)
        sync_folder(folder.parent.parent)


def list_batches(state: Path) -> list[BatchSummary]:
    """Every batch of a state folder, the oldest first. One damaged record hides no other."""
    found = []
    for path in (state / FOLDER).glob(f"*/{FILE}"):
        unreadable = BatchSummary(
            id=path.parent.name,
            unit="",
            recipe="",
            sequence="",
            state="unreadable",
            started=None,
            ended=None,
            step=None,
        )
        try:
            if last := next(_lines(path), None):
                found.append(last["batch"] | {"id": path.parent.name})
            elif b"\n" in path.read_bytes():
                # With no whole line, the power failed during the first write.
                found.append(unreadable)
        except (OSError, InputError):
            found.append(unreadable)
    return sorted(found, key=lambda it: (it["started"] or 0.0, it["id"]))


def written_entries(folder: Path) -> list[RecordEntry]:
    """All entries as they were added, with those that a later one replaced. Raises `OSError`."""
    return [entry for line in reversed(list(_lines(folder / FILE))) for entry in line["entries"]]


@dataclass(frozen=True)
class BatchRecord:
    """One batch, as far as it is on the disk."""

    folder: Path
    summary: BatchSummary
    seal: str
    """The audit trail's, when the last line was written."""
    entries: list[RecordEntry]
    """In the order of recording, without what a backtrack undid or a later entry replaced."""

    @classmethod
    def read(cls, state: Path, batch: str) -> "BatchRecord":
        """Raises `InputError` if there is no such batch, and `RunError` if it cannot be read."""
        folder = folder_of(state, batch)
        if not (folder / FILE).exists():
            known = [it["id"] for it in list_batches(state)]
            fix = "" if known else "; there is none here, so give the --state that it ran with"
            raise InputError(f"{state}: {unknown('batch', batch, known)}{fix}")
        with _reading(folder):
            lines = list(_lines(folder / FILE))[::-1]
        if not lines:
            raise RunError(f"{folder / FILE}: no line of it can be read; restore it from a backup")
        if lines[-1]["batch"]["started"] is None:
            raise InputError(f"the batch {batch} has not started")
        happened: list[RecordEntry] = []
        for entry in (it for line in lines for it in line["entries"]):
            if entry["kind"] == "backtrack":
                happened = [it for it in happened if it["time"] <= entry["time"] + SAME_TIME]
            else:
                happened.append(entry)
        standing = {it.get("key", place): it for place, it in enumerate(happened)}
        return cls(folder, lines[-1]["batch"], lines[-1]["seal"], list(standing.values()))

    @property
    def values(self) -> History:
        """Its unit's values from its start to its end."""
        return History(self.folder)

    def span(self) -> tuple[float, float]:
        """Its start, and its end or else the last time of which anything is known."""
        start, end = self.summary["started"] or 0.0, self.summary["ended"]
        if end is None:
            end = max([self.values.end() or start, *(it["time"] for it in self.events())])
        return start, max(start, end)

    def of_kind(self, *kinds: str) -> list[RecordEntry]:
        """Some of the entries."""
        return [it for it in self.entries if it["kind"] in kinds]

    def logged(self, kind: str) -> list[RecordEntry]:
        """The logbook's entries of a kind, in the order of the times that they are about."""
        return sorted((it for it in self.of_kind(kind) if "at" in it), key=lambda it: it["at"])

    def last(self, kind: str) -> RecordEntry:
        """The last entry of a kind, or an empty one."""
        return next(reversed(self.of_kind(kind)), {})

    def events(self) -> list[RecordEntry]:
        """The entries that are events of the run, as the history's log has them too."""
        return [it for it in self.entries if "state" in it]

    def steps(self) -> list[tuple[str, float, float]]:
        """Each visit to a step of its sequence: the step, its start and its end."""
        sequence = self.summary["sequence"]
        begun = [it for it in self.of_kind("step") if it["name"] == sequence]
        ends = [*(it["time"] for it in begun[1:]), self.span()[1]]
        return [(it["state"], it["time"], end) for it, end in zip(begun, ends, strict=False)]

    def check(self) -> chain.ChainCheck:
        """Whether every line is as it was written."""
        with _reading(self.folder):
            return chain.verify(self.folder / FILE)


def _lines(path: Path) -> Iterator[dict[str, Any]]:
    """The lines that can be read, the newest first."""
    for link in chain.newest_first(path):
        with suppress(KeyError, TypeError, AttributeError):
            line = link.fields()
            is_whole = line["batch"].keys() >= BatchSummary.__required_keys__
            if is_whole and all(it["kind"] and it["time"] >= 0 for it in line["entries"]):
                yield line


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"{folder / FILE}: cannot read it: {error.strerror}") from None


def drawn_within(summary: BatchSummary, time: float) -> bool:
    """Whether a Unix time that somebody typed falls within a batch that has started.

    The start is shown to the second, and a sample that is dated so belongs to the batch.
    """
    started, ended = summary["started"], summary["ended"]
    if started is None:
        return False
    return int(started) <= time and (ended is None or time <= ended + SAME_TIME)

"""The logbook: laboratory samples, notes and calibrations, in a file that only grows."""

from pathlib import Path
from typing import Any, TypeAlias

from scanrig.core.errors import InputError, RunError
from scanrig.core.names import is_in
from scanrig.records import chain

FILE = "logbook.jsonl"

LogbookEntry: TypeAlias = dict[str, Any]
"""It has `number`, `kind`, `name`, `at`, `entered` and `user`, and its kind's own keys."""

_COMMON = {"kind": str, "name": str, "at": float | int, "entered": float | int, "user": str}
_OWN: dict[str, dict[str, Any]] = {
    "sample": {"value": float | int},
    "note": {"text": str},
    "calibration": {"text": str, "in_force": dict | None},
}


def add_entry(folder: Path, entry: LogbookEntry) -> int:
    """Add an entry, wait until it is on the disk, and give its number. Raises `RunError`.

    One with `corrects` replaces the sample of that number. One of the kind "rewound" strikes out
    what a simulation had entered after its `at`.
    """
    try:
        return chain.append(folder / FILE, entry, new_entry=True)
    except OSError as error:
        raise RunError(f"{folder / FILE}: cannot write it: {error.strerror}") from None
    except InputError as error:
        raise RunError(str(error)) from None


def read_logbook(folder: Path, unit: str = "") -> list[LogbookEntry]:
    """The entries of a unit, or all, in the order of their times `at`. Raises `RunError`.

    A corrected sample keeps its number, and has its earlier versions in `earlier`, oldest first.
    """
    try:
        lines = [link.fields() for link in chain.newest_first(folder / FILE)]
    except OSError as error:
        raise RunError(f"{folder / FILE}: cannot read it: {error.strerror}") from None
    standing: list[LogbookEntry] = []
    for line in reversed(lines):
        line.pop("format", None)
        if line.get("kind") == "rewound" and isinstance(line.get("at"), float | int):
            standing = [it for it in standing if it["entered"] <= line["at"]]
        elif _is_whole(line):
            standing.append(line)
    entries: dict[int, LogbookEntry] = {}
    for line in standing:
        if replaced := entries.get(line.pop("corrects", None)):
            line |= {
                "number": replaced["number"],
                "earlier": [*replaced.pop("earlier", ()), replaced],
            }
        entries[line["number"]] = line
    wanted = (it for it in entries.values() if is_in(f"{it['name']}.", unit))
    return sorted(wanted, key=lambda it: (it["at"], it["number"]))


def _is_whole(line: LogbookEntry) -> bool:
    """A line that somebody has edited must not keep the others from being read."""
    own = _OWN.get(str(line.get("kind")))
    return own is not None and all(
        key in line and isinstance(line[key], kind) for key, kind in (_COMMON | own).items()
    )

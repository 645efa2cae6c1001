"""The audit trail: who changed what, when, from what and to what."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from hashlib import sha256
from itertools import islice
from pathlib import Path
from typing import Any, Literal, TypedDict

from pydantic import BaseModel

from scanrig.core.errors import InputError, RunError
from scanrig.messaging.messages import Actor
from scanrig.records import chain

FILE = "audit.jsonl"
LONGEST_VALUE = 65536
"""Characters of JSON. Of a longer value, the beginning and a hash are kept."""
DEEPEST = 16


class Entry(TypedDict):
    """One thing that was asked for, as JSON holds it."""

    number: int
    time: float
    """Unix time."""
    user: str
    role: str
    via: str
    action: str
    target: str
    asked: Any
    outcome: Literal["done", "refused", "unknown"]
    """Unknown when the run ended between the request and its result."""
    before: Any
    after: Any
    refusal: str | None


class AuditTrail:
    """Each call blocks until its line is on the disk, or raises `RunError` and leaves none.

    Any number of threads and processes may write at once.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE

    def begin(self, wall: float, actor: Actor, action: str, target: str, asked: Any) -> int:
        """Note a request before it is carried out, and give the number that `finish` takes."""
        return self._add(wall, **actor._asdict(), action=action, target=target, asked=asked)

    def finish(
        self, number: int, wall: float, before: Any, after: Any, refusal: str | None = None
    ) -> None:
        """Note what came of a request."""
        self._add(wall, finishes=number, before=before, after=after, refusal=refusal)

    def record(
        self,
        wall: float,
        actor: Actor,
        action: str,
        target: str,
        before: Any = None,
        after: Any = None,
        refusal: str | None = None,
    ) -> None:
        """Note something whose outcome is already known."""
        outcome = {"before": before, "after": after, "refusal": refusal}
        self._add(wall, **actor._asdict(), action=action, target=target, **outcome)

    def close(self) -> None:
        """End. No file is held between calls, so nothing is left to write."""

    def _add(self, wall: float, **fields: Any) -> int:
        fields = {"time": round(wall, 6)} | {key: _fit(value) for key, value in fields.items()}
        try:
            return chain.append(self._path, fields, new_entry="finishes" not in fields)
        except OSError as error:
            raise RunError(f"{self._path}: cannot write it: {error.strerror}") from None
        except InputError as error:
            raise RunError(str(error)) from None


def read_audit(
    folder: Path,
    limit: int | None = 200,
    before: int | None = None,
    start: float | None = None,
    end: float | None = None,
) -> list[Entry]:
    """The last entries, newest first. For the next page, give the last number as `before`."""
    chosen = (
        entry
        for entry in audit_entries(folder)
        if (before is None or entry["number"] < before)
        and (start is None or entry["time"] >= start)
        and (end is None or entry["time"] <= end)
    )
    return list(islice(chosen, limit))


def audit_entries(folder: Path) -> Iterator[Entry]:
    """Every entry, newest first. The file is read only as far as they are taken."""
    try:
        yield from _entries(folder / FILE)
    except OSError as error:
        raise RunError(f"{folder / FILE}: cannot read it: {error.strerror}") from None


def present_seal(folder: Path) -> str:
    """The trail's seal, without a check of what it seals. Empty if it cannot be read."""
    with suppress(OSError, InputError):
        return next((link.hash for link in chain.newest_first(folder / FILE)), "")
    return ""


def verify_audit(folder: Path, seal: str | None = None) -> chain.ChainCheck:
    """Check the whole trail, and that it still holds a seal that an earlier check gave."""
    try:
        return chain.verify(folder / FILE, seal)
    except OSError as error:
        raise RunError(f"{folder / FILE}: cannot read it: {error.strerror}") from None


def _entries(path: Path) -> Iterator[Entry]:
    outcomes: dict[int, dict[str, Any]] = {}
    for link in chain.newest_first(path):
        line = link.fields()
        if isinstance(line.get("finishes"), int):
            outcomes[line["finishes"]] = line
        elif isinstance(line.get("time"), int | float) and abs(line["time"]) < 1e11:
            result = outcomes.pop(link.number, line)
            known: Literal["refused", "done"] = "refused" if result.get("refusal") else "done"
            yield {
                "number": link.number,
                "time": line["time"],
                "user": str(line.get("user")),
                "role": str(line.get("role")),
                "via": str(line.get("via")),
                "action": str(line.get("action")),
                "target": str(line.get("target") or ""),
                "asked": line.get("asked"),
                "outcome": known if "refusal" in result else "unknown",
                "before": result.get("before"),
                "after": result.get("after"),
                "refusal": result.get("refusal"),
            }


def _fit(value: Any) -> Any:
    value = _as_json(value, DEEPEST)
    text = json.dumps(value)
    if len(text) <= LONGEST_VALUE:
        return value
    return f"{text[:1000]}… ({len(text)} characters, SHA-256 {sha256(text.encode()).hexdigest()})"


def _as_json(value: Any, depth: int) -> Any:
    """A refused request may hold anything, and it too must be recorded."""
    if isinstance(value, BaseModel):
        value = dict(value)
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, int):
        return value if value.bit_length() < 1024 else f"a number of {value.bit_length()} bits"
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if not depth:
        return "…"
    if isinstance(value, Mapping):
        return {str(key): _as_json(item, depth - 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item, depth - 1) for item in value]
    return str(value)

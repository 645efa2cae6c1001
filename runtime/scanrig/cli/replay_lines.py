"""The results of `scanrig replay`, for a terminal."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from scanrig.cli.terminal import aligned, shown

_MOST_EVENTS, _MOST_ROWS = 200, 12
_BEGINS = {
    "start": "control starts",
    "reload": "reload",
    "gap": "after a gap",
    "running": "control is running",
}
_OPEN_LOOP = (
    "This is open loop: the inputs are the plant's answer to the recorded outputs, so after the",
    "first difference they are not what these settings would have met. `scanrig simulate` closes",
    "the loop.",
)


def of_contents(result: dict[str, Any]) -> Iterator[str]:
    """The stretches and gaps, and the snapshots' times."""
    yield from _stretches(result)
    snapshots = result["snapshots"]
    yield from ("", f"{_count(len(snapshots), 'snapshot')}; --from takes these or any other time")
    yield from _table([[time] for time in snapshots], _MOST_ROWS)


def of_replay(result: dict[str, Any]) -> Iterator[str]:
    """What happened, then the verdict, then what other settings would have done."""
    yield from _stretches(result)
    if result["events"]:
        yield from ("", "Commands and events")
        yield from _events(result["events"], _MOST_EVENTS)
    if left_out := result["events_left_out"]:
        yield f"  and {left_out:,} later ones; narrow it down with --from and --to"
    yield ""
    yield from (f"note: {note}" for note in result["notes"])
    yield from _verdict(result)
    if result["comparison"]:
        yield from ("", *_comparison(result["comparison"]))


def _stretches(result: dict[str, Any]) -> Iterator[str]:
    rows = []
    for it in result["stretches"]:
        changed = f"; changed: {_some(it['changed'])}" if it["changed"] else ""
        rows.append([it["first"], it["last"], f"{it['scans']:,}", _BEGINS[it["cause"]] + changed])
    names = _some(list(dict.fromkeys(it["project"] for it in result["stretches"])))
    yield (f"{names}: " if names else "") + _count(result["scans"], "scan")
    if rows:
        yield from _table([["from", "to", "scans", "begins with"], *rows], _MOST_EVENTS)
    if gaps := result["gaps"]:
        yield from ("", "Gaps")
        rows = [[it["after"] or "the start", it["until"] or "the end", it["why"]] for it in gaps]
        yield from _table(rows, _MOST_EVENTS)


def _verdict(result: dict[str, Any]) -> Iterator[str]:
    scans = _count(result["scans"], "scan")
    checked = _count(result["snapshots_checked"], "snapshot")
    if not (mismatch := result["mismatch"]):
        yield f"Exact: the outputs of {scans} and the state at {checked} match bit for bit."
        return
    yield f"MISMATCH: first in the {mismatch['of']}, at {mismatch['time']}"
    rows = [
        [name, *map(_exactly, _first_unlike(it["recorded"], it["replayed"]))]
        for name, it in mismatch["values"].items()
    ]
    yield from _table([["", "recorded", "replayed"], *rows], _MOST_ROWS)
    yield f"{mismatch['scans']:,} of {scans} and {mismatch['snapshots']:,} of {checked} differ."


def _comparison(comparison: dict[str, Any]) -> Iterator[str]:
    if not comparison["changed"]:
        yield "The settings given are those that were recorded, so there is nothing to compare."
        return
    subject = f"With other settings ({_some(comparison['changed'])})"
    if comparison["first"]:
        yield f"{subject} the outputs first differ at {comparison['first']}"
        head = ["output", "first", "recorded", "other", "scans", "mean", "largest", "at"]
        rows = [
            [
                *(name, it["first"], *_told_apart(it["recorded"], it["other"])),
                *(f"{it['scans']:,}", shown(it["mean"]), shown(it["largest"]), it["largest_at"]),
            ]
            for name, it in comparison["outputs"].items()
        ]
        yield from _table([head, *rows], _MOST_EVENTS)
    else:
        yield f"{subject} every output would have been the same."
    for key, title in (("only_other", "with the other settings"), ("only_recorded", "as recorded")):
        if comparison[key]:
            yield from ("", f"Only {title}", *_events(comparison[key], _MOST_ROWS))
    yield from ("", *_OPEN_LOOP)


def _events(events: Sequence[dict[str, Any]], most: int) -> Iterator[str]:
    def cells(event: dict[str, Any]) -> list[str]:
        kind, name, state = event["kind"], event["name"], event["state"]
        if kind == "command":
            return [event["time"], kind, f"{state} {name}", event["text"]]
        state = "raised" if state == "unacknowledged" else state
        return [event["time"], kind, f"{name} {state}", event["text"]]

    return _table(list(map(cells, events)), most)


def _table(rows: Sequence[Sequence[str]], most: int) -> Iterator[str]:
    """Of a long one, both ends."""
    if len(rows) <= most + 1:
        yield from aligned(rows)
        return
    lines = list(aligned([*rows[: most // 2], *rows[-most // 2 :]]))
    yield from lines[: most // 2]
    yield f"  … {len(rows) - most:,} more; --json has them all"
    yield from lines[most // 2 :]


def _first_unlike(one: Any, other: Any) -> tuple[Any, Any]:
    """Of two long lists, the first items that differ."""
    if isinstance(one, list) and isinstance(other, list) and len(one) == len(other) > 4:
        for at, pair in enumerate(zip(one, other, strict=True)):
            if repr(pair[0]) != repr(pair[1]):
                return {at: pair[0]}, {at: pair[1]}
    return one, other


def _exactly(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 80 else text[:80] + "…"


def _told_apart(one: Any, other: Any) -> tuple[str, str]:
    show = _exactly if shown(one) == shown(other) else shown
    return show(one), show(other)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"

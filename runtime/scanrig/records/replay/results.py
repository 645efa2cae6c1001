"""A replay's result as the data that `--json` prints. Times are ISO 8601, in UTC."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from scanrig.records.history import timestamp
from scanrig.records.recording.reader import Loss
from scanrig.records.replay.comparison import Comparison
from scanrig.records.replay.contents import Contents
from scanrig.records.replay.findings import Diary, Stretch
from scanrig.records.replay.player import Player
from scanrig.records.replay.setups import Setups

FORMAT = 1


def of_contents(contents: Contents) -> dict[str, Any]:
    """What `--list` found."""
    snapshots = list(map(timestamp, contents.snapshots))
    return _outline(contents.stretches, contents.losses) | {"snapshots": snapshots}


def of_replay(player: Player, setups: Setups) -> dict[str, Any]:
    """What a player found, once it has played."""
    findings, mismatch = player.findings, None
    if first := findings.mismatch:
        mismatch = {
            "time": timestamp(first.time),
            "of": first.of,
            "values": {
                name: {"recorded": _finite(recorded), "replayed": _finite(replayed)}
                for name, (recorded, replayed) in first.values.items()
            },
            "scans": findings.wrong_scans,
            "snapshots": findings.wrong_snapshots,
        }
    return _outline(findings.stretches, findings.losses) | {
        "exact": mismatch is None,
        "snapshots_checked": findings.snapshots,
        "mismatch": mismatch,
        "events": _events(findings.diary),
        "events_left_out": findings.diary.count - len(findings.diary.entries),
        "comparison": player.comparison and _compared(player.comparison, setups, findings.scans),
        "notes": list(setups.notes),
    }


def _outline(stretches: Sequence[Stretch], losses: Sequence[Loss]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "scans": sum(stretch.scans for stretch in stretches),
        "stretches": [
            asdict(it) | {"first": timestamp(it.first), "last": timestamp(it.last)}
            for it in stretches
        ],
        "gaps": [
            {"after": after and timestamp(after), "until": until and timestamp(until), "why": why}
            for after, until, why in losses
        ],
    }


def _compared(comparison: Comparison, setups: Setups, scans: int) -> dict[str, Any]:
    outputs = {
        name: {
            "first": timestamp(it.first),
            "recorded": it.recorded,
            "other": it.other,
            "scans": it.scans,
            "largest": _finite(it.largest),
            "largest_at": timestamp(it.largest_at),
            "mean": _finite(it.total / scans),
        }
        for name, it in comparison.outputs.items()
    }
    return {
        "open_loop": True,
        "changed": list(setups.changed),
        "first": next((it["first"] for it in outputs.values()), None),
        "outputs": outputs,
        "only_other": _events(comparison.only_other),
        "only_recorded": _events(comparison.only_recorded),
    }


def _events(diary: Diary) -> list[dict[str, Any]]:
    return [it._asdict() | {"time": timestamp(it.time)} for it in diary.entries]


def _finite(item: Any) -> Any:
    """JSON has no NaN and no infinity, so they are spelt out."""
    if isinstance(item, dict):
        return {key: _finite(inner) for key, inner in item.items()}
    if isinstance(item, list):
        return list(map(_finite, item))
    return str(item) if isinstance(item, float) and not math.isfinite(item) else item

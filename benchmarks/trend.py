"""The historian: a trend over thirty days, and how fast scans are taken in.

The peer is the usual SQLite table with one row for each value.
"""

import json
import sqlite3
import tempfile
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.report import compare, interleave, verdict
from scanrig.core.schema.history import HistorySpec
from scanrig.core.schema.tags import TagSpec
from scanrig.messaging.messages import Sample
from scanrig.records.condenser import Condenser
from scanrig.records.history import History
from scanrig.records.store import Store
from scanrig.records.strips import Strip

EPOCH = 1_800_000_000.0
DAY = 86400
DAYS = 30
NAMES = [f"tag{number}" for number in range(8)]
POINTS = 1920
SPIKE_AT, SPIKE = 29 * DAY + 85_000, 99.0
PEER_TABLE = (
    "CREATE TABLE v (tag INT, time REAL, value REAL, PRIMARY KEY (tag, time)) WITHOUT ROWID"
)


def fill(folder: Path, peer: sqlite3.Connection) -> None:
    """Noisy float32 measurements. The peer gets the first tag only, to save minutes."""
    random = np.random.default_rng(0)
    with closing(Store(folder)) as store, peer:
        for start in range(0, DAYS * DAY, DAY):
            seconds = np.arange(start, start + DAY)
            values = random.normal(37, 0.05, (DAY, len(NAMES))).astype(np.float32).astype(float)
            values[seconds == SPIKE_AT] = SPIKE
            numbers, times = np.repeat(values[..., np.newaxis], 3, axis=2), EPOCH + seconds
            codes = np.zeros(values.shape, np.uint16)
            strip = Strip(NAMES, EPOCH + max(start - 1, 0), times, numbers, codes, [""])
            store.write([strip], HistorySpec())
            rows = zip(times.tolist(), values[:, 0].tolist(), strict=True)
            peer.executemany("INSERT INTO v VALUES (0, ?, ?)", rows)


def trend(folder: Path, names: list[str], seconds: float) -> dict[str, float]:
    """Open the file, read the last so many seconds, and encode them as the page gets them."""
    began, end = time.perf_counter(), EPOCH + DAYS * DAY
    found = History(folder).trend(names, end - seconds, end, POINTS)
    json.dumps(found)
    took = time.perf_counter() - began
    return {"s": took, "peak": min(max(curve["max"]) for curve in found["tags"].values())}


def peer_trend(peer: sqlite3.Connection) -> dict[str, float]:
    began = time.perf_counter()
    query = "SELECT min(value), max(value) FROM v WHERE tag = 0 GROUP BY CAST(time / ? AS INT)"
    json.dumps(peer.execute(query, (DAYS * DAY / POINTS,)).fetchall())
    return {"s": time.perf_counter() - began}


def intake(tags: int, period: float, speed: float, seconds: int) -> float:
    """The share of a core for so many seconds of real time, with ten updates in each."""
    spec, cpu, scans = HistorySpec(), 0.0, round(speed / period / 10)
    condenser = Condenser({f"tag{at}": TagSpec() for at in range(tags)}, spec, period, 600)
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder, closing(Store(Path(folder))) as store:
        for second in range(seconds):
            values = random.normal(size=(10 * scans, tags)).tolist()
            samples = [Sample(second * speed + at * period, it, {}) for at, it in enumerate(values)]
            began, rows = time.process_time(), []
            for start in range(0, len(samples), scans):
                rows += condenser.add(EPOCH, samples[start : start + scans])
            store.write(rows, spec)
            cpu += time.process_time() - began
    return cpu / seconds


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with closing(sqlite3.connect(folder / "peer.sqlite")) as peer:
            peer.execute(PEER_TABLE)
            fill(folder, peer)
            ours, theirs = interleave(
                partial(trend, folder, NAMES[:1], DAYS * DAY), partial(peer_trend, peer)
            )
        compare(
            "trend, 30 days of one tag, against a row per value", ours["s"], theirs["s"], "s", 0.1
        )
        # 22 hours is the longest span of which every block is unpacked, and so the slowest.
        for label, seconds in (("30 days", DAYS * DAY), ("5 days", 5 * DAY), ("22 hours", 79_200)):
            (found,) = interleave(partial(trend, folder, NAMES, seconds))
            kept = found["peak"] == SPIKE
            figure = f"{found['s']:.3f} s, spikes {'kept' if kept else 'LOST'}"
            verdict(f"trend, {label} of 8 tags at 1 s", figure, "< 1 s", kept and found["s"] < 1)
        size, peer_size = (
            (folder / file).stat().st_size / (DAYS * DAY)
            for file in ("history.sqlite", "peer.sqlite")
        )
        compare("history on disk, against a row per value", size / len(NAMES), peer_size, "B", 0.25)
    for label, share in (
        ("1,000 noisy tags at 10 ms", intake(1000, 0.01, 1, 260)),
        ("50 noisy tags at 100 ms and 1000×", intake(50, 0.1, 1000, 10)),
    ):
        verdict(f"historian, {label}", f"{share:.1%} of a core", "< 25 %", share < 0.25)


if __name__ == "__main__":
    main()

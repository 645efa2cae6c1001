"""What recording costs the supervisor, against unpickling the same reports, which it must do."""

import gc
import pickle
import random
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.report import compare, interleave, verdict
from scanrig.core import snapshots
from scanrig.core.scan import scan
from scanrig.core.values import GOOD, Reading
from scanrig.messaging.journal import Keyframe, ScanRecord
from scanrig.project.documents import Layers
from scanrig.project.loading import Project
from scanrig.records.recording.reader import Recording, Window
from scanrig.records.recording.writer import RecordingWriter
from scanrig.records.replay.player import Player
from scanrig.records.replay.setups import Setups

SECONDS, REPORTS = 5, 25
REPLAY_SPEED = 10
CASES = {"1,000 inputs at 10 ms": (1000, 0.01), "10 inputs at 1 ms": (10, 0.001)}


def _project(inputs: int, period: float) -> Project:
    """Every tenth input has a PID loop."""
    tags, blocks = {"sp": {"initial": 50.0}}, {}
    for at in range(inputs):
        tags[f"in{at}"] = {"input": "io", "register": str(30001 + 2 * at), "type": "float32"}
    for at in range(0, inputs, 10):
        register = str(40001 + at)
        tags[f"out{at}"] = {"output": "io", "register": register, "type": "float32", "safe": 0}
        wiring = {"inputs": {"pv": f"in{at}", "sp": "sp"}, "outputs": {"out": f"out{at}"}}
        blocks[f"loop{at}"] = {"type": "pid", "params": {"kp": 1, "ti": 10}, **wiring}
    document = {"format": 1, "name": "bench", "tasks": {"control": {"period": period}}}
    document |= {"devices": {"io": {"url": "modbus://127.0.0.1"}}, "tags": tags, "blocks": blocks}
    return Project(Path("bench.toml"), Layers("bench.toml", document))


def _reports(project: Project) -> list[bytes]:
    """The worst case: every input is noisy, so each is new in every scan."""
    program, period, chance = project.new_program(), project.spec.period, random.Random(0)
    names = [name for name, tag in project.spec.tags.items() if tag.input]
    each = round(SECONDS / period / REPORTS)
    reports, journal = [], [Keyframe("start", snapshots.take(program), 0.0, 0.0, 0.0)]
    for index in range(each * REPORTS):
        now = index * period
        readings = [Reading(n, float(np.float32(chance.gauss(50, 1))), GOOD, now) for n in names]
        outputs = scan(program, now, ("control",), readings).outputs
        journal.append(ScanRecord(now, ("control",), readings, (), outputs))
        if not (index + 1) % (2 * each):
            journal.append(Keyframe("periodic", snapshots.take(program), now, now, 0.0))
        if not (index + 1) % each:
            reports.append(pickle.dumps(journal))
            journal = []
    return reports


def _measure(project: Project, reports: list[bytes]) -> dict[str, float]:
    figures = {"unpickle": 0.0, "record": 0.0}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        writer = RecordingWriter(folder)
        for number, report in enumerate(reports):
            began = time.process_time()
            journal = pickle.loads(report)
            loaded = time.process_time()
            writer.add(project, 0.0, journal)
            if number % 3 == 2:
                writer.flush()
            figures["unpickle"] += loaded - began
            figures["record"] += time.process_time() - loaded
        writer.close()
        figures["bytes"] = sum(path.stat().st_size for path in folder.rglob("*.rec"))
        began = time.process_time()
        player = Player(Recording(folder), Setups(folder), Window())
        figures["scans"] = sum(1 for _ in player.play())
        figures["replay"] = time.process_time() - began
        assert not player.findings.mismatch
    return figures


def main() -> None:
    """Print the share of a core that recording takes, its size, and the speed of a replay."""
    for name, (inputs, period) in CASES.items():
        project = _project(inputs, period)
        reports = _reports(project)
        gc.freeze()
        (it,) = interleave(partial(_measure, project, reports))
        record, unpickle = (100 * it[key] / SECONDS for key in ("record", "unpickle"))
        compare(f"Recording {name}, against unpickling", record, unpickle, "% CPU", 1.5)
        plain = 8 * it["scans"] * (1 + 2 * inputs + inputs // 10)
        compare("  its size, against plain float64", it["bytes"] / 1e6, plain / 1e6, "MB", 0.5)
        speed = SECONDS / it["replay"]
        figure, target = f"{speed:.3g}× as fast", f"≥ {REPLAY_SPEED}×"
        verdict("  its replay, against real time", figure, target, speed >= REPLAY_SPEED)


if __name__ == "__main__":
    main()

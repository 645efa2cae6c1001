import errno
import math
import os
import random
import struct
from pathlib import Path

import numpy as np
import pytest

from scanrig.core import commands
from scanrig.core.errors import InputError
from scanrig.core.values import GOOD, Reading, bad, uncertain
from scanrig.messaging.journal import ScanRecord
from scanrig.records.recording import frames, writer
from scanrig.records.recording.head import Head
from scanrig.records.recording.reader import Recording
from scanrig.records.recording.scans import Batch, unpack
from tests.records.replay.recordings import Tape, causes, replayed, segments

SAMPLE = Path(__file__).parents[1] / "formats" / "recording-1.rec"
COOLING = commands.Set(name="setpoint", value=35)


def bits(item):
    if isinstance(item, np.ndarray):
        return "vector", item.tobytes()
    if isinstance(item, dict):
        return bits(list(item.items()))
    if isinstance(item, list | tuple):
        return [bits(inner) for inner in item]
    return struct.pack("d", item) if type(item) is float else repr(item)


def test_a_frame_gives_back_every_bit_type_quality_and_command():
    head = Head(
        path="", document={}, files={}, software={}, inputs=list("abvw"), outputs=list("xyz")
    )
    (odd_nan,) = struct.unpack("<d", bytes.fromhex("efbeadde0000f8ff"))
    numbers = [odd_nan, math.nan, -0.0, math.inf, 5e-324, 0.1, -1.7976931348623157e308]
    given = [
        commands.Set(name="p", value=[1, 2.5, math.nan]),
        commands.Force(name="a", value=True, duration=0.1 + 0.2),
        commands.Signal(name="s", active=True, detail="line\nbreak, °C"),
        commands.Run(do="stop"),
    ]
    chance, steps = random.Random(1), []
    for index in range(200):
        values = {
            "a": chance.choice(numbers),
            "b": chance.choice([True, False, 0.0]),
            "v": np.array(chance.choices(numbers, k=3)),
            "w": np.array([chance.random()]),
        }
        readings = [
            Reading(name, values[name], chance.choice([GOOD, bad("x"), uncertain("é")]), index / 7)
            for name in chance.sample("abvw", chance.randrange(5))
        ]
        outputs = {"x": values["v"], "y": index % 2 == 0, "z": chance.choice(numbers)}
        due = ("fast", "slow")[: index % 3]
        steps.append(ScanRecord(index / 3, due, readings, given[: index % 5], outputs))
    batch = Batch(head, 1e9 / 7)
    for step in steps:
        batch.add(step)
    epoch, unpacked = unpack(batch.frame(), head)
    assert bits((epoch, list(unpacked))) == bits((1e9 / 7, steps))


@pytest.fixture
def three_segments(tmp_path):
    tape = Tape(tmp_path).run(70, COOLING)
    for _ in range(2):
        tape.restart().run(70)
    tape.close()
    return segments(tmp_path)


def test_a_segment_cut_anywhere_replays_up_to_the_cut_and_the_next_goes_on(three_segments):
    path = three_segments[1]
    folder, data = path.parents[1], path.read_bytes()
    whole = [
        (end, it.scans * (it.kind == frames.SCANS)) for _, end, it in frames.whole_frames(data)
    ]
    cuts = {0, 1, *range(0, len(data), 499), *(end - less for end, _ in whole for less in (0, 1))}
    for cut in sorted(cuts - {len(data)}):
        path.write_bytes(data[:cut])
        result = replayed(folder)
        assert result["exact"]
        assert result["scans"] == 140 + sum(scans for end, scans in whole if end <= cut)
        assert [path.name in gap["why"] for gap in result["gaps"]] == [True]


def test_a_flipped_bit_anywhere_is_a_gap_and_never_a_mismatch(three_segments):
    path = three_segments[1]
    folder, data = path.parents[1], path.read_bytes()
    for at in [*range(0, 45, 3), *range(45, len(data), 211), len(data) - 1]:
        path.write_bytes(data[:at] + bytes([data[at] ^ 2]) + data[at + 1 :])
        result = replayed(folder)
        assert result["exact"]
        assert result["scans"] >= 140
        assert [path.name in gap["why"] for gap in result["gaps"]] == [True]


def test_after_a_lost_frame_the_next_snapshot_of_the_same_segment_goes_on(tmp_path):
    Tape(tmp_path).run(200, COOLING).close()
    (path,) = segments(tmp_path)
    data = path.read_bytes()
    ends = [end for _, end, _ in frames.whole_frames(data)]
    path.write_bytes(data[: ends[3]] + data[ends[4] :])
    result = replayed(tmp_path)
    assert result["exact"]
    assert [(it["cause"], it["scans"]) for it in result["stretches"]] == [
        ("start", 60),
        ("gap", 80),
    ]
    assert [gap[end][11:] for gap in result["gaps"] for end in ("after", "until")] == [
        "22:00:59.500Z",
        "22:01:59.500Z",
    ]
    assert replayed(tmp_path, start=130)["gaps"] == []


def test_a_missing_segment_is_a_gap_and_each_other_stands_alone(three_segments):
    folder = three_segments[0].parents[1]
    three_segments[1].unlink()
    assert "is missing" in replayed(folder)["gaps"][0]["why"]
    three_segments[0].unlink()
    result = replayed(folder)
    assert (result["exact"], result["scans"], result["gaps"]) == (True, 70, [])


def test_the_ring_stays_within_its_size_and_its_segments_join_without_a_break(tmp_path):
    tape, sizes = Tape(tmp_path, "plug-flow-zd", 'recording.max_size="1MB"'), []
    while segments(tmp_path)[0].name == frames.segment_name(1) if sizes else True:
        tape.run(400)
        sizes.append(sum(path.stat().st_size for path in segments(tmp_path)))
    tape.close()
    assert 900_000 < max(sizes) <= 1_000_000
    result = replayed(tmp_path)
    assert (result["exact"], result["gaps"], causes(result)) == (True, [], ["running"])
    assert len(tape.steps) / 2 < result["scans"] < len(tape.steps)


def test_a_full_disk_leaves_a_gap_that_says_why(tmp_path, monkeypatch):
    tape, write = Tape(tmp_path).run(200, COOLING), os.write

    def full(descriptor, data):
        write(descriptor, data[:50])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patched:
        patched.setattr(os, "write", full)
        tape.run(600)
    assert tape.writer.failure == "cannot write the recording: No space left on device"
    assert len(segments(tmp_path)) == 1
    tape.run(100).close()
    assert not tape.writer.failure
    result = replayed(tmp_path)
    assert result["exact"]
    assert [(it["cause"], it["scans"]) for it in result["stretches"]] == [
        ("start", 200),
        ("gap", 90),
    ]
    assert [gap["why"] for gap in result["gaps"]] == [
        "cannot write the recording: No space left on device"
    ]


def test_the_recording_goes_on_after_its_folder_is_emptied(tmp_path):
    tape = Tape(tmp_path).run(200)
    segments(tmp_path)[0].unlink()
    tape.run(300).close()
    result = replayed(tmp_path)
    assert (result["exact"], result["scans"]) == (True, 90)


def test_nothing_is_recorded_while_it_is_disabled(tmp_path):
    tape = Tape(tmp_path, "bioreactor", "recording.enabled=false").run(200)
    with pytest.raises(InputError, match="no recording here"):
        Recording(tmp_path)
    tape.reload({"recording": {"enabled": True}}).run(30).close()
    assert replayed(tmp_path)["scans"] == 30


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(writer.frames, "FORMAT", 2)
        Tape(tmp_path).run(10).close()
    with pytest.raises(InputError, match="reads format 1, not 2; upgrade scanrig"):
        Recording(tmp_path)


def test_the_sample_of_format_1_replays(tmp_path):
    (tmp_path / "recording").mkdir()
    (tmp_path / "recording" / frames.segment_name(1)).write_bytes(SAMPLE.read_bytes())
    result = replayed(tmp_path)
    assert (result["exact"], result["scans"], result["snapshots_checked"]) == (True, 8, 1)
    assert ("setpoint", "set", "37 -> 40") in [
        (it["name"], it["state"], it["text"]) for it in result["events"]
    ]

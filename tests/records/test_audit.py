import json
import os
import random
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from scanrig.core.commands import Set
from scanrig.core.errors import InputError, RunError
from scanrig.messaging.messages import Actor
from scanrig.records import chain, locking
from scanrig.records.audit import AuditTrail, read_audit, verify_audit

FORMATS = Path(__file__).parents[1] / "formats"
ACTOR = Actor("shift", "operator", "web 127.0.0.1")
PRELUDE = """
import os, sys
from pathlib import Path
from scanrig.core.errors import RunError
from scanrig.messaging.messages import Actor
from scanrig.records.audit import AuditTrail
trail, actor = AuditTrail(Path(sys.argv[1])), Actor("child", "operator", "cli")
"""


def filled(folder, count=5):
    trail = AuditTrail(folder)
    for value in range(count):
        trail.record(100.0 + value, ACTOR, "set", "setpoint", value, value + 1)
    return folder / "audit.jsonl"


def test_an_entry_tells_who_changed_what_and_what_came_of_it(tmp_path):
    trail = AuditTrail(tmp_path)
    done, refused, _ = (trail.begin(10.0, ACTOR, "set", "setpoint", it) for it in (38, 99, 36))
    trail.finish(refused, 11.0, None, None, "outside the range")
    trail.finish(done, 11.0, 37, 38, None)
    third, second, first = read_audit(tmp_path)
    assert first == {
        "number": 1,
        "time": 10.0,
        **ACTOR._asdict(),
        "action": "set",
        "target": "setpoint",
        "asked": 38,
        "outcome": "done",
        "before": 37,
        "after": 38,
        "refusal": None,
    }
    assert (second["outcome"], second["refusal"]) == ("refused", "outside the range")
    assert (third["outcome"], third["asked"]) == ("unknown", 36)
    assert (tmp_path / "audit.jsonl").stat().st_mode & 0o077 == 0


def test_entries_come_in_pages(tmp_path):
    assert read_audit(tmp_path) == []
    filled(tmp_path, 200)
    assert [it["number"] for it in read_audit(tmp_path, None)] == list(range(200, 0, -1))
    assert [it["number"] for it in read_audit(tmp_path, 2, before=100)] == [99, 98]
    assert [it["time"] for it in read_audit(tmp_path, start=101, end=102)] == [102, 101]


def test_any_value_can_be_recorded(tmp_path):
    loop = []
    loop.append(loop)
    odd = [float("nan"), "a\n\0\ud800", np.arange(2.0), Set(name="x", value=1), 10**5000, loop]
    trail = AuditTrail(tmp_path)
    for value in (*odd, "x" * 10**6, "y" * 60_000, {"hash": "0" * 64}):
        trail.begin(1.0, ACTOR, "set", "x", value)
    asked = [it["asked"] for it in reversed(read_audit(tmp_path))]
    assert asked[:4] == ["nan", "a\n\0\ud800", [0, 1], {"do": "set", "name": "x", "value": 1}]
    assert len(asked[6]) < 2000 and "SHA-256" in asked[6]
    assert asked[7] == "y" * 60_000
    assert verify_audit(tmp_path)[::2] == (9, [])


def test_every_changed_byte_is_found(tmp_path):
    path = filled(tmp_path, 3)
    whole = path.read_bytes()
    for at in range(len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        assert verify_audit(tmp_path).faults, at


@pytest.mark.parametrize("order", ["1234", "0134", "02134", "011234"])
def test_a_removed_moved_or_repeated_entry_is_found_even_after_more_are_added(tmp_path, order):
    path = filled(tmp_path)
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[int(at)] for at in order))
    filled(tmp_path)
    assert "changed or moved" in verify_audit(tmp_path).faults[0]


def test_a_seal_finds_a_tail_that_was_cut_off(tmp_path):
    path = filled(tmp_path)
    seal, whole = verify_audit(tmp_path).seal, path.read_bytes()
    filled(tmp_path)
    assert not verify_audit(tmp_path, seal).faults
    path.write_bytes(b"".join(whole.splitlines(keepends=True)[:-1]))
    assert not verify_audit(tmp_path).faults
    assert "cut off" in verify_audit(tmp_path, seal).faults[0]
    path.write_bytes(b"")
    assert "emptied" in verify_audit(tmp_path).faults[0]


@pytest.mark.parametrize("padding", [b"", b"\0" * 9])
def test_a_write_torn_at_any_byte_costs_only_itself(tmp_path, padding):
    path = filled(tmp_path, 2)
    first, second = path.read_bytes().splitlines(keepends=True)
    for length in range(len(second) - 1):
        path.write_bytes(first + second[:length] + padding)
        assert verify_audit(tmp_path)[::2] == (1, [])
        assert AuditTrail(tmp_path).begin(1.0, ACTOR, "stop", "", None) == 2
        assert verify_audit(tmp_path)[::2] == (2, [])


def test_an_editors_line_ends_are_no_change(tmp_path):
    path = filled(tmp_path)
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n").rstrip())
    filled(tmp_path)
    assert verify_audit(tmp_path)[::2] == (10, [])


@pytest.mark.parametrize("damage", [b"rubbish", b"\0" * 50 + b'rest of an old line"}\n{"form'])
def test_damage_is_kept_as_evidence_and_stops_no_entry(tmp_path, damage):
    path = filled(tmp_path)
    path.write_bytes(path.read_bytes() + damage)
    filled(tmp_path)
    assert damage[:60] in path.read_bytes()
    assert len(read_audit(tmp_path)) == 10
    assert verify_audit(tmp_path).faults == ["line 6, after entry 5, is damaged"]


def test_a_line_is_on_the_disk_when_the_call_returns(tmp_path, monkeypatch):
    path, synced = filled(tmp_path), []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_size))
    filled(tmp_path, 1)
    assert synced == [path.stat().st_size]


def test_a_full_disk_refuses_and_the_same_trail_works_again_with_room(tmp_path):
    script = """
from resource import RLIMIT_FSIZE, getrlimit, setrlimit
before = getrlimit(RLIMIT_FSIZE)
setrlimit(RLIMIT_FSIZE, (1000, before[1]))
try:
    while True:
        number = trail.begin(1.0, actor, "set", "x", 1)
except RunError as error:
    print(error)
setrlimit(RLIMIT_FSIZE, before)
assert trail.begin(1.0, actor, "set", "x", 2) == number + 1
"""
    printed = subprocess.check_output([sys.executable, "-c", PRELUDE + script, tmp_path], text=True)
    assert "audit.jsonl: cannot write it: File too large" in printed
    assert read_audit(tmp_path)[0]["asked"] == 2
    assert not verify_audit(tmp_path).faults


def test_writers_killed_at_random_beside_threads_lose_no_acknowledged_entry(tmp_path):
    script = """
import itertools
for line in sys.stdin:
    if child := os.fork():
        os.waitpid(child, 0)
        os.write(1, b"dead\\n")
        continue
    for count in itertools.count():
        number = trail.begin(1.0, actor, "set", str(os.getpid()), "x" * 9000)
        trail.finish(number, 1.0, count, count + 1, None)
        os.write(1, b"%d %d\\n" % (os.getpid(), number))
"""
    command, acknowledged = [sys.executable, "-c", PRELUDE + script, tmp_path], {}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as parent, ThreadPoolExecutor(2) as threads:
        beside = []
        for _ in range(100):
            beside += [threads.submit(filled, tmp_path, 1) for _ in range(2)]
            print(file=parent.stdin, flush=True)
            line = parent.stdout.readline()
            time.sleep(random.uniform(0, 0.004))
            os.kill(int(line.split()[0]), 9)
            while line != "dead\n":
                acknowledged[int(line.split()[1])] = line.split()[0]
                line = parent.stdout.readline()
        assert all(it.result() for it in beside)
    entries = {it["number"]: it for it in read_audit(tmp_path, None)}
    assert verify_audit(tmp_path)[::2] == (len(entries), [])
    assert sum(it["user"] == "shift" for it in entries.values()) == 200
    for number, process in acknowledged.items():
        assert (entries[number]["target"], entries[number]["outcome"]) == (process, "done")


def test_a_writer_that_hangs_with_the_lock_is_not_awaited_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(chain, "locked", partial(locking.locked, patience=0.05))
    with locking.locked(tmp_path / "audit.jsonl"), pytest.raises(RunError, match="another process"):
        filled(tmp_path)


def test_format_1_opens_and_a_newer_one_is_refused(tmp_path):
    path = Path(shutil.copy(FORMATS / "audit-1.jsonl", tmp_path / "audit.jsonl"))
    assert [it["outcome"] for it in read_audit(tmp_path)] == ["unknown", "done", "done"]
    filled(tmp_path, 1)
    assert verify_audit(tmp_path)[::2] == (4, [])
    with path.open("a") as file:
        print(json.dumps({"format": 2, "other": 1}, separators=",:"), file=file)
    with pytest.raises(InputError, match="not 2; upgrade"):
        read_audit(tmp_path)
    with pytest.raises(RunError, match="not 2; upgrade"):
        filled(tmp_path)
    assert "not 2; upgrade" in verify_audit(tmp_path).faults[0]

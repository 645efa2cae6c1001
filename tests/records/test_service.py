import asyncio
import sqlite3
import subprocess
import sys
import time
from contextlib import asynccontextmanager, closing
from dataclasses import replace
from pathlib import Path

import pytest

from scanrig.core.image import Event
from scanrig.messaging.messages import Loaded, Rewound, Sample, Update
from scanrig.messaging.mirror import Mirror
from scanrig.project.loading import load
from scanrig.records import writer
from scanrig.records.history import History
from scanrig.station import history as service_module
from scanrig.station.context import Station
from scanrig.station.history import HistoryService
from tests.racks import HEAD
from tests.records.recorder import EPOCH, Recorder, sql

TABLES = """
tags.x.initial = 0
alarms.hot = { when = "x > 1e9", priority = "high" }
"""


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(writer, "PAUSE", 0.02)
    monkeypatch.setattr(service_module, "CHECK", 0.02)
    monkeypatch.setattr(service_module, "PATIENCE", 60)


class Host:
    """Plays control: sends scans, and shows the historian's alarm."""

    def __init__(self, folder):
        (folder / "project.toml").write_text(HEAD + TABLES)
        self.project = load(folder / "project.toml")
        self.mirror, self.history, self.alarm = Mirror(self.project), History(folder), None
        self.station = Station(self.mirror, folder, False, None, self._signalled)

    def scans(self, times, events=()):
        rest = self.mirror.sample.values[1:]
        samples = [Sample(float(time), [time, *rest], {}) for time in times]
        status = replace(self.mirror.status, control="running")
        self.mirror.apply(Update(EPOCH, samples, list(events), status))

    def stored(self):
        return [row[1] for row in list(self.history.rows())[1:]]

    def qualities(self):
        return self.history.trend(["x"], EPOCH, EPOCH + 1000)["tags"]["x"]["quality"]

    def _signalled(self, signal):
        assert signal.name in self.mirror.layout.alarms
        self.alarm = signal.detail if signal.active else None
        alarms = {signal.name: {"active": signal.active}}
        self.mirror.status = replace(self.mirror.status, alarms=alarms)


@asynccontextmanager
async def serving(host):
    service = HistoryService(host.station)
    await service.start()
    try:
        yield
    finally:
        await service.stop()


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


def test_it_follows_scans_a_reload_and_a_rewind(tmp_path):
    host = Host(tmp_path)

    async def run():
        async with serving(host):
            host.scans(range(10), [Event(3.0, "alarm", "hot", "unacknowledged", "Too hot")])
            host.mirror.apply(Loaded(host.project.changed({"tags": {"y": {"initial": 5}}})))
            host.scans(range(10, 30), [Event(25.0, "plant", "scenario", "event")])
            host.mirror.apply(Rewound(EPOCH + 19.5))
            host.scans(range(20, 22))

    asyncio.run(run())
    assert host.stored() == list(range(22))
    assert set(host.qualities()) == {"good"}
    assert list(host.history.rows(["y"]))[-1][1] == 5
    (event,) = host.history.events(plant=True)
    assert (event["time"], event["text"], event["priority"]) == (EPOCH + 3, "Too hot", "high")
    assert not host.mirror.listeners


def test_the_last_scan_of_a_frozen_simulation_is_stored_and_a_restart_leaves_a_gap(tmp_path):
    host = Host(tmp_path)

    async def run():
        for times in ([0, 1, 2], [4, 5, 6]):
            async with serving(host):
                host.scans(times)
                await until(lambda: times[-1] in host.stored())  # noqa: B023

    asyncio.run(run())
    assert host.qualities() == ["good"] * 3 + ["missing"] + ["good"] * 3


def test_a_disk_that_hangs_raises_the_alarm_and_costs_only_what_overflows(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "SLOW", 0.1)
    monkeypatch.setattr(writer, "CAPACITY", 100_000)
    host = Host(tmp_path)

    async def run():
        async with serving(host):
            host.scans([0, 1])
            await until(host.stored)
            with closing(sqlite3.connect(tmp_path / "history.sqlite", timeout=60)) as other:
                other.execute("BEGIN IMMEDIATE")
                host.scans([2])
                await until(lambda: host.alarm)
                for second in range(3, 500):
                    host.scans([second])
                host.scans([], [Event(499.0, "alarm", "hot", "unacknowledged")])
                # Control restarts, and has forgotten the alarm.
                host.alarm, host.mirror.status = None, replace(host.mirror.status, alarms={})
                await until(lambda: host.alarm)
            await until(lambda: not host.alarm)
            host.scans([500, 501])

    asyncio.run(run())
    assert host.stored()[:30] == list(range(30))
    assert host.stored()[-2:] == [500, 501] and len(host.stored()) < 100
    assert host.qualities().count("missing") == 1
    assert [it["state"] for it in host.history.events()] == ["lost", "unacknowledged"]


def test_it_leaves_the_last_of_the_disk_to_others_and_then_catches_up(tmp_path, monkeypatch):
    real, host = writer.shutil.disk_usage, Host(tmp_path)

    async def run():
        monkeypatch.setattr(writer.shutil, "disk_usage", lambda at: real(at)._replace(free=1000))
        async with serving(host):
            host.scans(range(5))
            await until(lambda: "full" in (host.alarm or ""))
            assert not host.stored()
            monkeypatch.setattr(writer.shutil, "disk_usage", real)
            await until(lambda: not host.alarm)

    asyncio.run(run())
    assert host.stored() == list(range(5))


@pytest.mark.parametrize("damage", ["all", "pages", "tail"])
def test_a_damaged_file_is_set_aside_and_a_new_one_begun(tmp_path, damage):
    Recorder(tmp_path).scans(range(-300, -5), lambda t: [t]).end()
    path, host = tmp_path / "history.sqlite", Host(tmp_path)
    if damage == "tail":
        sql(tmp_path, "UPDATE tail SET cells = x'0102'")
    else:
        kept = path.read_bytes()[: 8192 if damage == "pages" else 0]
        path.write_bytes(kept.ljust(path.stat().st_size, b"?"))
    damaged = path.read_bytes()

    async def run():
        async with serving(host):
            host.scans(range(5))
            await until(lambda: "history-damaged-1.sqlite" in (host.alarm or ""))

    asyncio.run(run())
    assert (tmp_path / "history-damaged-1.sqlite").read_bytes() == damaged
    assert host.stored() == list(range(5))
    assert host.history.events()[0]["state"] == "damaged"


def test_a_newer_format_is_left_alone_until_it_is_moved_away(tmp_path):
    sql(tmp_path, "PRAGMA user_version = 3")
    path, host = tmp_path / "history.sqlite", Host(tmp_path)
    newer = path.read_bytes()

    async def run():
        async with serving(host):
            host.scans(range(5))
            await until(lambda: "upgrade scanrig" in (host.alarm or ""))
            assert path.read_bytes() == newer
            path.unlink()
            await until(lambda: len(host.stored()) == 5)
            path.rename(tmp_path / "archive.sqlite")
            await until(path.exists)
            host.scans(range(5, 8))

    asyncio.run(run())
    assert host.stored() == [5, 6, 7]
    (tmp_path / "archive.sqlite").replace(path)
    assert host.stored() == list(range(5))


WRITING = """
import itertools, sys, time
from pathlib import Path
from resource import RLIMIT_FSIZE, getrlimit, setrlimit
from scanrig.records import writer
from tests.programs import wait_until
from tests.records.recorder import EPOCH, Recorder, Sample
writer.PAUSE = 0.001
recorder, start = Recorder(Path(sys.argv[1])), int(sys.argv[2])
thread = writer.HistoryWriter(recorder.folder, recorder.spec)
def put(times):
    thread.put(recorder.condenser.add(EPOCH, [Sample(t, [t], {}) for t in times]))
"""


def writing(script, folder, start=0):
    command = [sys.executable, "-c", WRITING + script, folder, str(start)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[2])


def test_writes_that_the_disk_refuses_are_made_when_it_has_room(tmp_path):
    script = """
put(range(10))
wait_until(recorder.history.span)
before = getrlimit(RLIMIT_FSIZE)
setrlimit(RLIMIT_FSIZE, (40_000, before[1]))
put(range(10, 20_000))
wait_until(lambda: thread.trouble)
setrlimit(RLIMIT_FSIZE, before)
wait_until(lambda: not thread.trouble)
thread.close()
"""
    assert writing(script, tmp_path).wait(120) == 0
    assert Recorder(tmp_path).column("x") == list(range(19_999))


def test_what_a_reader_has_seen_outlasts_a_kill(tmp_path):
    script = """
for at in itertools.count(start, 40):
    put(range(at, at + 40))
    time.sleep(0.001)
"""
    recorder, stored = Recorder(tmp_path), []
    for _ in range(4):
        with writing(script, tmp_path, len(stored)) as process:
            try:
                deadline = time.monotonic() + 60
                while (seen := (recorder.history.span() or (0, 0))[1] - EPOCH) < len(stored) + 600:
                    assert time.monotonic() < deadline and process.poll() is None
                    time.sleep(0.005)
            finally:
                process.kill()
        stored = recorder.column("x")
        assert stored == list(range(len(stored))) and len(stored) > seen
    assert sql(tmp_path, "PRAGMA integrity_check") == [("ok",)]

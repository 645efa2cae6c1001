"""The newest rows, while a store is open or after it was cut off."""

import os
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from scanrig.messaging.messages import Rewound, Sample
from scanrig.records import database, strips, tail
from scanrig.records.store import Store, StoredEvent
from tests.records.recorder import EPOCH, Recorder, sql

FORMATS = Path(__file__).parents[1] / "formats"
PAGE = 4096


class OpenRecorder(Recorder):
    """Its store stays open, as a run's does."""

    def __init__(self, folder):
        super().__init__(folder)
        self.store = Store(folder)

    def write(self, *items):
        self.store.write(items, self.spec)
        return self

    def one_by_one(self, times):
        for time in times:
            self.scans([time], lambda t: [float(t)])
        return self

    def cut_off(self, name="copy"):
        """What a power cut would leave."""
        return Recorder(shutil.copytree(self.folder, self.folder.with_name(name)))


@pytest.fixture
def recorder(tmp_path):
    recorder = OpenRecorder(tmp_path / "state")
    with closing(recorder.store):
        yield recorder


def test_each_row_costs_one_page_and_one_flush_and_is_read_at_once(recorder, monkeypatch):
    recorder.one_by_one(range(2))
    log, flushes = recorder.folder / "history.sqlite-wal", []
    before = log.read_bytes()
    monkeypatch.setattr(tail, "_sync", flushes.append)
    recorder.one_by_one(range(2, 12))
    assert log.read_bytes() == before
    assert (len(flushes), (recorder.folder / tail.FILE).stat().st_size) == (10, 10 * PAGE)
    history = recorder.history
    assert (history.span(), history.end()) == ((EPOCH, EPOCH + 10), EPOCH + 10)
    assert recorder.column("x") == recorder.curve("x", 0, 20, 100)["max"] == list(range(11))


def test_columns_of_any_precision_come_back_bit_for_bit_and_in_their_order():
    chance = np.random.default_rng(0)
    kinds = [chance.normal(size=99), chance.normal(size=99).astype(np.float32), [50, -0.0, np.nan]]
    numbers = chance.choice(np.concatenate(kinds), (1, 500, 1)).repeat(2, 0).repeat(3, 2)
    numbers[1, ::7, 2] = 0.1
    codes = chance.integers(0, 2**16, (2, 500)).astype(np.uint16)
    unpacked = strips.unpack_cells(strips.pack_rows(numbers, codes), 2)
    assert [it.tobytes() for it in unpacked] == [numbers.tobytes(), codes.tobytes()]


def test_a_cut_at_any_row_around_a_block_loses_none_and_repeats_none(recorder):
    recorder.one_by_one(range(254))
    for time in range(254, 262):
        recorder.one_by_one([time]).write(StoredEvent(EPOCH + time, "alarm", "hot", "normal", ""))
        after = recorder.cut_off(f"cut-{time}")
        assert after.column("x") == list(range(time))
        after.scans([900], lambda t: [900.0]).end()
        assert after.column("x") == [*range(time), 900]
        assert not (after.folder / tail.FILE).exists()


@pytest.mark.parametrize("at", [0, 4, 20, 24, 28, 40])
def test_a_torn_write_costs_only_its_own_rows(recorder, at):
    after = recorder.one_by_one(range(8)).cut_off()
    path = after.folder / tail.FILE
    whole, at = path.read_bytes(), 5 * PAGE + at
    for torn in (whole[:at], whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :]):
        path.write_bytes(torn)
        assert after.column("x") == list(range(6))


def test_rows_that_a_rewind_has_deleted_do_not_come_back_from_the_file(recorder):
    recorder.one_by_one(range(10)).write(Rewound(EPOCH + 4))
    assert recorder.column("x") == recorder.cut_off().column("x") == list(range(5))


def test_a_write_that_fails_after_the_file_has_its_rows_can_be_made_again(recorder, monkeypatch):
    rows = recorder.one_by_one(range(5)).condenser.add(EPOCH, [Sample(5, [5.0], {})])
    monkeypatch.setattr(recorder.store, "_prune", lambda spec: os.close(-1))
    with pytest.raises(OSError, match="Bad file descriptor"):
        recorder.write(*rows)
    assert recorder.cut_off().write(*rows).column("x") == list(range(5))


@pytest.mark.parametrize("is_deleted", [False, True])
def test_after_an_orderly_end_the_database_alone_has_every_row(tmp_path, is_deleted):
    recorder = OpenRecorder(tmp_path).one_by_one(range(10))
    if is_deleted:
        (tmp_path / tail.FILE).unlink()
    assert recorder.store.displaced == is_deleted
    recorder.store.close()
    assert [path.name for path in tmp_path.iterdir()] == ["history.sqlite"]
    assert recorder.column("x") == list(range(9))


def test_the_sample_of_format_2_opens_with_its_tail(tmp_path):
    recorder = Recorder(shutil.copytree(FORMATS / "history-2", tmp_path / "state"))
    assert recorder.column("x") == list(range(260))
    (recorder.folder / tail.FILE).unlink()
    assert recorder.column("x") == list(range(257))


@pytest.mark.parametrize("is_full", [False, True])
def test_format_1_is_read_as_it_is_and_upgraded_by_its_first_writer(tmp_path, monkeypatch, is_full):
    shutil.copy(FORMATS / "history-1.sqlite", tmp_path / "history.sqlite")
    recorder, summaries = Recorder(tmp_path), "SELECT * FROM summaries ORDER BY block, series"
    before = recorder.curve("x", -1000, 9000, 5), recorder.column("x"), sql(tmp_path, summaries)
    assert before[2] and sql(tmp_path, "PRAGMA user_version") == [(1,)]
    if is_full:
        no_room = "PRAGMA max_page_count = 1;" + database.REORDER_SUMMARIES
        monkeypatch.setattr(database, "REORDER_SUMMARIES", no_room)
    recorder.write()
    after = recorder.curve("x", -1000, 9000, 5), recorder.column("x"), sql(tmp_path, summaries)
    assert after == before and sql(tmp_path, "PRAGMA user_version") == [(2,)]
    first_key = sql(tmp_path, "SELECT name FROM pragma_table_info('summaries') WHERE pk = 1")
    assert first_key == [("series" if is_full else "block",)]

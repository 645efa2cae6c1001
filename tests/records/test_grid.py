import sys

import pytest

from scanrig.core.errors import InputError
from scanrig.core.values import bad
from scanrig.files.sheets.parquet import write_parquet
from scanrig.records.history import timestamp
from tests.processes import scanrig
from tests.records.recorder import EPOCH, Recorder


def test_a_grid_holds_the_last_row_and_keeps_every_spike_across_blocks(tmp_path):
    recorder = Recorder(tmp_path)
    recorder.scans(range(1000), lambda t: [9999 if t == 255 else t], epoch=EPOCH + 0.4).end()
    times = recorder.column("x", every=60), recorder.column("x.max", every=60)
    assert times[0] == list(range(59, 1000, 60))
    assert times[1] == [9999 if t == 299 else t for t in times[0]]
    assert recorder.column("x.min", every=60) == list(range(0, 941, 60))
    between = {"start": EPOCH + 256, "end": EPOCH + 257, "every": 0.5}
    assert recorder.column("x", **between) == [9999, 256, 256]


def test_an_outage_is_missing_and_a_bad_value_is_empty(tmp_path):
    recorder = Recorder(tmp_path)
    suspect = {10: {0: bad("cut")}}
    recorder.scans([*range(15), *range(40, 51)], lambda t: [t], lambda t: suspect.get(t, {})).end()
    assert recorder.column("x", every=10) == [0, None, None, None, 40, 50]
    qualities = ["good", "bad: cut", "missing", "missing", "good", "good"]
    assert recorder.column("x.quality", every=10) == qualities


def test_no_time_is_repeated_after_the_clock_was_set_back(tmp_path):
    recorder = Recorder(tmp_path).scans(range(100), lambda t: [1])
    recorder.scans(range(100, 200), lambda t: [2], epoch=EPOCH - 50).end()
    _, *rows = recorder.history.rows(every=20, quality=False)
    assert rows == [[timestamp(EPOCH + t), 1 if t < 100 else 2] for t in range(0, 150, 20)]


def test_a_grid_too_fine_or_too_long_is_refused_at_once(tmp_path):
    history = Recorder(tmp_path).scans([0, 1e6], lambda t: [t]).end().history
    for every, cause in ((0, "1ms or more"), (0.001, "take a longer step")):
        with pytest.raises(InputError, match=cause):
            history.rows(every=every)


def test_parquet_has_timestamps_numbers_and_text(tmp_path):
    from pyarrow.parquet import read_table

    suspect = {0: {0: bad("=cut")}}
    Recorder(tmp_path).scans(range(121), lambda t: [t], lambda t: suspect.get(t, {})).end()
    file = tmp_path / "x.parquet"
    scanrig("export", "bioreactor", "--state", tmp_path, "--every", "1min", "--parquet", file)
    columns = read_table(file).to_pydict()
    assert [time.timestamp() - EPOCH for time in columns.pop("time")] == [0, 60, 120]
    assert columns == {"x": [None, 60, 120], "x.quality": ["bad: =cut", "good", "good"]}


def test_without_the_extra_parquet_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"scanrig\[parquet\]"):
        write_parquet(tmp_path / "x.parquet", [["time"]], bool)
    assert not list(tmp_path.iterdir())

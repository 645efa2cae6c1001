import math
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from scanrig.core.errors import InputError, ProblemsError, RunError
from scanrig.core.schema.history import HistorySpec
from scanrig.core.values import bad, uncertain
from scanrig.messaging.messages import Rewound
from scanrig.records.history import History
from scanrig.records.store import StoredEvent
from tests.racks import Rack
from tests.records.recorder import EPOCH, Recorder, sql

FORMATS = Path(__file__).parents[1] / "formats"


def ramp(time):
    return [float(time)]


def event(time, kind="alarm", text=""):
    return StoredEvent(EPOCH + time, kind, "hot", "unacknowledged", text)


def test_values_come_back_exactly_from_blocks_and_tail(tmp_path):
    noise = np.random.default_rng(1).normal(size=700) * np.logspace(-300, 300, 700)
    recorder = Recorder(tmp_path, {"x": None, "v": 2, "on": None, "level": None})
    for start in range(0, 700, 70):
        recorder.scans(
            range(start, start + 70), lambda t: [noise[t], np.array([t, -t]), t > 9, 37.0]
        )
    recorder.end()
    assert recorder.column("x") == noise.tolist()
    assert recorder.column("v[1]") == [-t for t in range(700)]
    assert recorder.column("on") == [0] * 10 + [1] * 690
    assert recorder.column("level") == [37.0] * 700
    assert recorder.history.span() == (EPOCH, EPOCH + 699)
    assert recorder.column("x", start=EPOCH + 255, end=EPOCH + 256) == noise[255:257].tolist()


def test_a_row_keeps_the_extremes_of_the_scans_in_its_interval(tmp_path):
    recorder = Recorder(tmp_path, period=0.1)
    for start in range(0, 30, 3):
        times = [scan * 0.1 for scan in range(start, start + 3)]
        recorder.scans(times, lambda t: [{13: 9.0, 29: -4.0}.get(round(t * 10), 1.0)])
    recorder.end()
    assert recorder.column("x") == [1, 1, 1]
    assert recorder.column("x.max") == [1, 9, 1]
    assert recorder.column("x.min") == [1, 1, -4]


@settings(max_examples=25, deadline=None)
@given(
    st.lists(st.tuples(st.floats(-50, 3050), st.floats(1, 3100), st.integers(1, 40)), max_size=5)
)
def test_any_window_shows_the_extremes_inside_it_and_none_from_outside(windows):
    values = np.random.default_rng(2).standard_cauchy(3000)
    with tempfile.TemporaryDirectory() as folder:
        recorder = Recorder(Path(folder)).scans(range(3000), lambda t: [values[t]]).end()
        for start, length, points in windows:
            curve = recorder.curve("x", start, start + length, points)
            walls = EPOCH + np.arange(3000)
            inside = values[(walls >= EPOCH + start) & (walls <= EPOCH + (start + length))]
            assert len(curve["time"]) <= points
            assert curve["time"] == sorted(set(curve["time"]))
            assert max(curve["max"], default=None) == max(inside, default=None)
            assert min(curve["min"], default=None) == min(inside, default=None)
            assert set(curve["quality"]) <= {"good"}


@pytest.mark.parametrize("points", [100, 1000])
def test_a_long_trend_has_the_spike_in_place_and_unpacks_no_block(tmp_path, monkeypatch, points):
    monkeypatch.setattr("scanrig.records.trends.MOST_PIECES", 100)
    recorder = Recorder(tmp_path).scans(range(51_200), lambda t: [math.sin(t) + 99 * (t == 31_337)])
    recorder.end()
    sql(tmp_path, "DELETE FROM pieces")
    curve = recorder.curve("x", 0, 51_200, points)
    peak = np.argmax(curve["max"])
    assert curve["max"][peak] == math.sin(31_337) + 99
    assert abs(curve["time"][peak] - 31_337) <= max(51_200 / points, 128)


@pytest.mark.parametrize("points", [5, 5000])
def test_bad_quality_and_a_gap_of_seconds_show_at_any_zoom(tmp_path, points):
    suspect = {100: {0: bad("wire break")}, 2200: {0: uncertain("out of range")}}
    times = [*range(3500), *range(3510, 5000)]
    recorder = Recorder(tmp_path).scans(times, ramp, lambda t: suspect.get(t, {})).end()
    curve = recorder.curve("x", 0, 5000, points)
    assert [it for it in curve["quality"] if it != "good"] == ["bad", "uncertain", "missing"]
    if points == 5000:
        holes = [t for t, low in zip(curve["time"], curve["min"], strict=True) if low is None]
        assert holes == [100, 3500.5]


def test_zooming_in_between_rows_invents_no_gap(tmp_path):
    recorder = Recorder(tmp_path).scans(range(600), ramp).end()
    for middle in (256, 512):
        curve = recorder.curve("x", middle - 2, middle + 2, 1000)
        assert curve["time"] == curve["min"] == list(range(middle - 2, middle + 3))


def test_rows_give_the_reason_for_a_quality_and_no_bad_value(tmp_path):
    suspect = {1: {0: bad("wire break")}, 2: {0: uncertain("high")}, 299: {0: bad("timeout")}}
    recorder = Recorder(tmp_path)
    for start in range(0, 300, 50):
        times = range(start, start + 50)
        recorder.scans(times, lambda t: [math.inf if t == 3 else t], lambda t: suspect.get(t, {}))
    qualities = recorder.end().column("x.quality")
    assert qualities[:5] == ["good", "bad: wire break", "uncertain: high", "bad", "good"]
    assert qualities[-1] == "bad: timeout"
    assert recorder.column("x")[:5] == [0, None, 2, None, 4]


def test_a_deadband_bounds_the_error_keeps_spikes_and_saves_space(tmp_path):
    values = np.random.default_rng(3).normal(0, 0.01, 5000) + np.linspace(0, 1, 5000)
    values[1234] = 7.0
    plain, banded = Recorder(tmp_path / "a"), Recorder(tmp_path / "b", deadband={"x": 0.1})
    for recorder in (plain, banded):
        recorder.scans(range(5000), lambda t: [values[t]]).end()
    stored = np.array(banded.column("x"))
    assert np.abs(stored - values).max() <= 0.1
    assert stored[1234] == 7.0
    sizes = [
        sql(it.folder, "SELECT total(length(data)) FROM pieces")[0][0] for it in (plain, banded)
    ]
    assert sizes[1] < sizes[0] / 3


@pytest.mark.parametrize("step", [-300, -86400 * 3650, 86400 * 3650])
def test_a_step_of_the_clock_loses_nothing(tmp_path, step):
    recorder = Recorder(tmp_path, retention="1h").write(event(5)).scans(range(600), ramp)
    recorder.scans(range(600, 1200), ramp, epoch=EPOCH + step).end()
    assert recorder.column("x") == list(range(1200))
    assert len(recorder.history.events()) == 1
    first, last = recorder.history.span()
    curve = recorder.curve("x", first - EPOCH, last - EPOCH, 100)
    assert {0, 1199} <= {*curve["min"], *curve["max"]}


def test_what_is_older_than_the_retention_goes_with_its_events(tmp_path):
    recorder = Recorder(tmp_path, retention="1000s")
    for start in range(0, 4000, 200):
        recorder.write(event(start)).scans(range(start, start + 200), ramp)
    kept = recorder.end().column("x")
    assert 1000 <= len(kept) <= 1000 + 2 * 256
    assert kept == list(range(4000 - len(kept), 4000))
    times = [it["time"] - EPOCH for it in recorder.history.events()]
    assert times == [t for t in range(3800, 0, -200) if t >= kept[0]]


def test_the_file_stays_under_its_size_and_keeps_the_newest(tmp_path):
    noise = np.random.default_rng(4).normal(size=(10_000, 40))
    recorder = Recorder(tmp_path, {"v": 40}, max_size="1MB")
    for start in range(0, 10_000, 500):
        recorder.scans(range(start, start + 500), lambda t: [noise[t]])
        assert (tmp_path / "history.sqlite").stat().st_size <= 1_000_000
    kept = recorder.end().column("v[7]")
    assert len(kept) > 1500
    assert kept == noise[-len(kept) :, 7].tolist()


def test_a_flood_of_events_also_keeps_to_the_size(tmp_path):
    recorder = Recorder(tmp_path, max_size="1MB")
    recorder.write(*(event(t, text="x" * 500) for t in range(5000)))
    assert (tmp_path / "history.sqlite").stat().st_size <= 1_000_000
    assert recorder.history.events(limit=1)[0]["time"] == EPOCH + 4999


@pytest.mark.parametrize("back_to", [0, 255, 300, 590])
def test_after_a_rewind_the_future_never_happened(tmp_path, back_to):
    Recorder(tmp_path).scans(range(600), lambda _: [-1.0]).end().write(event(0), event(599))
    recorder = Recorder(tmp_path).write(Rewound(EPOCH + back_to))
    recorder.scans(range(back_to + 1, 600), lambda _: [1.0]).end()
    assert recorder.column("x") == [-1] * (back_to + 1) + [1] * (599 - back_to)
    assert [it["time"] for it in recorder.history.events()] == [EPOCH]


def test_a_tag_is_missing_where_the_project_did_not_have_it(tmp_path):
    Recorder(tmp_path, {"old": None}).scans(range(300), ramp).end()
    recorder = Recorder(tmp_path, {"new": None, "secret": None}, exclude=["s*"])
    recorder.scans(range(300, 600), lambda t: [t, t]).end()
    assert recorder.history.names() == ["old", "new"]
    assert recorder.column("new") == [None] * 300 + list(range(300, 600))
    assert recorder.column("old.quality") == ["good"] * 300 + ["missing"] * 300


def test_events_come_in_pages_and_hide_a_simulations_faults(tmp_path):
    kinds = ["alarm", "plant", "interlock", "alarm"]
    history = (
        Recorder(tmp_path).write(*(event(t, it, "\ud800") for t, it in enumerate(kinds))).history
    )

    def numbers(*window, **options):
        return [it["number"] for it in history.events(*window, **options)]

    assert numbers() == [4, 3, 1]
    assert numbers(plant=True) == [4, 3, 2, 1]
    assert numbers(kinds=["plant"]) == numbers(kinds=["') OR 1 --"]) == []
    assert numbers(kinds=["alarm"]) == [4, 1]
    assert numbers(limit=2) + numbers(before=3) == numbers(before=10**30)
    assert numbers(EPOCH + 1, EPOCH + 2) == [3]
    assert [row[1] for row in history.event_rows()] == ["kind", "alarm", "interlock", "alarm"]


def test_a_folder_without_history_reads_as_empty_and_stays_so(tmp_path):
    history = History(tmp_path)
    assert (history.span(), history.events(), list(history.rows())) == (None, [], [["time"]])
    assert history.trend(["x"], 0, 1)["time"] == []
    assert not list(tmp_path.iterdir())


def test_bad_questions_are_refused(tmp_path):
    history = (
        Recorder(tmp_path, {"temp": None, "v": 2}).scans([0], lambda _: [1, [1, 2]]).end().history
    )
    for window in ((1, 1), (2, 1), (0, math.inf), (math.nan, 1), (0, 1, 0), (0, 1, 10**9)):
        with pytest.raises(InputError):
            history.trend(["temp"], *window)
    with pytest.raises(InputError, match=r"like v\[0\]"):
        history.trend(["v"], 0, 1)
    with pytest.raises(InputError, match='did you mean "temp"'):
        history.rows(["tmp"])


def test_a_damaged_file_is_named(tmp_path):
    (tmp_path / "history.sqlite").write_bytes(b"rubbish" * 999)
    with pytest.raises(RunError, match=r"history\.sqlite: is damaged"):
        History(tmp_path).span()


def test_format_1_opens_and_a_newer_one_is_refused(tmp_path):
    shutil.copy(FORMATS / "history-1.sqlite", tmp_path / "history.sqlite")
    recorder = Recorder(tmp_path).scans(range(300, 600), ramp).end()
    assert recorder.column("x") == [0, None, *range(2, 600)]
    assert recorder.column("x.quality")[1] == "bad: wire break"
    assert recorder.history.events()[0]["text"] == "Too hot"
    sql(tmp_path, "PRAGMA user_version = 3")
    for use in (recorder.history.span, recorder.write):
        with pytest.raises(InputError, match="not 3; upgrade"):
            use()


def test_the_history_table_is_checked():
    assert HistorySpec(max_size="1.5 GiB").max_size == 3 * 2**29
    for size in ("big", "500", 500, True, "1e9MB", -1.0):
        with pytest.raises(ValidationError, match="500MB"):
            HistorySpec(max_size=size)
    with pytest.raises(ProblemsError, match=r'history\.deadband\.tmp: .* mean "temp"'):
        Rack.of("tags.temp.initial = 1\nhistory.deadband.tmp = 0.1")

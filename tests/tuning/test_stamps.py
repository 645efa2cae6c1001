from datetime import datetime, timedelta

import numpy as np
import pytest

from scanrig import InputError
from scanrig.tuning.record import read_record
from tests.tuning.records import STEP, TIME, recorded, respond, write

OUTPUT = respond(STEP, 0.5, [60, 1], 10)
NOON, NIGHT = datetime(2024, 3, 1, 12, 55), datetime(2024, 2, 29, 23, 55)


def stamps(style, start=NIGHT, seconds=TIME):
    return [(start + timedelta(seconds=second)).strftime(style) for second in seconds]


def read(folder, times, time_format=None, title="time"):
    header = f"{title};valve;temp"
    return recorded(folder, times, STEP, OUTPUT, time_format, header=header, separator=";")


@pytest.mark.parametrize("start", [NOON, NIGHT])
@pytest.mark.parametrize(
    "style",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%dT%H:%M:%S+05:30",
        "%Y/%m/%d %H:%M:%S UTC",
        "%d.%m.%Y %H:%M:%S,250",
        "%d.%m.%y %H.%M.%S",
        "%d/%m/%Y %H:%M:%S:500",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%y %H:%M:%S",
        "%B %d, %Y %I:%M:%S %p",
        "%a %b %d %H:%M:%S %Y",
        "%H:%M:%S %d/%m/%Y",
        "%Y%m%d%H%M%S",
        "%Y%m%d_%H%M%S",
        "%H:%M:%S",
        "%I:%M:%S %p",
        "%I:%M:%S",
        "%M:%S.0",
        "%M:%S",
        "%H%M%S",
    ],
)
def test_every_style_of_stamp_runs_on_through_one_oclock_and_midnight(tmp_path, style, start):
    assert read(tmp_path, stamps(style, start)).time == pytest.approx(TIME)


@pytest.mark.parametrize(
    ("title", "unit"),
    [
        ("Time (ms)", 1e-3),
        ("millis", 1e-3),
        ("t/min", 60),
        ("ElapsedMinutes", 60),
        ("time_h", 3600),
        ("Time of day [s]", 1),
    ],
)
def test_a_unit_in_the_header_scales_the_times(tmp_path, title, unit):
    record = read(tmp_path, TIME / unit, title=title)
    assert (record.time, record.notes) == (pytest.approx(TIME), ())


def test_a_unit_in_a_row_of_its_own_scales_the_times(tmp_path):
    record = recorded(tmp_path, TIME / 60, STEP, OUTPUT, header="time,valve,temp\nmin,%,°C")
    assert record.time == pytest.approx(TIME)


@pytest.mark.parametrize("per_second", [1, 1000, 10**9])
def test_unix_time_is_known_by_its_size(tmp_path, per_second):
    record = read(tmp_path, (TIME.astype(int) + 1_700_000_000) * per_second)
    assert record.time == pytest.approx(TIME, abs=1e-6)


def test_bare_numbers_are_seconds_and_the_user_is_told(tmp_path):
    assert "read as seconds" in read(tmp_path, TIME).notes[0]
    assert read(tmp_path, TIME, "min").time == pytest.approx(60 * TIME)


@pytest.mark.parametrize(
    ("times", "question", "answer", "seconds"),
    [
        (45352.5 + TIME / 86400, "count of days", "d", TIME),
        (stamps("%M:%S", NOON.replace(minute=0)), "hh:mm or mm:ss", "mm:ss", TIME),
        (stamps("%H:%M", NOON, 60 * TIME), "hh:mm or mm:ss", "hh:mm", 60 * TIME),
        (
            stamps("%d/%m/%Y %H:%M:%S", NOON, TIME + 86400 * (TIME > 400)),
            'line 403, .*"02/03/2024" does not show which is the day.*dmy or mdy',
            "dmy",
            TIME + 86400 * (TIME > 400),
        ),
    ],
)
def test_times_that_read_two_ways_are_refused_until_the_user_says(
    tmp_path, times, question, answer, seconds
):
    with pytest.raises(InputError, match=question):
        read(tmp_path, times)
    assert read(tmp_path, times, answer).time == pytest.approx(seconds, abs=1e-5)


@pytest.mark.parametrize(("style", "order"), [("%d/%m/%Y %X", "dmy"), ("%m/%d/%Y %X", "mdy")])
def test_a_record_that_runs_through_midnight_shows_the_order_of_its_dates(tmp_path, style, order):
    record = read(tmp_path, stamps(style, NIGHT + timedelta(days=1)))
    assert record.time == pytest.approx(TIME)
    assert f"read as {order}" in record.notes[0]


def test_a_date_without_a_time_among_the_stamps_is_midnight(tmp_path):
    times = [stamp.removesuffix(" 00:00:00") for stamp in stamps("%Y-%m-%d %H:%M:%S")]
    assert read(tmp_path, times).time == pytest.approx(TIME)


def test_the_end_of_summer_time_needs_offsets(tmp_path):
    start = datetime(2024, 10, 27, 2, 55)
    times = stamps("%Y-%m-%d %H:%M:%S", start, TIME - 3600 * (TIME >= 300))
    with pytest.raises(InputError, match=r"line 302.*summer time"):
        read(tmp_path, times)
    zoned = [stamp + ("+02:00" if at < 300 else "+01:00") for at, stamp in enumerate(times)]
    assert read(tmp_path, zoned).time == pytest.approx(TIME)


def test_stamps_without_seconds_are_spread_over_their_minute(tmp_path):
    record = read(tmp_path, stamps("%Y-%m-%d %H:%M", NOON + timedelta(seconds=17)))
    assert record.time == pytest.approx(TIME)
    assert record.moves.time == pytest.approx([30])


def test_a_date_and_a_time_may_have_a_column_each(tmp_path):
    path = write(tmp_path, stamps("%d.%m.%Y"), stamps("%X"), STEP, OUTPUT, header="Date,Time,u,y")
    assert read_record(path, "Date+Time", "u", "y").time == pytest.approx(TIME)
    with pytest.raises(InputError, match=r"DATE\+TIME"):
        read_record(path, "Date", "u", "y")


@pytest.mark.parametrize(
    ("odd", "reason"), [("2024-02-31 23:56:00", "not a date"), ("2024-02-29 23:76:00", "not a")]
)
def test_an_impossible_stamp_is_refused_with_its_line(tmp_path, odd, reason):
    times = stamps("%Y-%m-%d %H:%M:%S")
    times[60] = odd
    with pytest.raises(InputError, match=f"line 62.*{reason}"):
        read(tmp_path, times)


@pytest.mark.parametrize(
    ("times", "time_format", "reason"),
    [
        (TIME, "dmy", "does not fit"),
        (stamps("%X"), "ms", "does not fit"),
        (TIME, "weeks", 'no format "weeks"'),
        (TIME * 1e200, None, "too large"),
        (TIME * 1e-9, None, "beyond the limits"),
        (np.zeros(600), None, "at different times"),
    ],
)
def test_times_that_cannot_be_meant_are_refused(tmp_path, times, time_format, reason):
    with pytest.raises(InputError, match=reason):
        read(tmp_path, times, time_format)

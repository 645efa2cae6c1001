import numpy as np
import pytest

from scanrig import InputError
from scanrig.tuning import record as reading
from tests.tuning.records import STEP, TIME, recorded, respond, write

OUTPUT = respond(STEP, 0.5, [60, 1], 10).round(4)
ROWS = np.arange(600)


def assert_clean(record, without=()):
    assert record.time == pytest.approx(np.delete(TIME, list(without)))
    assert record.output == pytest.approx(np.delete(OUTPUT, list(without)))
    assert (record.first_input, *record.moves.time, *record.moves.size) == (40, 30, 20)


def test_a_german_export_with_titles_units_and_a_footer_reads_like_a_clean_file(tmp_path):
    text = write(tmp_path, TIME, STEP, OUTPUT, header="", separator=";").read_text("utf-8")
    text = f"Kessel 3\n\nZeit;Ventil;Wärme\ns;%;°C{text.replace('.', ',')}Mittel;59;28\n"
    (tmp_path / "test.csv").write_text(text, "utf-16")
    record = reading.read_record(tmp_path / "test.csv", "zeit", "Ventil", "Wärme")
    assert_clean(record)
    assert record.notes == ("Left out: a row without a time, on line 605.",)


@pytest.mark.parametrize(
    "order",
    [
        ROWS[::-1],
        np.random.default_rng(1).permutation(600),
        np.r_[300:600, 0:300],
        np.r_[0:400, 350:600],
        np.r_[0:100, 101:200, 100, 200:600],
    ],
    ids=["newest first", "shuffled", "halves swapped", "overlapping exports", "one row late"],
)
def test_rows_are_put_in_order(tmp_path, order):
    assert_clean(recorded(tmp_path, TIME[order], STEP[order], OUTPUT[order]))


def test_rows_written_twice_keep_their_times(tmp_path):
    record = recorded(tmp_path, *(np.repeat(column, 2) for column in (TIME, STEP, OUTPUT)))
    assert (record.interval, list(record.moves.time)) == (1, [30])


def test_a_logger_that_restarts_its_count_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 402.*goes back.*keep one test"):
        recorded(tmp_path, TIME % 400, STEP, OUTPUT)


@pytest.mark.parametrize(
    "cell", ["", "NaN", "Bad", "I/O Timeout", "#DIV/0!", "-9999", "32767", "9.9E+37", "85", "inf"]
)
def test_a_cell_without_a_true_value_is_left_out(tmp_path, cell):
    output = [cell if at in (200, 201) else value for at, value in enumerate(OUTPUT)]
    record = recorded(tmp_path, TIME, STEP, output, "s")
    assert_clean(record, without=(200, 201))
    assert cell in ("", "NaN") or "on line 202 and 1 more" in record.notes[0]


def test_an_input_that_is_logged_only_when_it_changes_is_held(tmp_path):
    moved = [value if at in (0, 30) else "" for at, value in enumerate(STEP)]
    record = recorded(tmp_path, TIME, moved, OUTPUT, "s")
    assert_clean(record)
    assert record.notes == ()


def test_units_in_the_cells_are_dropped_unless_they_change(tmp_path):
    moved, output = [f"{value}%" for value in STEP], [f"{value} °C" for value in OUTPUT]
    assert_clean(recorded(tmp_path, TIME, moved, output))
    with pytest.raises(InputError, match=r"line 601.*not in °C"):
        recorded(tmp_path, TIME, moved, [*output[:-1], "86 °F"])


@pytest.mark.parametrize(("low", "high", "size"), [("OFF", "ON", 1), (0, 32767, 32767)])
def test_a_switch_and_a_raw_full_scale_are_inputs(tmp_path, low, high, size):
    record = recorded(tmp_path, TIME, np.where(STEP > 50, high, low), OUTPUT)
    assert list(record.moves.size) == [size]


def test_a_move_that_a_gap_hides_is_pointed_out(tmp_path):
    kept = np.r_[0:15, 50:600]
    notes = recorded(tmp_path, TIME[kept], STEP[kept], OUTPUT[kept], "s").notes
    assert notes[0] == "The longest gap lasts 36s, from 14s."
    assert "moved during a gap" in notes[1]


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ((TIME, 0 * STEP + 5, OUTPUT), 'the input never moves: "valve" is always 5'),
        ((TIME, STEP, 0 * OUTPUT), 'does not respond: "temp" is always 0'),
        ((TIME, STEP, [""] * 600), "no number in this column"),
        ((TIME, STEP, [*OUTPUT[1:], "2O.5"]), 'line 601.*"2O.5" is not a number'),
        ((TIME, TIME > 595, OUTPUT), "only 3 samples"),
        ((TIME[:5], STEP[:5], OUTPUT[:5]), "5 rows have a time"),
    ],
)
def test_a_record_that_cannot_be_fitted_is_refused_with_the_reason(tmp_path, columns, reason):
    with pytest.raises(InputError, match=reason):
        recorded(tmp_path, *columns)


def test_wrong_columns_and_too_many_rows_are_refused(tmp_path, monkeypatch):
    path = write(tmp_path, TIME, STEP, OUTPUT)
    with pytest.raises(InputError, match='did you mean "valve"'):
        reading.read_record(path, "time", "valv", "temp")
    with pytest.raises(InputError, match="must be different"):
        reading.read_record(path, "time", "3", "temp")
    monkeypatch.setattr(reading, "MAX_ROWS", 500)
    with pytest.raises(InputError, match="limit of 500 rows"):
        reading.read_record(path, "time", "valve", "temp")

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scanrig.core.errors import InputError
from scanrig.files.sheets.reading import read_sheet
from scanrig.files.sheets.writing import csv_lines, guard, unguard, write_sheet


def test_text_cannot_begin_a_formula_but_numbers_keep_their_sign():
    row = ["=1+1", " @A1", "a;=1", "plain", -1.5, np.float64(2), True, None, math.nan]
    assert list(csv_lines([row])) == ["'=1+1,' @A1,a;'=1,plain,-1.5,2,1,,\n"]


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.text("'=-;\t\n a\"", max_size=6))
def test_the_guard_can_be_taken_off_again(text):
    assert unguard(guard(text)) == text


def test_a_written_sheet_reads_back(tmp_path):
    write_sheet(tmp_path / "out.csv", [["note", "°C"], ['-5, "cold"', 0.1], ["two\nlines", 2]])
    sheet = read_sheet(tmp_path / "out.csv")
    assert sheet.header == ["note", "°C"]
    assert [row.cells for row in sheet.rows] == [['-5, "cold"', "0.1"], ["two\nlines", "2"]]


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="cannot write it"):
        write_sheet(tmp_path / "nowhere" / "out.csv", [])

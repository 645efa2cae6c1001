import math
from pathlib import Path

import pytest

from scanrig.core.errors import InputError
from scanrig.files.sheets.reading import read_sheet

STEP_TESTS = Path(__file__).parents[4] / "shared" / "data" / "step-tests"
CLEAN = "time,temp (°C)\n0,20.5\n1.5,-21.25\n3,1022.5\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "clean": CLEAN.encode(),
    "BOM and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "decimal commas": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "quoted decimal commas": 'time,temp (°C)\n0,"20,5"\n"1,5","-21,25"\n3,"1022,5"',
    "digit groups": SEMICOLONS.replace("1022", "1.022"),
    "spaces in digits": SEMICOLONS.replace("1022", "1\u202f022").replace("-", "−"),
    "title rows": "Step test, reactor 2;\n2024-03-01;\nInterval;1\n;\n" + SEMICOLONS,
    "units row": CLEAN.replace(" (°C)\n", "\ns,°C\n"),
    "blanks": "# time temp\n  0   20,5\n1,5  -21,25\n3 1022,5\n",
    "bars": CLEAN.replace(",", " | "),
    "comments and a repeated header": CLEAN.replace("3,", "# paused\n\ntime,temp (°C)\n3,"),
}


def sheet_of(tmp_path, content, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_sheet(path, **options)


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, form):
    sheet = sheet_of(tmp_path, SAVED_AS[form])
    assert sheet.numbers(sheet.column("Time")).tolist() == [0, 1.5, 3]
    assert sheet.numbers(sheet.column("temp")).tolist() == [20.5, -21.25, 1022.5]


def test_a_file_without_a_header_keeps_its_first_row(tmp_path):
    sheet = sheet_of(tmp_path, "0,5;1,5\n1,5;2,5\n")
    assert sheet.header == []
    assert sheet.numbers(sheet.column("2")).tolist() == [1.5, 2.5]


def test_gaps_are_nan_and_time_stamps_stay_text(tmp_path):
    sheet = sheet_of(tmp_path, "at,y\n2024-03-01 10:00,#N/A\n2024-03-01 10:01,2\n2024-03-01 10:02")
    assert [math.isnan(y) for y in sheet.numbers(1)] == [True, False, True]
    assert sheet.rows[0].cell(0) == "2024-03-01 10:00"


def test_another_column_settles_what_three_decimals_mean(tmp_path):
    assert sheet_of(tmp_path, "a;b\n1,234;0,5\n").numbers(0).tolist() == [1.234]
    assert sheet_of(tmp_path, "a;b\n1.234;0,5\n").numbers(0).tolist() == [1234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a;b\n1;1,234\n2;2,345\n", 'line 2, column "b": "1,234" may have three decimals'),
        ("a,b\n1,2\n2,3\n3,open\n4,5\n", 'line 4, column "b": "open" is not a number'),
        ("a;b\n1;2,5\n2;3.5\n", 'with a decimal ","'),
        ("a,b\n1,2,5\n2,3,5\n", "line 2 has more cells"),
        ('a,b\n1,2\n2,"3\n3,4\n', "line 3: a quote is opened"),
        ("a,b,B\n1,2,3\n".replace("B", "b"), "give 2 or 3"),
        ("a,bb\n1,2\n", 'did you mean "bb"'),
        ("1,2\n3,4\n", "give a number, 1 to 2"),
        ("a,b\n" + "1," * 3000, "limit of 2000 columns"),
    ],
    ids=lambda value: value[:20],
)
def test_a_doubtful_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        sheet = sheet_of(tmp_path, content)
        sheet.numbers(sheet.column("b"))


def test_the_caller_may_say_which_row_is_the_header(tmp_path):
    text = "Vendor,Acme\nname,note\npump,big\n"
    sheet = sheet_of(tmp_path, text, is_header=lambda cells: "name" in cells)
    assert (sheet.header, sheet.rows) == (["name", "note"], [(3, ["pump", "big"])])


@pytest.mark.skipif(not STEP_TESTS.exists(), reason="the recorded step tests are absent")
def test_recorded_step_tests_are_read():
    assert read_sheet(STEP_TESTS / "one-heater-no-header.csv").numbers(2)[0] == 299.53
    sheet = read_sheet(STEP_TESTS / "two-heaters.csv")
    assert sheet.numbers(sheet.column("Temperature 1"))[0] == 20.83

import zipfile
from datetime import date, datetime, timedelta

import pytest
from openpyxl import Workbook

from scanrig.core.errors import InputError
from scanrig.files.sheets import workbook
from scanrig.files.sheets.reading import read_sheet
from scanrig.project.tag_lists.columns import Choices
from scanrig.project.tag_lists.importing import import_tags
from scanrig.project.tag_lists.registers import Numbering
from scanrig.tuning.record import read_record

LIST = [["Name", "Address", "Type", "Factor"], ["a", 40001, "U16", 0.125], ["b", 40002, "U16"]]


def book(folder, change=None, **sheets):
    written = Workbook()
    written.remove(written.active)
    for name, rows in sheets.items():
        sheet = written.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if change:
        change(sheet)
    written.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def imported(path, **choices):
    return import_tags(path, "skid", Numbering(), None, Choices(**choices))


def test_the_sheet_with_the_list_is_found_and_a_merged_factor_holds_for_each_row(tmp_path):
    path = book(tmp_path, lambda it: it.merge_cells("D2:D3"), cover=[["Acme", "v3"]], map=LIST)
    assert [tag["scale"] for tag in imported(path).tags.values()] == [0.125, 0.125]


def test_of_two_lists_the_user_picks_one(tmp_path):
    path = book(tmp_path, old=LIST[:2], new=LIST)
    with pytest.raises(InputError, match="--sheet old or --sheet new"):
        imported(path)
    assert list(imported(path, sheet="new").tags) == ["a", "b"]
    with pytest.raises(InputError, match='no sheet "neu"'):
        imported(path, sheet="neu")


def test_a_formula_with_no_stored_result_is_not_taken_for_an_empty_cell(tmp_path):
    result = imported(book(tmp_path, map=[*LIST, ["c", 40003, "U16", "=1/10"]]))
    assert list(result.tags) == ["a", "b"]
    assert "uncalculated formula" in result.left_out[0]


def test_cells_read_as_they_are_shown(tmp_path):
    def as_percent(sheet):
        sheet["A2"].number_format = "0%"

    row = [0.45, date(2024, 3, 14), datetime(2024, 3, 14), timedelta(hours=25, seconds=1.5), 1.234]
    sheet = read_sheet(book(tmp_path, as_percent, log=[list("abcde"), row]))
    assert sheet.rows[0].cells[:4] == [
        "45%",
        "2024-03-14",
        "2024-03-14 00:00:00",
        "25:00:01.500000",
    ]
    assert sheet.numbers(4) == [1.234]


def test_a_step_test_is_read_from_its_sheet(tmp_path):
    start = datetime(2024, 3, 14, 23, 50)
    rows = [[start + timedelta(minutes=n), int(n > 4), 20 + max(n - 5, 0) / 8] for n in range(30)]
    path = book(tmp_path, notes=[["by", "lab"]], log=[["Time", "CV", "PV"], *rows])
    record = read_record(path, "Time", "CV", "PV")
    assert (record.interval, list(record.moves.time), record.output[6]) == (60, [300], 20.125)


def test_a_workbook_past_a_limit_or_damaged_is_refused(tmp_path, monkeypatch):
    path = book(tmp_path, map=LIST)
    monkeypatch.setattr(workbook, "MAX_CELLS", 5)
    with pytest.raises(InputError, match="limit of 5 cells"):
        read_sheet(path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(workbook.MAX_UNPACKED_BYTES))
    with pytest.raises(InputError, match="when unpacked"):
        read_sheet(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        read_sheet(path)
    with pytest.raises(InputError, match="cannot read it"):
        read_sheet(tmp_path / "absent.xlsx")

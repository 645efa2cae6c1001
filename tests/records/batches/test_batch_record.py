"""A stored record, whole, cut short and damaged.

In the sample, `temp` is 10 above its setpoint for 1 s and 5 below it for 2 s, of 4.3 s in all.
"""

import shutil
from pathlib import Path

import pytest

from scanrig.records.batches.bands import band_times
from scanrig.records.batches.record import list_batches
from tests.records.batches.kettles import Kettle, tables

SAMPLE = Path(__file__).parents[2] / "formats" / "batch-1"


@pytest.fixture
def kettle(tmp_path):
    kettle = Kettle(tmp_path)
    kettle.file = shutil.copytree(SAMPLE, kettle.state / "batches/K-1") / "record.jsonl"
    return kettle


def test_a_record_of_format_1_gives_its_report_and_its_values(kettle):
    page = kettle.report("K-1")
    found = tables(page)
    assert found["Recipe as run"][1] == ["time", "1s (default)", "2s", "changed at the start"]
    assert found["Carried over at the start"] == [["spare", "3", "0"]]
    assert found["Totals"] == [["total, L", "38", "good"]]
    assert found["Prompts and answers"][0][3:] == ["12.5 kg at 0:00:04", "enid"]
    assert [row[2:4] for row in found["Trips"]] == [["too_hot", "tripped"], ["too_hot", "clear"]]
    assert found["Notes"][0][2:] == ["enid", "<script>foam</script>"]
    assert not [markup for markup in ("<script", "<b>", "<i>", "damaged") if markup in page]
    assert page.count(">2 weigh</text>") == page.count("<figure>") == 4
    times = band_times(kettle.record("K-1"))["temp"]
    assert (times.above, times.below, times.inside) == pytest.approx((1, 2, 1.3), abs=1e-3)
    assert (times.excursions, times.lowest, times.highest) == (2, 20, 30)
    grid = kettle.export("K-1", "temp", "--every", "1s", "--no-quality")
    assert [line.split(",", 1)[1] for line in grid.split()] == [
        "age,step,temp",
        "0,fill,20",
        "1,fill,30",
        "2,weigh,20",
        "3,weigh,20",
        "4,weigh,20",
    ]


def test_a_record_that_is_cut_off_anywhere_stands_as_at_its_last_whole_line(kettle):
    whole, states = kettle.file.read_bytes(), []
    for length in [*range(0, len(whole), 97), len(whole)]:
        kettle.file.write_bytes(whole[:length] + b"\0" * (length % 2))
        states += [it["state"] for it in list_batches(kettle.state)] or ["none"]
        if states[-1] in ("running", "complete"):
            assert not kettle.record("K-1").check().faults
        if states[-1] == "running" and states.count("running") % 20 == 1:
            assert "This batch has not ended" in kettle.report("K-1")
    assert list(dict.fromkeys(states)) == ["none", "starting", "running", "complete"]


def test_a_report_says_what_is_damaged_and_shows_the_rest(kettle):
    kettle.file.write_bytes(kettle.file.read_bytes().replace(b"12.5", b"21.5"))
    kettle.file.with_name("history.sqlite").write_bytes(b"no database" * 1000)
    page = kettle.report("K-1")
    assert "has been changed or moved" in page
    assert "history.sqlite: is damaged" in page
    assert len(tables(page)["Steps"]) == 2


def test_a_newer_record_and_a_wrong_id_are_refused_by_name(kettle):
    def refusal(batch):
        return kettle.command("export", "--batch", batch, status=2)

    assert 'no batch "K-2"; did you mean "K-1"?' in refusal("K-2")
    assert "cannot be a batch's id" in refusal("K/1")
    kettle.file.write_bytes(kettle.file.read_bytes().replace(b'{"format":1', b'{"format":2'))
    assert "upgrade scanrig" in refusal("K-1")
    assert kettle.batches()["K-1"]["state"] == "unreadable"

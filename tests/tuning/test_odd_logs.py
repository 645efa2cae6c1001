"""Logs with no times, and logs of several sections."""

import json
from pathlib import Path

import pytest

from scanrig.core.errors import InputError
from scanrig.tuning.record import read_record
from tests.processes import scanrig_here

CASES = Path(__file__).parents[3] / "shared" / "cases" / "step-tests"


def section(name, header, step_at):
    rows = [f"{n};{int(n >= step_at)};{20 + max(n - step_at, 0)}" for n in range(20)]
    return [f"[{name}]", header, *rows]


def log(folder, *lines):
    (folder / "log.csv").write_text("\n".join(lines), "utf-8")
    return folder / "log.csv"


def test_the_section_with_the_columns_is_read(tmp_path):
    path = log(tmp_path, *section("A", "t;a.out;a.pv", 3), *section("B", "t;b.out;b.pv", 5))
    assert read_record(path, "t", "b.out", "b.pv").moves.time == [5]
    with pytest.raises(InputError, match="--sheet A or --sheet B"):
        read_record(path, "1", "2", "3")
    assert read_record(path, "1", "2", "3", part="A").moves.time == [3]


def test_a_mark_between_rows_starts_no_section(tmp_path):
    _, *lines = section("A", "t;out;pv", 3)
    assert (
        len(read_record(log(tmp_path, *lines[:4], "[step]", *lines[4:]), "t", "2", "3").time) == 20
    )


def test_an_interval_stands_in_for_times(tmp_path):
    path = log(tmp_path, *section("A", "n;out;pv", 3))
    assert read_record(path, 0.5, "out", "pv").moves.time == [1.5]
    for options in ([], ["--interval", "0"], ["--interval", "1s", "--time", "n"]):
        done = scanrig_here("tune", path, "--input", "out", "--output", "pv", *options, status=2)
        assert "--interval" in done.stderr


def test_two_columns_may_begin_with_a_bad_cell_and_have_exponents(tmp_path):
    rows = [f"{20 + n:.3E};{int(n > 3)}" for n in range(20)]
    record = read_record(log(tmp_path, "pv;out", "#DIV/0!;0", *rows), 1.0, "out", "pv")
    assert (record.time[0], record.output[0]) == (1, 20)


@pytest.mark.skipif(not CASES.is_dir(), reason="the collected logs are absent")
@pytest.mark.parametrize(
    ("name", "options", "unit"),
    [
        ("no-time.csv", "--input CV --output PV --interval 1s", 1),
        ("sections.csv", "--time Timestamp --input V1.Out --output V1.PV", 60),
    ],
)
def test_the_collected_logs(name, options, unit):
    fit = json.loads(scanrig_here("tune", CASES / name, *options.split(), "--json").stdout)
    found = [fit["gain"], fit["time_constant"], fit["dead_time"]]
    assert found == pytest.approx([0.5, 8 * unit, 2 * unit], rel=0.01)

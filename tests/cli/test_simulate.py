import csv
import json

import pytest

from tests.processes import scanrig

SHORT = ("--set", "scenario.duration=70min")


def test_the_same_seed_gives_the_same_csv_byte_for_byte_and_another_seed_does_not(tmp_path):
    for name, seed in (("a", 7), ("b", 7), ("c", 8)):
        scanrig("simulate", "bioreactor", *SHORT, "--seed", seed, "--csv", tmp_path / name)
    a, b, c = ((tmp_path / name).read_bytes() for name in "abc")
    assert a == b != c
    rows = list(csv.DictReader(a.decode("utf-8").splitlines()))
    assert [float(row["time"]) for row in rows] == list(range(4201))
    assert [float(rows[at]["setpoint"]) for at in (3599, 3600)] == [37, 20]
    assert {row["cold_valve"] for row in rows} == {"0", "1"}
    assert float(rows[0]["plant.core_temp"]) == 37 != float(rows[0]["core_temp"])


def test_it_prints_the_loops_figures_as_text_or_json_and_draws_a_plot(tmp_path):
    text = scanrig("simulate", "bioreactor", *SHORT, "--plot", tmp_path / "p.png").stdout
    loop = json.loads(scanrig("simulate", "bioreactor", *SHORT, "--json").stdout)["loops"]
    assert f"RMS error         {loop['temperature']['rms']:.4g}\n" in text
    for title in ("Integrated error", "Overshoot", "Settling time", "Switches", "Valve travel"):
        assert title in text
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_a_vector_has_a_column_for_each_element(tmp_path):
    path = tmp_path / "run.csv"
    scanrig("simulate", "tubular-lambda", "--set", "scenario.duration=0.1s", "--csv", path)
    assert any(name.endswith("[1]") for name in path.read_text().splitlines()[0].split(","))


@pytest.mark.parametrize(
    ("option", "name", "cause"),
    [("--csv", "nowhere/run.csv", "a folder that exists"), ("--plot", "run.doc", ".png")],
)
def test_an_output_that_cannot_be_written_is_refused_before_the_run(tmp_path, option, name, cause):
    assert cause in scanrig("simulate", "bioreactor", option, tmp_path / name, status=2).stderr

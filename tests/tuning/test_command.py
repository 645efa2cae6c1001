import json
import re
from pathlib import Path

import pytest

from scanrig import InputError
from scanrig.cli.tune import tune
from scanrig.project.examples import FOLDER
from tests.processes import scanrig
from tests.tuning.records import STEP, TIME, respond, write

HEATERS = Path(__file__).parents[3] / "shared" / "data" / "step-tests"
with_heaters = pytest.mark.skipif(not HEATERS.is_dir(), reason="the recorded heaters are absent")


@with_heaters
@pytest.mark.parametrize(
    ("name", "columns", "expected"),
    [
        ("one-heater-no-header.csv", ("1", "2", "3"), (0.364, 139, 14, 0.38)),
        ("two-heaters.csv", ("Time", "Heater 1 (%)", "temperature 1"), (0.61, 209, 8.7, 0.49)),
    ],
)
def test_real_heaters_give_their_reference_fits(capsys, name, columns, expected):
    tune(HEATERS / name, *columns, as_json=True)
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    gain, lag, dead_time, rms = expected
    assert (found["gain"], found["time_constant"]) == pytest.approx((gain, lag), rel=0.05)
    assert found["dead_time"] == pytest.approx(dead_time, abs=3)
    assert found["second_order"]["rms"] < found["rms"] == pytest.approx(rms, abs=0.01)
    assert found["warnings"] == []


@with_heaters
def test_a_heater_beside_another_keeps_its_sign_and_the_wrong_pair_is_refused(capsys):
    tune(HEATERS / "two-heaters.csv", "Time", "Heater 2", "Temperature 2", as_json=True)
    assert (
        json.loads(capsys.readouterr().out)["settings"]["normal"]["params"]["action"] == "reverse"
    )
    with pytest.raises(InputError, match="shows no response"):
        tune(HEATERS / "two-heaters.csv", "Time", "Heater 2", "Temperature 1")


def test_the_example_is_recorded_tuned_and_run_with_the_pasted_lines(tmp_path):
    log, project = tmp_path / "log.csv", tmp_path / "mine.toml"
    scanrig("simulate", "dead-time", "--set", "scenario.duration=11min", "--csv", log)
    columns = ["--time", "time", "--input", "power", "--output", "temp"]
    text = scanrig("tune", log, *columns, "--plot", tmp_path / "fit.png").stdout
    assert re.search(r"First order +0\.(600|599)\d* +120s +22\.[456]s", text)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    lines = iter(re.findall(r"(?m)^params = .*", text))
    example = (FOLDER / "dead-time.toml").read_text("utf-8")
    project.write_text(re.sub(r"(?m)^params = .*", lambda _: next(lines), example), "utf-8")
    loop = json.loads(scanrig("simulate", project, "--json").stdout)["loops"]["temperature"]
    assert loop["overshoot"] < 0.5
    assert loop["settling"] < 360


def test_an_input_that_never_moves_is_bad_input(tmp_path):
    path = write(tmp_path, TIME, 0 * STEP, TIME)
    done = scanrig("tune", path, "--time", 1, "--input", 2, "--output", 3, "--json", status=2)
    assert (done.stdout, "never moves" in done.stderr) == ("", True)


def test_a_columns_name_stays_text_in_the_terminal_and_the_plot(tmp_path, capsys):
    path = write(tmp_path, TIME, STEP, respond(STEP, 1, [30, 1], 5), header="t,\x1b[2Ju,$\\y$")
    tune(path, "1", "2", "3", plot=tmp_path / "fit.svg")
    assert 'from "[2Ju" to "$\\y$"' in capsys.readouterr().out
    assert "$\\y$" in (tmp_path / "fit.svg").read_text("utf-8")


@pytest.mark.parametrize(("plot", "reason"), [("a.doc", "ends in"), ("no/a.png", "folder")])
def test_a_plot_that_cannot_be_written_is_refused_before_the_work(tmp_path, plot, reason):
    with pytest.raises(InputError, match=reason):
        tune(tmp_path / "absent.csv", "1", "2", "3", plot=tmp_path / plot)

"""The listings and commands of the manual's pages, run as they stand."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from scanrig import Expression, InputError, Simulation, Symbol
from tests.processes import scanrig

DOCS = Path(__file__).parents[2] / "docs"

LINE = """
format = 1
name = "line"
tasks.control.period = "1s"
devices.skid.url = "modbus://127.0.0.1:5020"

[tags]
pressure = { input = "skid", register = "30001", type = "float32", unit = "bar" }
pump = { output = "skid", register = "40001", type = "float32", range = [0, 80], safe = 0 }
demand = { range = [0, 100] }

[blocks.loop]
type = "pid"
inputs = { pv = 1.0, sp = 2.0 }
outputs = { out = "demand" }
params = { kp = 1, ti = "10s" }

[blocks.limiter]
type = "limiter:Limiter"
inputs = { demand = "demand", pressure = "pressure" }
outputs = { out = "pump" }

[plant]
type = "transfer_function"
inputs = { input = "pump" }
outputs = { output = "pressure" }
params = { gain = 0.01, lags = ["5s"] }
"""


def listings(page, language):
    text = (DOCS / page).read_text("utf-8")
    return re.findall(rf"^```(?:{language})\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def python(*arguments, cwd):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def folder(tmp_path):
    """The listings of the page on custom blocks, each in the file that it names."""
    for listing in listings("custom-block.md", "python|toml"):
        if name := re.match(r"# (\S+)\n", listing):
            (tmp_path / name[1]).write_text(listing, "utf-8")
    return tmp_path


@pytest.fixture
def line(folder):
    (folder / "line.toml").write_text(LINE, "utf-8")
    return Simulation(folder / "line.toml")


def test_the_custom_block_and_plant_of_the_tutorial_pass_their_tests(folder):
    printed = ""
    for command in "".join(listings("custom-block.md", "console")).splitlines():
        printed += scanrig(*shlex.split(command)[2:], cwd=folder).stdout
    for result in ("2 passed, in virtual time via modbus", "3 of 3 runs passed"):
        assert result in printed


def test_the_limiter_starts_at_the_top_of_the_range_and_takes_its_setting_and_action(line):
    line.run("20min")
    assert line["pump"] == 80
    with pytest.raises(InputError):
        line.set("limiter.cap", 90)
    line.set("limiter.cap", 30)
    with pytest.raises(InputError, match="the cap is only 30 %"):
        line.act("limiter.lower", by=40)
    line.act("limiter.lower", by=20)
    line.step()
    assert line["pump"] == 10


@pytest.mark.parametrize(("cap", "pump"), [(10, 10), (30, 0)])
def test_the_limiter_stops_windup_and_runs_on_without_the_pressure_only_when_slow(line, cap, pump):
    line.set("limiter.cap", cap)
    line.run("20min")
    assert line["demand"] < cap + 2
    line.fault("wire_break", "pressure")
    line.run("5s")
    assert line["pump"] == pump


def test_an_expression_is_compiled_as_the_page_says():
    assert Expression("a - b", {"a": Symbol(0), "b": Symbol(1)}).evaluate([3.0, 1.0]) == 2


def test_the_listings_of_the_python_api_run(tmp_path):
    script, with_fixture = listings("python-api.md", "python")
    assert python("-c", script, cwd=tmp_path).strip()
    (tmp_path / "test_reactor.py").write_text(with_fixture, "utf-8")
    assert "2 passed" in python("-m", "pytest", "--scanrig-via", "modbus", cwd=tmp_path)

import re
from xml.etree import ElementTree

import pytest

from tests.processes import scanrig
from tests.testing.trials import write

MIXED = """
description = "<script>alert(1)</script> & \\u001b[2J"
scenario.events = [{ when = "height > 99", set = { wanted = 1 } }]
expect.good.always = "height < 99"
expect.bad.always = "height < 12"
"""


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixed")
    reports = ["--junit", "out/junit.xml", "--report", "out/report.html"]
    done = scanrig("test", write(folder, MIXED), *reports, status=1, cwd=folder)
    return done.stdout, folder / "out"


def test_the_terminal_shows_the_first_breach_and_what_was_never_exercised(mixed):
    printed, _ = mixed
    assert re.search("FAILED +bad +height < 12 is false at 12 s: height = 12", printed)
    assert 'note: the event on "height > 99" never happened' in printed
    assert "ramp: interlocks never exercised: sky_high\n" in printed
    assert printed.endswith("1 failed, 1 passed, in virtual time\n")


def test_junit_has_a_case_for_each_expectation(mixed):
    root = ElementTree.parse(mixed[1] / "junit.xml").getroot()
    assert (root.get("tests"), root.get("failures")) == ("2", "1")
    failures = {case.get("name"): case.find("failure") for case in root.iter("testcase")}
    assert failures["good"] is None
    assert "at 12 s" in failures["bad"].get("message")
    assert "sky_high" in root.find("testsuite/system-out").text


def test_the_report_is_one_file_with_plots_and_keeps_text_as_text(mixed):
    page = (mixed[1] / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert re.findall(r'src="(.{15})', page) == ["data:image/png;"] * 2
    assert re.search("<td>sky_high</td><td><[^>]+>never exercised", page)
    assert re.search(r"<td>high</td><td>\w+/test-it", page)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--speed", "5"], "goes with --realtime or --external"),
        (["--realtime", "--external"], "leave out --realtime"),
        (["--host", "127.0.0.1"], "goes with --external"),
        (["--junit", "ramp.toml"], "would overwrite"),
        (["--set", "scenario.duration=9000d"], "limit"),
    ],
)
def test_bad_arguments_are_refused_before_any_scan(tmp_path, arguments, message):
    done = scanrig("test", write(tmp_path, MIXED), *arguments, status=2, cwd=tmp_path)
    assert message in done.stderr


@pytest.mark.parametrize("bus", ["modbus", "opcua"])
def test_the_bioreactors_faults_are_met_through_a_bus(bus):
    done = scanrig("test", "bioreactor/test-faults", "--via", bus)
    assert done.stdout.endswith(f"4 passed, in virtual time via {bus}\n")

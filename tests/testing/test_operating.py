"""Buttons, set inputs and set-up steps mean the same whoever the controller is."""

import json
import re
from xml.etree import ElementTree

import pytest

from scanrig import load
from scanrig.core.errors import InputError
from scanrig.simulation.steppers import open_stepper
from scanrig.testing.files import read
from scanrig.testing.trial import Trial
from scanrig.testing.virtual import observe_virtual
from tests.processes import scanrig
from tests.programs import free_port
from tests.testing.buttons import plc, write
from tests.testing.trials import verdicts

# On the clock it runs at speed 1, where a controller that stalls for 0.4 s still passes.
ACCEPTANCE = """
setup = [
    { pulse = { reset = 0.9 }, until = "not tripped" },
    { until = "plant.height >= 1" },
]
scenario.duration = 6
scenario.events = [
    { at = 0.5, pulse = { start = 0.9 } },
    { at = 1.5, pulse = { stop_ok = 0.9 } },
    { when = "time >= 2.5", set = { start = true } },
    { at = 3.5, force = { height = 200 } },
    { at = 4.5, unforce = ["height"] },
]
expect.clock_waits = { always = "plant.height >= time + 1" }
expect.clean_start = { never = "tripped", until = 3.4 }
expect.starts = { when = "start", then = "motor", within = 1 }
expect.stops = { when = "not stop_ok", then = "not motor", within = 1 }
expect.trips = { when = "height > 100", then = "tripped and not motor", within = 1 }
expect.latches = { always = "tripped and height < 100", from = 5 }
expect.lives = { always = "device.io.online", from = 0.5 }
"""


@pytest.mark.parametrize("mode", [[], ["--via", "modbus"], ["--realtime"]], ids=str)
def test_an_acceptance_test_passes_under_scanrigs_own_logic(tmp_path, mode):
    printed = scanrig("test", write(tmp_path, ACCEPTANCE), *mode).stdout
    assert "\n7 passed, in " in printed
    assert "refused" not in printed


def test_it_passes_twice_over_one_connection_of_a_plc_that_stays_tripped(tmp_path):
    write(tmp_path, ACCEPTANCE, "test-1.toml")
    write(tmp_path, ACCEPTANCE, "test-2.toml")
    write(tmp_path, 'scenario.duration = 0.2\nexpect.carried.always = "tripped"', "test-3.toml")
    port, junit, report = free_port(), tmp_path / "junit.xml", tmp_path / "report.html"
    options = ["--set", f"devices.io.url=modbus://127.0.0.1:{port}"]
    with plc(port):
        files = ["--junit", junit, "--report", report]
        printed = scanrig("test", tmp_path, "--external", *options, *files).stdout
    assert "\n15 passed, against" in printed
    assert len(re.findall(r"io: requests \d+, writes \d+, refusals 0, reconnects 0", printed)) == 3
    assert re.search(r"starts +triggered 2 times, with a reaction time of \d+ms", printed)
    assert "<th>Longest gap</th>" in report.read_text("utf-8")
    assert "<th>Signed by</th>" in report.read_text("utf-8")
    root = ElementTree.parse(junit).getroot()
    figures = {it.get("name"): it.get("value") for it in root[0].iter("property")}
    assert 0 < float(figures["reaction.trips"]) <= 1
    assert int(figures["device.io.requests"]) > int(figures["device.io.writes"]) > 0
    # What junit-10.xsd allows of the attributes that scanrig writes.
    counts = {"name", "tests", "failures", "errors", "time"}
    assert set(root.attrib) == counts
    assert all(set(suite.attrib) == counts | {"skipped", "file"} for suite in root)
    assert all(set(it.attrib) == {"name", "classname", "time"} for it in root.iter("testcase"))


def trace_of(folder, body):
    return observe_virtual(Trial(read(write(folder, f'{body}\nexpect.it.always = "true"')))).trace


@pytest.mark.parametrize("tag", ["start", "wanted"])
@pytest.mark.parametrize(("lasts", "scans"), [("200ms", 4), ("1ms", 1)])
def test_a_pulse_lasts_its_time_and_at_least_one_scan(tmp_path, tag, lasts, scans):
    body = f'scenario.events = [{{ at = 1, pulse.{tag} = "{lasts}" }}]\nexpect.b.never = "{tag}"'
    trace = trace_of(tmp_path, body)
    assert trace.time[trace[tag] == 1].tolist() == pytest.approx([1, 1.05, 1.1, 1.15][:scans])


def test_a_set_sensor_keeps_its_faults_until_unforce_gives_it_back(tmp_path):
    body = """
    scenario.events = [
        { at = 1, set.height = 50, fault = { kind = "bias", tag = "height", value = 1 } },
        { at = 2, unforce = ["height"] },
    ]
    expect.held = { always = "height == 51", from = 1, until = 1.9 }
    expect.back = { always = "abs(height - time - 1) < 1e-6", from = 2 }
    """
    path = write(tmp_path, body)
    assert [it.status for it in verdicts(path).values()] == ["passed", "passed"]
    assert Trial(read(path)).doubts() == []


def test_a_snapshot_holds_a_button_that_is_down(tmp_path):
    write(tmp_path, "")
    events = {"scenario.events": [{"at": 1, "pulse": {"start": 1}}]}
    first, second = (open_stepper(load(tmp_path / "motor.toml", settings=events)) for _ in "12")
    while first.next_time < 1.5:
        first.step()
    second.restore(json.loads(json.dumps(first.snapshot())))
    down = []
    while second.next_time < 3:
        second.step()
        down.append(second.row[second.symbols["start"].slot])
    assert down == [True] * 10 + [False] * 20


def test_a_set_up_that_waits_in_vain_fails_the_run(tmp_path):
    body = 'setup = [{ wait = 1 }, { until = "motor", within = 2 }]\nexpect.it.always = "true"'
    found = verdicts(write(tmp_path, body))
    assert found["(run)"].message == "setup[1]: motor did not hold within 2s"
    assert found["it"][:2] == ("failed", "not judged: the run ended before its clock started")


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("{ pulse.strat = 1 }", 'did you mean "start"'),
        ("{ pulse.height = 1 }", 'no bool tag "height"'),
        ("{ pulse.motor = 1 }", "motor is read-only"),
        ("{ pulse.start = 0 }", "pulse.start"),
        ('{ set.start = "on and on" }', "start: "),
        ("{ at = 1, set.start = true }", "steps run in order"),
        ("{ within = 1 }", 'the limit of "until"'),
        ('{ until = "motr" }', 'did you mean "motor"'),
        ("{ ramp = 1, set.start = true }", '"ramp" acts on "disturb" only'),
        ("{}", "does nothing"),
    ],
)
def test_a_wrong_step_is_refused_before_the_run(tmp_path, step, message):
    with pytest.raises(InputError, match=rf"test-it.toml: setup\[0\].*{message}"):
        Trial(read(write(tmp_path, f'setup = [{step}]\nexpect.it.always = "true"')))

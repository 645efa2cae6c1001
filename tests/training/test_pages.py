"""An instructor and a trainee, each in a browser."""

import re

import pytest
from playwright.sync_api import expect

from tests.programs import free_port, wait_until
from tests.station.web.conftest import browser, visit  # noqa: F401
from tests.station.web.stations import Client, add_users, station
from tests.training.visits import instruct, public, run_until


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("state")
    add_users(folder)
    with station("demo", "batch-reactor", "--state", folder) as it, Client(it.url, "enid") as api:
        yield api


@pytest.fixture
def open_as(demo, visit):  # noqa: F811
    instruct(demo, "start")
    return lambda user, page: visit(f"{demo.url}/#/{page}", user)


def press(within, name):
    within.get_by_role("button", name=name, exact=True).click()


def agree(page, name):
    press(page.get_by_role("dialog"), name)


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def test_a_fault_is_injected_and_shows_to_the_trainee_only_by_its_effect(demo, open_as):
    page, trainee = open_as("enid", "instructor"), open_as("otto", "log?show=audit")
    page.get_by_label("Kind").select_option("wire_break")
    page.get_by_role("combobox", name="Of").select_option(label="Jacket temperature")
    press(page, "Inject")
    expect(card(page, "Under way")).to_contain_text("Wire break")
    press(page, "One scan")
    expect(trainee.get_by_text("Bad signal from jacket_temp").first).to_be_visible()
    demo.command("acknowledge")
    expect(trainee.get_by_role("main")).to_contain_text("enid")
    expect(trainee.locator("body")).not_to_contain_text(re.compile("inject|wire.break", re.I))

    page.get_by_label("Kind").select_option("exotherm")
    page.get_by_label("Value, K/h").fill("12,5")
    press(page, "When")
    page.get_by_label("Condition").fill("core_tmp > 5")
    page.keyboard.press("Enter")
    expect(page.get_by_text('did you mean "core_temp"?')).to_be_visible()
    page.get_by_label("Condition").fill("core_temp > 5")
    page.keyboard.press("Enter")
    expect(card(page, "Still to come")).to_contain_text("when core_temp > 5Exotherm, 12.5")
    press(page, "Cancel Exotherm, 12.5")
    expect(card(page, "Still to come")).not_to_contain_text("Exotherm")
    press(page, "Clear jacket_temp.wire_break")
    expect(page.get_by_text("The plant is sound.")).to_be_visible()


def test_a_sensor_is_stuck_and_a_device_slowed_from_the_page(demo, open_as):
    page = open_as("enid", "instructor")
    page.get_by_label("Kind").select_option("stuck")
    page.get_by_role("combobox", name="Of").select_option(label="Jacket temperature")
    page.get_by_label("Value, °C").fill("55")
    press(page, "Inject")
    expect(card(page, "Under way")).to_contain_text("StuckJacket temperature55")
    press(page, "One scan")
    wait_until(lambda: demo.value("jacket_temp") == 55)
    for kind in ("chatter", "invert", "slow_reply"):
        page.get_by_label("Kind").select_option(kind)
        press(page, "Inject")
        expect(card(page, "Under way")).to_contain_text(kind.replace("_", " ").capitalize())


def test_the_instructor_runs_freezes_backtracks_and_restores(demo, open_as):
    page, name = open_as("enid", "instructor"), "<img src=x> cold"
    clock, first = page.get_by_role("timer"), demo.value("core_temp")
    page.get_by_label("Name of the snapshot").fill(name)
    press(page, "Save")
    expect(card(page, "Snapshots")).to_contain_text(name)
    press(page, "100×")
    press(page, "Run")
    expect(card(page, "Pace")).to_contain_text("× real time")
    wait_until(lambda: public(demo)["time"] > 100)
    press(page, "Freeze")
    expect(card(page, "Pace")).to_contain_text("Frozen")
    warmer = demo.value("core_temp")

    page.get_by_label("Time to go back to").fill("0:01:05")
    press(page, "Backtrack")
    agree(page, "Go back")
    expect(clock).to_have_text("0:01:05")
    assert first < demo.value("core_temp") < warmer
    press(page, "−1 min")
    agree(page, "Go back")
    expect(clock).to_have_text("0:00:05")
    press(page, f"Restore {name}")
    agree(page, "Restore")
    expect(clock).to_have_text("0:00:00")
    assert demo.value("core_temp") == first


def test_an_exercise_is_briefed_played_finished_and_printed(demo, open_as):
    page, trainee = open_as("enid", "exercises"), open_as("otto", "exercises")
    expect(trainee.get_by_text("No exercise is under way.")).to_be_visible()
    page.get_by_label("Trainee").fill("otto")
    press(page, "Start “Catalyst charge”")
    agree(page, "Start")
    expect(card(trainee, "Briefing")).to_contain_text("the catalyst has just gone in")
    expect(card(trainee, "Briefing")).to_contain_text("Ready to begin")
    with Client(demo.url, "otto") as otto:
        otto.command("set", name="setpoint", value=14)
    press(page, "Run")
    expect(card(trainee, "Briefing")).to_contain_text("Running")
    run_until(demo, 7200)

    trainee.get_by_role("link", name="Read the debrief").click()
    # Cooled in time, but with no alarm acknowledged and the setpoint never put back.
    expect(trainee.locator(".result")).to_contain_text("70 %Not passed")
    expect(card(trainee, "Faults, alarms and actions")).to_contain_text("exotherm, 135 K/h")
    expect(card(trainee, "Faults, alarms and actions")).to_contain_text("from 27 to 14")
    expect(card(trainee, "Trends").get_by_role("img")).to_have_count(3)
    expect(card(page, "Debriefs")).to_contain_text("otto")
    trainee.emulate_media(media="print")
    expect(trainee.get_by_role("button")).to_have_count(0)
    expect(trainee.get_by_role("heading", name="Catalyst charge")).to_be_visible()
    assert 1 <= len(re.findall(rb"/Type\s*/Page\b", trainee.pdf(format="A4"))) <= 2


def test_a_trainee_cannot_instruct(demo, open_as):
    trainee = open_as("otto", "instructor")
    expect(trainee.get_by_role("main", name="Overview")).to_be_visible()
    expect(trainee.get_by_role("link", name="Instructor")).to_have_count(0)
    trainee.get_by_role("link", name="Exercises").click()
    expect(card(trainee, "Debriefs")).to_be_visible()
    expect(trainee.get_by_role("main").get_by_role("button")).to_have_count(0)
    assert _step_from(trainee) == 403
    assert public(demo)["time"] == 0


def test_a_real_run_has_no_instructor(tmp_path, visit):  # noqa: F811
    device = f"devices.reactor.url=modbus://127.0.0.1:{free_port()}"
    with station("run", "bioreactor", "--state", tmp_path, "--set", device) as real:
        page = visit(f"{real.url}/#/instructor")
        expect(page.get_by_role("main", name="Overview")).to_be_visible()
        expect(page.get_by_role("link", name=re.compile("Instructor|Exercises"))).to_have_count(0)
        assert _step_from(page) == 403


def _step_from(page):
    """The status that the page's own code gets when it asks for a scan."""
    return page.evaluate(
        """import("/static/api.js")
           .then(({ post }) => post("/api/trainer", { do: "step" }))
           .then(() => 200, (refusal) => refusal.status)"""
    )


def test_the_scenario_is_announced_and_its_command_is_in_the_header_and_the_log(demo, open_as):
    page = open_as("otto", "log")
    instruct(demo, "pace", speed=1000)
    expect(page.get_by_role("banner")).to_contain_text("Scenario will set setpoint to 50")
    run_until(demo, 6001)
    instruct(demo, "pace", speed=1)
    expect(page.get_by_role("banner")).to_contain_text("Scenario: set setpoint to 50, at")
    expect(page.get_by_role("main")).to_contain_text(re.compile(r"set setpoint from \d+ to 50"))

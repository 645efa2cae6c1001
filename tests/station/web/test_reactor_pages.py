"""An operator runs the batch reactor from the browser."""

import csv
import re

import pytest
from playwright.sync_api import expect

from tests.programs import wait_until
from tests.station.web.stations import station


@pytest.fixture(scope="module")
def reactor():
    """Warm enough that glycol is locked out, and with no scenario to get in the way."""
    settings = (
        "plant.params.initial_temp=50",
        "tags.setpoint.initial=50",
        "scenario.events=[]",
        "alarms.off_setpoint.delay=0",
        "alarms.off_setpoint.when=setpoint > 100",
    )
    with station("demo", "batch-reactor", "--speed", 5, *(f"--set={s}" for s in settings)) as it:
        yield it


@pytest.fixture
def page(reactor, visit):
    yield visit(reactor.url)
    reactor.command("start")
    reactor.command("unforce")
    reactor.command("set", name="setpoint", value=50)
    reactor.command("set", name="selector.mode", value="auto")


def faceplate(page, title):
    page.get_by_role("button", name=title).first.click()
    return page.get_by_role("complementary", name="Faceplate")


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def test_a_setpoint_is_changed_from_the_keyboard_alone(reactor, page):
    loop = page.get_by_role("button", name="Core temperature loop")
    expect(loop).to_be_visible()
    expect(page.get_by_text("SIMULATION", exact=True)).to_be_visible()

    def tab_to(target):
        for _ in range(40):
            page.keyboard.press("Tab")
            if target.evaluate("it => it === document.activeElement"):
                return
        pytest.fail(f"Tab never reaches {target}")

    tab_to(loop)
    page.keyboard.press("Enter")
    tab_to(page.get_by_role("textbox", name="Setpoint", exact=True))
    page.keyboard.type("52,5\n")
    expect(loop).to_contain_text("52.5")
    assert reactor.value("setpoint") == 52.5

    page.keyboard.press("Control+a")
    page.keyboard.type("500\n")
    expect(page.locator(".notice")).to_contain_text("500 is outside the range 0 to 120")
    assert reactor.value("setpoint") == 52.5
    page.keyboard.press("Escape")
    expect(loop).to_be_focused()


def test_glycol_stays_shut_in_manual_and_the_faceplate_says_why(reactor, page):
    plate = faceplate(page, "Choice of medium")
    expect(plate.get_by_role("textbox", name="Mixing valve")).to_have_count(0)
    button(plate, "Manual").click()
    plate.get_by_role("textbox", name="Mixing valve").fill("12")
    page.keyboard.press("Enter")
    expect(plate.locator("[data-tag=valve]")).to_contain_text("12.0")

    # The live value can overtake the answer to the command before this one.
    with page.expect_response(lambda it: "glycol_valve" in (it.request.post_data or "")) as asked:
        button(plate.get_by_role("group", name="Glycol valve"), "Open").click()
    assert asked.value.json()["after"] is True
    expect(plate).to_contain_text(
        "Held by interlock no_glycol_when_warm: "
        "Glycol would coat the wall of a warm jacket (core_temp >= 30)"
    )
    assert reactor.value("glycol_valve") is False
    expect(plate).to_contain_text("goes to Open as soon as interlock no_glycol_when_warm allows it")
    expect(page.locator(".mimic [data-tag=glycol_valve]")).to_have_text("Shut")

    button(plate, "Auto").click()
    expect(button(plate, "Auto")).to_have_attribute("aria-pressed", "true")
    assert reactor.read("status")["blocks"]["selector"]["mode"] == "auto"


def test_an_alarm_sounds_and_is_acknowledged_shelved_and_found_in_the_history(reactor, page):
    page.get_by_role("link", name="Alarms").click()
    expect(button(page, "Sound on")).to_be_visible()
    page.evaluate("() => { OscillatorNode.prototype.stop = () => (document.title = 'beep'); }")
    reactor.command("set", name="setpoint", value=101)
    banner = page.get_by_role("region", name="Alarm banner")
    expect(banner).to_contain_text("The batch has been off its setpoint")
    expect(page).to_have_title("beep")

    button(banner, "Acknowledge").click()
    row = page.get_by_role("region", name="Alarms").get_by_role("row", name="off_setpoint")
    expect(row).to_contain_text("Acknowledged")
    button(row, "Shelve").click()
    button(page.get_by_role("dialog"), "1 h").click()
    expect(banner).to_contain_text("1 hidden")
    assert reactor.read("status")["alarms"]["off_setpoint"]["state"] == "shelved"

    banner.get_by_role("link", name="1 hidden").click()
    button(row, "Unshelve").click()
    expect(row).to_have_count(0)
    history = page.get_by_role("region", name="History")
    for state in ("Raised", "Acknowledged", "Shelved"):
        expect(history.get_by_role("row", name=f"{state} off_setpoint").first).to_be_visible()


def test_a_force_is_in_sight_on_every_page_until_it_is_released(reactor, page):
    plate = faceplate(page, re.compile("^Mixing valve"))
    plate.get_by_text("Force", exact=True).first.click()
    plate.get_by_label("Forced value").fill("33")
    page.keyboard.press("Enter")
    button(page.get_by_role("dialog"), "Force").click()
    forces = page.get_by_role("region", name="Forces")
    for title in ("Trends", "Alarms", "Tags", "Log", "System"):
        page.get_by_role("navigation").get_by_role("link", name=title).click()
        expect(page.get_by_role("main", name=title)).to_be_visible()
        expect(forces).to_contain_text(re.compile(r"valve = 33 %, .* left"))
    button(forces, "Release all").click()
    button(page.get_by_role("dialog"), "Release").click()
    expect(forces).to_be_hidden()
    assert reactor.read("status")["forces"] == {}


def test_an_engineer_tunes_a_loop_and_the_audit_trail_shows_it(reactor, page):
    plate = faceplate(page, "Core temperature loop")
    plate.get_by_text("Tuning").click()
    plate.get_by_label("balance_time").fill("2min")
    page.keyboard.press("Enter")
    expect(plate.get_by_label("balance_time")).to_have_value("120")
    page.goto(f"{reactor.url}/#/log?show=audit")
    expect(page.get_by_role("row", name="temperature.balance_time 30 120 Done")).to_be_visible()


def test_a_stop_needs_confirming_and_is_then_announced(reactor, page):
    page.goto(f"{reactor.url}/#/system")
    button(page, "Stop control").click()
    button(page.get_by_role("dialog"), "Cancel").click()
    assert reactor.read("status")["control"] == "running"
    button(page, "Stop control").click()
    button(page.get_by_role("dialog"), "Stop control").click()
    expect(page.get_by_text("Every output is at its safe value")).to_be_visible()


def test_a_trend_has_a_cursor_zooms_by_dragging_and_downloads(reactor, page):
    wait_until(lambda: len(reactor.read("trend", tag="core_temp")["time"]) > 4)
    page.goto(f"{reactor.url}/#/trends?tag=core_temp&tag=hot_valve&span=900")
    expect(page.locator(".lane")).to_have_count(2)
    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    header, *rows = csv.reader(download.value.path().read_text("utf-8-sig").splitlines())
    assert header == ["time", "core_temp", "core_temp.quality", "hot_valve", "hot_valve.quality"]
    assert 30 < float(rows[-1][1]) < 120

    page.locator(".trend").press("ArrowLeft")
    expect(page.locator(".legend time")).to_have_text(re.compile(r"\d\d:\d\d:\d\d"))
    box = page.locator(".u-over").first.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 3 / 4, box["y"] + 50, steps=3)
    page.mouse.up()
    expect(button(page, "Live")).to_have_attribute("aria-pressed", "false")
    assert float(re.search(r"span=([\d.]+)", page.url)[1]) == pytest.approx(225, abs=2)

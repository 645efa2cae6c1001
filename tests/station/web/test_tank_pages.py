"""The pages of a project that has users, markup in its texts, a vector and a cascade."""

import json
import re

import pytest
from playwright.sync_api import expect

from tests.station.web.stations import TANK, Client, add_users, station


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    add_users(folder := tmp_path_factory.mktemp("state"))
    with station("demo", TANK, "--state", folder) as it, Client(it.url, "enid") as engineer:
        engineer.process = it.process
        yield engineer


def test_a_viewer_cannot_write_even_past_the_page_and_can_log_out(tank, visit):
    page = visit(tank.url, "vera")
    page.get_by_role("button", name="Heating loop").click()
    expect(page.get_by_role("textbox", name="Setpoint", exact=True)).to_be_disabled()
    expect(page.get_by_role("button", name="Manual", exact=True)).to_be_disabled()
    answer = page.request.put(f"{tank.url}/api/tags/setpoint", data={"value": 61})
    assert answer.status == 403
    assert tank.value("setpoint") != 61

    # The form can show before the page reloads, which would empty it.
    with page.expect_event("load"):
        page.get_by_role("button", name="Log out").click()
    page.get_by_label("Name").fill("vera")
    page.get_by_label("Password").fill("not the password")
    page.keyboard.press("Enter")
    expect(page.locator("form").get_by_role("alert")).to_contain_text("wrong name or password")


def test_every_page_shows_markup_as_text_and_fits_a_tablet(tank, visit):
    page = visit(tank.url, "otto", size=(820, 1180))
    expect(page.get_by_role("heading", level=1)).to_have_text("<i>tank</i>")
    for name, text in {
        "overview": "<img src=x onerror=alert(1)>",
        "trends": "<b>°C",
        "alarms?show=all": "<u>Too keen</u>",
        "tags": "<img src=x onerror=alert(1)>",
        "log?show=audit": "Target",
        "system": "Scan timing",
        "api": "/api/tags/{name}",
    }.items():
        page.goto(f"{tank.url}/#/{name}")
        main = page.get_by_role("main", name=name.partition("?")[0])
        expect(main).to_contain_text(text)
        assert main.locator("img, u, script").count() == 0
        assert main.evaluate("it => it.scrollWidth <= it.clientWidth"), name


def test_a_loop_leaves_its_cascade_for_a_setpoint_of_its_own(tank, visit):
    page = visit(tank.url, "otto")
    page.get_by_role("button", name="Heating loop").click()
    plate = page.get_by_role("complementary", name="Faceplate")
    plate.get_by_role("button", name="Auto", exact=True).click()
    expect(plate.get_by_role("button", name="Auto", pressed=True)).to_be_visible()
    plate.get_by_role("textbox", name="Setpoint", exact=True).fill("33")
    page.keyboard.press("Enter")
    expect(plate.locator(".sp:visible")).to_contain_text("33.00")
    assert tank.read("status")["blocks"]["heating"]["local_sp"] == 33
    assert tank.value("setpoint") != 33


def test_a_profile_is_set_and_a_latched_trip_is_reset_once_its_cause_has_gone(tank, visit):
    page = visit(tank.url, "otto")
    page.get_by_role("region", name="Profiles").get_by_role("button").click()
    page.get_by_role("textbox", name="Shape").fill("4; 5,5; 6")
    page.keyboard.press("Enter")
    expect(page.locator(".profile .value")).to_have_text("4.000 … 6.000")
    assert tank.value("shape") == [4, 5.5, 6]
    page.keyboard.press("Escape")

    tank.command("set", name="setpoint", value=75)
    interlocks = page.get_by_role("region", name="Interlocks")
    interlocks.get_by_role("button", name="the cause still stands").click()
    expect(page.locator(".notice")).to_contain_text("too_keen cannot be reset until")
    tank.command("set", name="setpoint", value=20)
    interlocks.get_by_role("button", name="Reset", exact=True).click()
    expect(interlocks).to_contain_text("Clear")


def test_a_page_whose_station_hangs_says_so_within_three_seconds_and_recovers(tank, visit):
    page = visit(f"{tank.url}/#/tags", "vera")
    # The page's own clock, so that a loaded machine cannot fail the three seconds.
    page.clock.install()
    page.reload()
    setpoint, lost = (
        page.locator("[data-tag=setpoint] b"),
        page.get_by_text("No connection to the station since"),
    )
    expect(setpoint).to_have_text(re.compile(r"\d"))
    [process] = [it for it in tank.process.children() if "scanrig.station.process" in it.cmdline()]
    process.suspend()
    try:
        page.clock.run_for(2900)
        assert lost.is_visible()
        assert setpoint.text_content() == "– – –"
    finally:
        process.resume()
    expect(setpoint).to_have_text(re.compile(r"\d"))
    expect(lost).to_be_hidden()


def test_frames_that_keep_coming_but_grow_old_count_as_a_lost_connection(tank, visit):
    page = visit(tank.url, "vera")
    lags = []

    def relay(socket):
        def deliver(message):
            frame = json.loads(message)
            lags.append(0.3 * len(lags))
            socket.send(json.dumps(frame | {"sent": frame["sent"] - lags[-1]}))

        socket.connect_to_server().on_message(deliver)

    page.route_web_socket("**/api/live", relay)
    page.reload()
    page.get_by_text("No connection to the station since").wait_for()
    assert lags

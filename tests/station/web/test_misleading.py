"""What a screen shows is what control will do. All of it is tried on one station and one page."""

import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.programs import wait_until
from tests.station.web.stations import PASSWORD, add_users, station


@pytest.fixture(scope="module")
def skid(tmp_path_factory):
    add_users(folder := tmp_path_factory.mktemp("state"))
    project = Path(__file__).with_name("skid.toml")
    with station("demo", project, "--state", folder, "--speed", 1) as it:
        it.auth = ("enid", PASSWORD)
        yield it


@pytest.fixture(scope="module")
def console(skid, browser):
    page, errors = browser.new_page(viewport={"width": 1280, "height": 800}), []
    page.set_default_timeout(60_000)
    page.on("pageerror", lambda error: errors.append(error.stack))
    page.goto(skid.url)
    log_in(page, "enid")
    yield page
    page.close()
    assert not errors


@pytest.fixture
def page(skid, console):
    skid.command("unforce")
    skid.command("set", name="setpoint", value=20)
    return console


def log_in(page, user, password=PASSWORD):
    page.get_by_label("Name").fill(user)
    page.get_by_label("Password").fill(password)
    button(page, "Log in").click()


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def go(page, title):
    page.get_by_role("navigation").get_by_role("link", name=title).click()


def faceplate(page, name):
    go(page, "Tags")
    if page.locator(".faceplate").count():
        button(page.locator(".faceplate"), "Close").click()
    button(page.locator("main"), name).click()
    return page.locator(".faceplate")


def enter(field, text):
    field.fill(text)
    field.press("Enter")


def instruct(skid, **request):
    skid.post("/api/trainer", json=request).raise_for_status()


def test_a_blocked_request_stays_in_view_and_once_withdrawn_opens_nothing(skid, page):
    skid.command("set", name="cold", value=True)
    plate = faceplate(page, "steam")
    plate.get_by_role("group", name="Steam valve").get_by_role("button").last.click()
    expect(plate).to_contain_text("Waiting: it goes to Open as soon as valve group media allows it")
    expect(plate.locator(".badge[data-kind=waiting]")).to_be_visible()
    strip = page.get_by_role("region", name="Waiting requests")
    expect(strip).to_contain_text("Steam valve → Open")
    button(plate, "Withdraw").click()
    expect(strip).to_be_hidden()
    skid.command("set", name="cold", value=False)
    shut_at = skid.read("status")["time"]
    wait_until(lambda: skid.read("status")["time"] > shut_at + 0.5)
    assert skid.value("steam") is False


def test_a_valve_has_one_word_on_every_screen(skid, page):
    skid.command("force", name="steam", value=True)
    plate = faceplate(page, "steam")
    expect(plate.locator(".pv b")).to_have_text("Open")
    expect(plate.get_by_role("group", name="Steam valve")).to_have_text("ShutOpen")
    expect(plate).to_contain_text("Safe value Shut")
    expect(page.get_by_role("region", name="Forces")).to_contain_text("steam = Open")
    expect(page.locator("main [data-tag=steam]")).to_have_text("Open")


def test_a_setpoint_typed_under_a_force_is_shown_and_release_all_asks(skid, page):
    skid.command("force", name="setpoint", value=30)
    plate = faceplate(page, "heating")
    enter(plate.get_by_role("textbox", name="Setpoint"), "45")
    expect(plate).to_contain_text("it goes to 45 °C as soon as the force ends")
    expect(plate.locator(".sp .badge[data-kind=forced]")).to_be_visible()
    button(page, "Release all").click()
    expect(page.get_by_role("dialog")).to_contain_text("setpoint goes to 45 °C")
    assert skid.value("setpoint") == 30
    button(page.get_by_role("dialog"), "Release").click()
    wait_until(lambda: skid.value("setpoint") == 45)


def test_a_band_follows_its_setpoint(skid, page):
    skid.command("set", name="setpoint", value=39)
    expect(faceplate(page, "temp").locator(".bar")).to_contain_text("normal 38.5 to 39.5")


def test_a_refused_or_abandoned_entry_gives_way_to_the_real_value(skid, page):
    plate = faceplate(page, "setpoint")
    field = plate.get_by_role("textbox").first
    for text, why in (("99", "outside the range"), ("warm", "not a number")):
        enter(field, text)
        expect(page.locator(".notice")).to_contain_text(why)
        expect(field).to_have_value("20")
    for leave in (plate.get_by_role("heading").click, lambda: field.press("Escape")):
        field.fill("55")
        leave()
        expect(field).to_have_value("20")
    field.fill("21,5")
    button(plate, "Set").click()
    wait_until(lambda: skid.value("setpoint") == 21.5)


def test_what_can_be_read_in_two_ways_changes_no_gain(skid, page):
    plate = faceplate(page, "heating")
    plate.get_by_text("Tuning").click()
    for text, why in (("true", "expected a number"), ("1,000", "Type 1000 or 1.000")):
        enter(plate.get_by_label("kp", exact=True), text)
        expect(page.locator(".notice")).to_contain_text(why)
        expect(plate.get_by_label("kp", exact=True)).to_have_value("2")
    assert skid.read("status")["blocks"]["heating"]["kp"] == 2


def test_one_number_takes_the_place_of_a_profile_only_when_that_is_meant(skid, page):
    field = faceplate(page, "jackets").get_by_role("textbox").first
    enter(field, "480,490")
    expect(page.locator(".notice")).to_contain_text("Type 480; 490 or 480.490")
    for answer, values in (("Cancel", [400, 410]), ("Set all", [480, 480])):
        enter(field, "480")
        button(page.get_by_role("dialog"), answer).click()
        expect(field).to_have_value("; ".join(map(str, values)))
        assert skid.value("jackets") == values


def test_another_time_for_a_force_takes_effect(skid, page):
    plate = faceplate(page, "power")
    plate.locator("summary", has_text="Force").click()
    plate.get_by_label("Forced value").fill("33")
    button(plate, "10 min").click()
    button(plate, "Force").click()
    button(page.get_by_role("dialog"), "Force").click()
    expect(plate).to_contain_text(re.compile(r"Forced to 33 %, (9|10) min"))
    button(plate, "No limit").click()
    button(page.get_by_role("dialog"), "Force").click()
    wait_until(lambda: skid.read("status")["forces"]["power"] == {"value": 33, "until": None})


def test_a_pump_that_a_formula_drives_is_primed_and_run_by_hand(skid, page):
    plate = faceplate(page, "pump")
    plate.get_by_label("Value to run at").fill("100")
    plate.get_by_label("Seconds to run").fill("600")
    button(plate, "Run for 600 s").click()
    wait_until(lambda: skid.value("pump") == 100)
    button(plate, "End now").click()
    wait_until(lambda: skid.value("pump") == 12)
    # The timed run had a field too, which goes only with the next frame.
    field = plate.get_by_role("textbox", name="Feed pump")
    expect(field).to_have_count(0)
    button(plate, "Manual").click()
    enter(field, "30")
    wait_until(lambda: skid.value("pump") == 30)
    button(plate, "Auto").click()
    wait_until(lambda: skid.value("pump") == 12)


def test_only_alarms_that_were_seen_are_acknowledged(skid, page):
    def unacknowledged():
        alarms = skid.read("status")["alarms"]
        return {name for name, it in alarms.items() if it["state"] == "unacknowledged"}

    page.keyboard.press("Escape")
    go(page, "Alarms")
    skid.command("set", name="upset", value=True)
    card, search = page.get_by_role("region", name="Alarms"), page.get_by_label("Find an alarm")
    expect(card.locator("tbody tr")).to_have_count(3)
    search.fill("zzz")
    expect(card).to_contain_text("No alarm matches “zzz”. The search hides 3.")
    expect(button(card, "Acknowledge 0 shown")).to_be_disabled()
    search.fill("foam")
    button(card, "Acknowledge 1 shown").click()
    wait_until(lambda: unacknowledged() == {"smell", "noise"})
    search.fill("")
    expect(button(card, "Acknowledge")).to_have_count(2)
    expect(button(card, "Acknowledge").first).to_be_enabled()
    # The second tap comes in the very moment when another alarm has taken the first one's place.
    # However slow the machine is, by the page's clock that is within 0.7 s of the first.
    button(card, "Acknowledge").first.evaluate("""(first) => new Promise((done) => {
        const rows = first.closest("tbody");
        const [now, latest] = [performance.now.bind(performance), performance.now() + 700];
        performance.now = () => Math.min(now(), latest);
        const tap = () => {
            done(rows.querySelector("button:not([hidden])").click());
            delete performance.now;
        };
        new MutationObserver((_, it) => tap(it.disconnect())).observe(rows, { childList: true });
        first.click();
    })""")
    expect(button(card, "Acknowledge all")).to_be_enabled()
    assert len(unacknowledged()) == 1
    skid.command("set", name="upset", value=False)
    skid.command("acknowledge")


@pytest.mark.parametrize(
    ("fault", "lead"),
    [
        ({"kind": "link_loss"}, "No link to io"),
        ({"kind": "wire_break", "tag": "temp"}, r"Bad signal from Broth temperature \(no reading"),
    ],
)
def test_the_banner_leads_with_the_cause_and_shows_all_of_it(skid, page, fault, lead):
    instruct(skid, do="inject", fault=fault | {"name": "it"})
    message = page.locator(".banner strong")
    try:
        expect(message).to_have_text(re.compile(f"^{lead}"))
        assert message.evaluate("it => it.scrollWidth <= it.clientWidth")
        assert not page.locator(".banner code").count()
    finally:
        instruct(skid, do="clear", name="it")
    wait_until(lambda: not any(it["active"] for it in skid.read("status")["alarms"].values()))
    skid.command("acknowledge")


def test_a_dialog_ends_with_its_session_and_says_that_nothing_was_done(skid, page):
    go(page, "System")
    button(page, "Stop control").click()
    page.evaluate("fetch('/api/session', { method: 'DELETE' })")
    expect(page.locator(".notice")).to_contain_text("“Stop control?” was dropped. Nothing was done")
    expect(page.get_by_role("dialog")).to_have_count(0)
    assert skid.read("status")["control"] == "running"
    log_in(page, "enid")
    expect(page.get_by_role("navigation")).to_be_visible()


def test_one_user_who_is_locked_out_locks_out_nobody_else(skid):
    answers = [skid.get("/api/status", auth=("vera", "wrong")).status_code for _ in range(6)]
    assert answers == [401] * 5 + [429]
    assert skid.get("/api/status", auth=("otto", PASSWORD)).status_code == 200

"""The log, past trends, the System page and a phone, on one demo that has a past."""

import csv
import re
import time
from datetime import datetime

import pytest
from playwright.sync_api import expect

from scanrig.core.schema.history import HistorySpec
from scanrig.messaging.messages import Actor
from scanrig.records.audit import AuditTrail
from scanrig.records.store import Store, StoredEvent
from tests.programs import free_port, wait_until
from tests.station.web.stations import TANK, station
from tests.station.web.test_overview import PHONE, is_whole, scrolls

START = 60 * (time.time() // 60) - 86400
OLD = 250
OVERLAY = """
history = { exclude = ["demand"], interval = "100ms" }
tags.lot = { initial = 20261224.0, writable = true }
alarms.keen.when = "setpoint > 50"
alarms.keen.description = "The setpoint is higher than the vessel likes"
"""


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """Yesterday has an event and a command for each minute, of which the fourth is the odd one."""
    folder = tmp_path_factory.mktemp("state")
    store, trail, events = Store(folder), AuditTrail(folder), []
    for n in range(OLD):
        odd = ("Überdruck 100%", "ann", "power") if n == 3 else None
        text, user, name = odd or (f"note {n}.", "bob", "valueOf")
        events.append(StoredEvent(START + 60 * n, "force", name, "expired", text, None))
        trail.record(START + 60 * n, Actor(user, "operator", "cli"), "set", name, n, text)
    store.write(events, HistorySpec())
    store.close()
    (overlay := folder / "overlay.toml").write_text(OVERLAY)
    with station("demo", TANK, "--with", overlay, "--state", folder) as client:
        yield client


def rows(page):
    return page.locator(".journal tbody tr")


@pytest.mark.parametrize("route", ["events", "audit"])
def test_the_store_is_searched_and_paged_both_ways(demo, route):
    def minutes(**query):
        return [round((it["time"] - START) / 60) for it in demo.read(route, **query)]

    assert minutes(search="100% üBERDRUCK", limit=1) == minutes(tag="power") == [3]
    assert minutes(search="%") == [3]
    assert minutes(search="' OR 1=1 --") == minutes(tag="pow") == minutes(kind="none") == []
    assert minutes(end=START + 600, limit=2) == [10, 9]
    [fourth] = demo.read(route, tag="power")
    assert minutes(after=fourth["number"], limit=2) == [5, 4]
    assert minutes(before=fourth["number"], limit=2) == [2, 1]


def test_the_log_filters_jumps_to_a_time_and_turns_pages_to_their_top(demo, visit):
    page = visit(f"{demo.url}/#/log?show=audit", size=(1280, 800))
    expect(rows(page)).to_have_count(100)
    page.get_by_role("button", name="Older").click()
    expect(page.get_by_text("earlier entries")).to_be_visible()
    assert is_whole(rows(page).first)

    page.get_by_label("User").select_option("ann")
    expect(rows(page)).to_have_text([re.compile("Überdruck")])
    page.reload()
    expect(rows(page)).to_have_count(1)
    page.get_by_role("button", name="Events").click()
    page.get_by_label("Go to").fill(f"{datetime.fromtimestamp(START + 1200):%Y-%m-%dT%H:%M}")
    expect(rows(page).first).to_contain_text("note 20.")
    page.get_by_role("button", name="Newer").click()
    expect(rows(page).last).to_contain_text("note 21.")
    page.get_by_role("searchbox", name="Search").fill("no such thing")
    expect(page.get_by_text("Nothing on record matches.")).to_be_visible()


def test_the_audit_table_shows_results_whole_numbers_and_durations(demo, visit):
    demo.command("set", name="lot", value=20261225)
    demo.command("force", name="valueOf", value=2, duration="10min")
    demo.command("shelve", name="keen", duration="8h")
    demo.command("unshelve", name="keen")
    demo.command("unforce")
    assert demo.put("/api/tags/setpoint", json={"value": "x" * 300}).is_client_error
    page = visit(f"{demo.url}/#/log?show=audit", size=(1366, 768))
    refused = rows(page).first
    assert is_whole(refused.get_by_text("refused", exact=True))
    expect(refused.get_by_role("cell").nth(5)).to_be_empty()
    expect(page.get_by_role("row", name="lot 20261224 20261225 Done")).to_be_visible()
    expect(rows(page).filter(has_text="for 10 min")).to_contain_text("Force")
    expect(rows(page).filter(has_text="for 8 h")).to_contain_text("Shelve")


def test_a_past_trend_tells_of_its_own_time_and_the_csv_of_what_it_lacks(demo, visit):
    demo.command("set", name="setpoint", value=31)
    wait_until(lambda: demo.read("trend", tag="setpoint")["tags"]["setpoint"]["min"][-1:] == [31])
    then = demo.read("status")["time"]
    wait_until(lambda: demo.read("status")["time"] > then + 0.5)
    demo.command("set", name="setpoint", value=42)
    pens = "tag=setpoint&tag=demand&tag=device.skid.online"
    page = visit(f"{demo.url}/#/trends?{pens}&span=10&end={then}")
    expect(page.locator(".legend [title=setpoint] b")).to_have_text("31.00")
    expect(page.locator(".legend [title='device.skid.online'] b")).to_have_text("On")
    expect(page.locator(".legend time")).not_to_have_text("now")

    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    header, *_ = csv.reader(download.value.path().read_text("utf-8-sig").splitlines())
    assert header[1::2] == ["setpoint", "device.skid.online"]
    expect(page.get_by_text("The CSV leaves out demand: not stored")).to_be_visible()


def test_a_phone_reads_and_acknowledges_an_alarm_and_shows_a_trend(demo, visit):
    demo.command("set", name="setpoint", value=55)
    page = visit(f"{demo.url}/#/alarms", size=PHONE)
    alarm = page.get_by_role("region", name="Alarms").locator("tr", has_text="vessel likes")
    button = alarm.get_by_role("button", name="Acknowledge")
    assert is_whole(alarm.get_by_text("vessel likes"))
    assert all(map(is_whole, alarm.get_by_role("button").all()))
    assert all(map(is_whole, page.get_by_role("navigation").get_by_role("link").all()))
    assert button.bounding_box()["height"] >= 44
    button.click()
    wait_until(lambda: demo.read("status")["alarms"]["keen"]["state"] == "acknowledged")
    events = wait_until(lambda: demo.read("events", tag="setpoint"))
    assert {it["name"] for it in events} == {"keen"}

    page.get_by_role("navigation").get_by_role("link", name="Trends").click()
    chart = page.locator(".trends .u-over").first
    assert is_whole(chart)
    assert chart.bounding_box()["width"] > 250
    assert chart.bounding_box()["height"] > 100
    assert not scrolls(page, "Width")
    demo.command("set", name="setpoint", value=20)


def test_system_says_since_when_a_device_is_offline_and_why_and_who_stopped_control(
    tmp_path, visit
):
    url = f"modbus://127.0.0.1:{free_port()}"
    with station("run", TANK, "--state", tmp_path, "--set", f"devices.skid.url={url}") as run:
        page = visit(f"{run.url}/#/system")
        device = page.get_by_role("row", name="skid")
        expect(device).to_contain_text(re.compile(r"Offline since [-\d]+ [:\d]+: .*connect"))
        run.command("stop")
        expect(page.get_by_text(re.compile(r"Stopped by local \(.+\) at \d"))).to_be_visible()

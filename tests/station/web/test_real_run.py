"""The station of `scanrig run`, whose device does not answer."""

import socket

import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from tests.programs import wait_until
from tests.station.web.stations import TANK, station


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    # Bound and never listening, so that the port refuses and no other test can take it.
    with socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        url = f"devices.skid.url=modbus://127.0.0.1:{dead.getsockname()[1]}"
        settings = ("--set", url, "--set", "runtime.watchdog=60s")
        with station("run", TANK, "--state", tmp_path_factory.mktemp("state"), *settings) as client:
            wait_until(lambda: "skid.offline" in client.read("status")["alarms"])
            yield client


def test_metrics_give_the_scan_the_devices_the_alarms_and_the_good_tags(real):
    def scrape():
        families = text_string_to_metric_families(real.get("/metrics").text)
        return {(it.name, *it.labels.values()): it.value for f in families for it in f.samples}

    found = wait_until(lambda: (now := scrape())["scanrig_control_up",] and now)
    assert found["scanrig_scans_total", "control"] > 0
    assert 0 < found["scanrig_scan_seconds", "p50", "control"] < 60
    assert found["scanrig_device_online", "skid"] == 0
    assert found["scanrig_alarm_active", "skid.offline", "critical"] == 1
    assert found["scanrig_alarms", "critical", "unacknowledged"] == 1
    assert found["scanrig_tag_value", "setpoint", ""] == 20
    assert found["scanrig_tag_good", "temp"] == 0
    assert ("scanrig_tag_value", "temp", "<b>°C") not in found


def test_a_dead_sensor_shows_no_number_and_a_real_plant_is_no_simulation(real, visit):
    page = visit(real.url)
    expect(page.get_by_role("region", name="Alarm banner")).to_contain_text("No link to skid")
    sensor = page.get_by_role("region", name="Measurements").get_by_role("button")
    expect(sensor).to_contain_text("BAD– – –")
    expect(page.get_by_role("region", name="Outputs")).to_contain_text("not confirmed since")
    expect(page.get_by_role("region", name="Outputs")).not_to_contain_text("SAFE")
    expect(page.get_by_text("SIMULATION", exact=True)).to_have_count(0)
    page.get_by_role("navigation").get_by_role("link", name="System").click()
    expect(page.get_by_role("row", name="skid")).to_contain_text("Offline")
    expect(page.get_by_role("row", name="control 100 ms")).not_to_contain_text("–")

"""One real run takes actions from the page, the API and the command line, and keeps them."""

import json
from pathlib import Path

from playwright.sync_api import expect

from tests.processes import running, scanrig
from tests.programs import free_port, wait_until
from tests.station.web.stations import Client, add_users, station

SKID = Path(__file__).parents[2] / "simulation" / "skid.toml"


def test_actions_are_authorised_audited_stored_and_replayed(tmp_path, visit):
    add_users(tmp_path)
    device = ("--set", f"devices.io.url=modbus://127.0.0.1:{free_port()}")
    run = ("run", SKID, "--state", tmp_path, *device, "--set", "runtime.watchdog=60s")

    def act(*words, **options):
        return scanrig("act", SKID, *words, "--state", tmp_path, **options)

    with running("serve", SKID, *device, "--opcua-port", 0) as plant:
        plant.wait_for("Serving")
        with station(*run) as anyone, Client(anyone.url, "otto") as otto:
            wait_until(lambda: otto.value("pump") == 0)
            use_the_faceplate(visit(anyone.url, "otto"), otto)
            change = otto.command("act", name="counter.preset", args={"value": 5})
            assert change["after"] == {"count": 5}
            correction = {"do": "act", "name": "counter.correct", "args": {"way": "up"}}
            assert otto.post("/api/commands", json=correction).status_code == 403
            done = act("counter.correct", "way=up", "by=2", "twice=true", "took=1min")
            assert done.stdout == "counter.correct: count 5 → 10\n"
            assert "write NAME=VALUE" in act("counter.preset", "5", status=2).stderr
            entries = [it for it in otto.read("audit") if it["action"] == "act"]
            assert [(it["outcome"], it["asked"]) for it in entries[:3]] == [
                ("done", {"way": "up", "by": 2, "twice": True, "took": "1min"}),
                ("refused", {"way": "up"}),
                ("done", {"value": 5}),
            ]
        with station(*run) as anyone, Client(anyone.url, "otto") as otto:
            wait_until(lambda: otto.value("pump") == 10)
    replayed = json.loads(scanrig("replay", SKID, "--state", tmp_path, "--json").stdout)
    assert replayed["exact"]
    assert sum(event["state"] == "act" for event in replayed["events"]) == 5


def use_the_faceplate(page, client):
    page.get_by_role("region", name="Loops").get_by_role("button").click()
    plate = page.get_by_role("complementary", name="Faceplate")
    clear = plate.get_by_role("button", name="Clear")
    expect(clear).to_be_disabled()
    expect(clear).to_have_attribute("title", "Not now: it is at zero")
    expect(plate.get_by_role("button", name="Correct")).to_be_disabled()
    value = plate.get_by_role("textbox", name="Value (shots)")
    value.fill("101")
    value.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("outside the range 0 to 100")
    value.fill("7,5")
    plate.get_by_role("button", name="Preset").click()
    wait_until(lambda: client.value("pump") == 7.5)
    clear.click()
    wait_until(lambda: client.value("pump") == 0)

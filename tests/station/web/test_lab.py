"""The lab's page in a demo of two units, where probes are simulated."""

import re
from pathlib import Path

from playwright.sync_api import expect

from tests.programs import wait_until
from tests.station.web.stations import Client, add_users, station

BENCH = Path(__file__).parents[2] / "core" / "calibration" / "bench.toml"


def test_an_operator_calibrates_samples_and_notes_in_one_unit(tmp_path, visit):
    units = [
        f"units.R{n} = {{ template = '{BENCH}', set.devices.io.unit_id = {n} }}" for n in (1, 2)
    ]
    (project := tmp_path / "hall.toml").write_text(
        "\n".join(["format = 1", 'name = "hall"', *units])
    )
    add_users(folder := tmp_path / "state")
    with (
        station("demo", project, "--state", folder, "--speed", 30) as anyone,
        Client(anyone.url, "enid") as enid,
        Client(anyone.url, "vera") as vera,
    ):
        page = visit(f"{anyone.url}/#/lab?unit=R2", "otto")
        began = enid.read("status")["time"]
        bias = {"kind": "bias", "tag": "R2.ph", "value": 0.2}
        enid.post("/api/trainer", json={"do": "inject", "fault": bias}).raise_for_status()

        page.get_by_role("button", name="Calibrate R2.ph").click()
        guide = page.get_by_role("region", name="Calibrating R2.ph")
        for words in ("first buffer", "next buffer"):
            expect(guide).to_contain_text(words)
            guide.get_by_role("button", name="Take the point").click()
        expect(guide).to_contain_text(re.compile(r"−11\.\d+ mV"))
        assert (enid.value("R2.ph"), enid.read("status")["holds"]) == (
            None,
            {"R2.base": "calibration"},
        )
        guide.get_by_role("button", name="Accept").click()
        logbook = page.get_by_role("region", name="Logbook")
        expect(logbook).to_contain_text("(2 points)")
        assert enid.read("status")["calibrations"]["R2.ph"]["in_force"]["by"] == "otto"

        page.get_by_label("Value", exact=True).fill("12,5")
        page.get_by_role("button", name="Enter sample").click()
        # The logbook can show the sample before the answer comes, which would close a correction.
        expect(page.get_by_label("Value", exact=True)).to_have_value("")
        page.get_by_role("button", name="Correct sample 2").click()
        page.get_by_label("Sample 2 of R2.glucose").fill("1.25")
        page.get_by_label("Reason").fill("<b>dilution</b>")
        page.get_by_role("button", name="Save correction").click()
        expect(logbook).to_contain_text("Reason: <b>dilution</b>")
        page.get_by_label("Text, about R2").fill("<img src=x> foam")
        page.get_by_role("button", name="Add note").click()
        expect(logbook).to_contain_text("<img src=x> foam")
        assert (enid.value("R1.glucose"), enid.value("R2.glucose")) == (None, 1.25)
        assert (len(vera.read("logbook", unit="R2")), vera.read("logbook", unit="R1")) == (3, [])

        assert vera.post("/api/commands", json={"do": "note", "text": "x"}).status_code == 403
        enid.command("calibrate", name="R1.ph", step="start", by="otto")
        assert enid.read("status")["calibrations"]["R1.ph"]["procedure"]["by"] == "enid"

        to = began - enid.read("status")["epoch"]
        enid.post("/api/trainer", json={"do": "backtrack", "to": to}).raise_for_status()
        wait_until(lambda: vera.read("logbook") == [])

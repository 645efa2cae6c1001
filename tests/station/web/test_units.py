"""Two units of one template on the pages: side by side, each on its own, and for the instructor."""

from playwright.sync_api import expect

from tests.programs import wait_until
from tests.station.web.stations import station

TEMPLATE = """
format = 1
name = "tank"
tasks.control.period = "500ms"
devices.io.url = "modbus://127.0.0.1:5020"

[tags]
level = { input = "io", register = "30001", type = "float32", unit = "L", description = "Level" }
pump = { output = "io", register = "40001", type = "float32", range = [0, 100], safe = 0 }
demand = { initial = 0.0, range = [0, 100], writable = true }
total = {}

[blocks.meter]
type = "totalizer"
inputs = { rate = "level" }
outputs = { out = "total" }
params = { per = "1min" }

[blocks.share]
type = "split_range"
inputs = { x = "demand" }
outputs = { pump = "pump" }
params.stages = [{ output = "pump", x = [0, 50] }]

[[sequences.fill.steps]]
name = "asking"
prompt = "How much?"
ask = { name = "amount", range = [0, 30], unit = "L" }

[[sequences.fill.steps]]
name = "pumping"
set = { demand = 20 }
wait = "1h"

[overview]
loops = ["meter", "share"]
trend = ["fill.step", "fill.amount"]

[plant]
type = "transfer_function"
inputs = { input = "pump" }
outputs = { output = "level" }
params = { gain = 1, denominator = [10, 1] }
"""
UNITS = """
format = 1
name = "lab"
units.A = { template = "tank.toml", set = { devices.io.unit_id = 1 } }
units.B = { template = "tank.toml", set = { devices.io.unit_id = 2 } }
"""


def test_each_unit_is_operated_and_given_faults_on_its_own(tmp_path, visit):
    (tmp_path / "tank.toml").write_text(TEMPLATE, "utf-8")
    (tmp_path / "lab.toml").write_text(UNITS, "utf-8")
    with station("demo", tmp_path / "lab.toml") as client:
        page = visit(f"{client.url}/#/overview?page=B", size=(1280, 800))
        page.locator(".sequence").get_by_role("button", name="Start").click()
        prompt = page.get_by_role("form", name="Prompt of B.fill")
        prompt.get_by_role("textbox").fill("12.5")
        prompt.get_by_role("button", name="Confirm").click()
        wait_until(lambda: client.value("B.pump") == 40)
        assert client.value("A.pump") == 0
        # A step is shown by its name, and an answer with its fraction.
        expect(page.locator(".legend").first).to_contain_text("pumping")
        expect(page.locator(".legend").last).to_contain_text("12.5")

        page.get_by_role("button", name="B.share").click()
        faceplate = page.get_by_label("Faceplate")
        faceplate.get_by_text("Tuning").click()
        stage = faceplate.get_by_label("stages 1 x")
        expect(stage).to_have_value("0; 50")
        stage.fill("0; 62,5")
        stage.press("Enter")
        wait_until(lambda: stages(client, "B")[0]["x"] == [0, 62.5])
        assert stages(client, "A")[0]["x"] == [0, 50]
        faceplate.get_by_label("Close").click()

        page.get_by_role("link", name="Instructor").click()
        expect(page.get_by_role("cell", name="A: Level")).to_be_visible()
        page.get_by_label("Kind").select_option("wire_break")
        page.get_by_role("combobox").nth(1).select_option(label="B: Level")
        page.get_by_role("button", name="Inject").click()

        page.goto(f"{client.url}/#/overview?page=B")
        page.get_by_role("button", name="B.meter").click()
        expect(faceplate).to_contain_text("The total is incomplete")

        page.goto(f"{client.url}/#/trends?tag=A.level")
        expect(page.locator(".legend").first).to_contain_text("A: Level")

        page.goto(f"{client.url}/#/overview")
        expect(page.get_by_role("article", name="A")).to_contain_text("No alarms")
        expect(page.get_by_role("article", name="B")).not_to_contain_text("No alarms")
        page.get_by_role("button", name="Stop B").click()
        page.get_by_role("dialog").get_by_role("button", name="Stop B").click()
        wait_until(lambda: client.value("B.pump") == 0)
        assert client.read("status")["stopped_units"] == ["B"]


def stages(client, unit):
    return client.read("status")["blocks"][f"{unit}.share"]["stages"]
